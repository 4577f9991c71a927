"""Arms that learn side by side, against the same arms one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    ALGORITHMS,
    DIM,
    RANK,
    assert_close,
    for_each,
    make,
    ridge_regression,
    sample,
)

import psijax as pj
from psijax.arms import scheduling

ARMS = 29


@pytest.fixture(autouse=True, scope="module")
def narrow_waves():
    with pytest.MonkeyPatch.context() as patch:
        sizes = {"CPU_LANES": 8, "CPU_LEAST_ARMS": 8, "CPU_LEAST_ROWS": 64, "WAVE_FLOATS": 2000}
        for name, size in sizes.items():
            patch.setattr(scheduling, f"_{name}", size)
        yield


def log(seed, most, rank=DIM):
    """Arms with up to this many rows, two with far more, some padding and a bad row."""
    rng = np.random.default_rng(seed)
    counts = rng.permutation([*rng.integers(most + 1, size=ARMS - 2), 11, 17])
    ids = rng.permutation(np.repeat(np.arange(ARMS), counts))
    xs, rewards, queries = sample(seed, len(ids), rank)
    weights = rng.choice([0, 0.5, 1, 2], len(ids), p=[0.1, 0.3, 0.3, 0.3])
    weights[0] = -1
    return (ids, xs, rewards, weights), queries


def check(name, update, most):
    states = pj.arms.init(make(name, dtype=jnp.float64), ARMS)
    alone = [make(name, dtype=jnp.float64)] * ARMS
    # The later logs meet buffers that are full to differing degrees.
    for seed in range(3):
        (ids, xs, rewards, weights), queries = log(seed, most)
        states = update(states, ids, xs, rewards, weights)
        alone = [
            pj.batch_update(state, xs, rewards, weights * (ids == arm))
            for arm, state in enumerate(alone)
        ]
    expected = np.transpose([pj.ucb_scores(state, queries) for state in alone])
    assert_close(pj.arms.ucb_scores(states, queries), expected, 1e-7)
    assert states.skipped.tolist() == [int(state.skipped) for state in alone]


def update_as(rows):
    """Pad to one length, under a `jit` of the caller's own."""
    update = jax.jit(pj.arms.update)

    def padded(states, *parts):
        extra = [(0, rows - len(parts[0]))]
        return update(states, *(np.pad(p, extra + [(0, 0)] * (p.ndim - 1)) for p in parts))

    return padded


@pytest.mark.slow_but_first
@for_each(ALGORITHMS)
def test_waves_on_a_cpu(x64, name):
    check(name, pj.arms.update, most=9)


@for_each(["psi", "psi-unbuffered"])
def test_narrow_waves_for_a_thin_log(x64, name):
    check(name, update_as(4 * ARMS), most=4)


@pytest.mark.slow
@for_each(["psi", "psi-unbuffered", "paper", "linucb", "cbscfd", "cbrap"])
def test_waves_on_an_accelerator(x64, accelerator_forms, name):
    check(name, update_as(256), most=9)


@pytest.mark.slow
@pytest.mark.as_users
@given(seed=st.integers(0, 2**31))
def test_waves_equal_ridge_regression(x64, seed):
    (ids, xs, rewards, weights), queries = log(seed, 9, RANK)
    states = pj.arms.init(make("psi-unbuffered", dtype=jnp.float64), ARMS)
    scores = pj.arms.ucb_scores(pj.arms.update(states, ids, xs, rewards, weights), queries)
    for arm in range(ARMS):
        own = np.maximum(weights, 0) * (ids == arm)
        assert_close(
            scores[:, arm], np.add(*ridge_regression(xs, rewards, queries, 0.7, own)), 1e-8
        )


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("choose", "lengths", "in_waves"),
    [
        (scheduling._waves_on_cpu, [2] * 19 + [50], 16),
        (scheduling._waves_on_cpu, [9] * 20, 0),
        (scheduling._waves_on_accelerator, [9] * 20, 20),
        (scheduling._waves_on_accelerator, [2] * 18 + [50, 90], 18),
        (scheduling._waves_on_accelerator, [90, 80], 0),
    ],
)
def test_which_arms_go_in_waves(choose, lengths, in_waves):
    owners = jnp.asarray(np.repeat(np.arange(len(lengths)), lengths))
    ones = jnp.ones(len(owners))
    order, queue = scheduling._group(owners, ones > 0, ARMS)
    states = pj.arms.init(pj.baselines.diagonal(1), ARMS)
    states, _, done = choose(states, queue, (ones[:, None], ones, ones, order))
    assert done == in_waves
    assert (pj.arms.ucb_scores(states, [[1]], 0) > 0).sum() == in_waves


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psi", "paper", "diagonal"])
def test_waves_do_not_copy_a_donated_stack(name):
    states = jax.eval_shape(lambda: pj.arms.init(make(name), 100_000))
    rows = jnp.zeros(64, jnp.int32), jnp.ones((64, DIM)), jnp.ones(64)
    compiled = jax.jit(pj.arms.update, donate_argnums=0).lower(states, *rows).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200_000
