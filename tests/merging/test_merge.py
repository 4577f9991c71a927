import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    ALGORITHMS,
    DIM,
    FORGETFUL,
    RANK,
    assert_close,
    dense_inverse,
    make,
    ridge_regression,
    sample,
)

import psijax as pj
from psijax.merging import joining

EXACT = [
    "psi",
    "psi-unbuffered",
    "psi-dense",
    "psi-adaptive",
    "psi-calibrated",
    "sherman-morrison",
    "linucb",
]
ROWS = 60


def parts(name, xs, rewards, owners, count=3, dtype=jnp.float32, ridge=0.7):
    blank = make(name, ridge, dtype)
    return [pj.batch_update(blank, xs, rewards, owners == part) for part in range(count)]


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", EXACT)
@given(
    seed=st.integers(0, 2**31),
    rank=st.integers(1, RANK),
    ridge=st.sampled_from([0.003, 0.7, 40.0]),
    scale=st.sampled_from([1e-4, 1.0, 10.0]),
    used=st.integers(1, 3),
)
def test_equals_ridge_regression_while_the_rank_fits(x64, name, seed, rank, ridge, scale, used):
    xs, rewards, queries = sample(seed, ROWS, rank)
    merged = pj.merge(
        *parts(name, scale * xs, rewards, np.arange(ROWS) % used, 3, jnp.float64, ridge)
    )
    assert_close(
        pj.predict(merged, queries), ridge_regression(scale * xs, rewards, queries, ridge), 1e-7
    )
    assert_close(merged.mass, np.sum((scale * xs) ** 2), 1e-9)
    # It goes on learning.
    more = ridge_regression(scale * xs, rewards, queries, ridge, np.full(ROWS, 2))
    assert_close(pj.predict(pj.batch_update(merged, scale * xs, rewards), queries), more, 1e-7)


@pytest.mark.as_users
@pytest.mark.parametrize("name", ["psi", "psi-adaptive", "rank-zero", "diagonal"])
def test_compressed_models_follow_the_formula(x64, name):
    xs, rewards, _ = sample(0, ROWS)
    xs[0] = np.nan
    states = parts(name, xs, rewards, np.arange(ROWS) % 3, 3, jnp.float64)
    matrices = [np.linalg.inv(dense_inverse(state)) for state in states]
    moment = sum(
        a @ pj.predict(state, np.eye(DIM))[0] for a, state in zip(matrices, states, strict=True)
    )
    total, merged = sum(matrices) - 2 * 0.7 * np.eye(DIM), pj.merge(*states)
    assert_close(pj.predict(merged, np.eye(DIM))[0], np.linalg.solve(total, moment), 1e-8)
    # Compression keeps the trace, and all but the stable variant keep the diagonal.
    kept = np.trace if name == "psi" else np.diag
    assert_close(kept(np.linalg.inv(dense_inverse(merged))), kept(total), 1e-8)
    assert merged.skipped == 1


def test_a_blank_model_changes_nothing_even_where_the_floor_is_above_a_kept_direction(x64):
    blank = make("psi", dtype=jnp.float64)
    state = blank._replace(
        basis=blank.basis.at[0, 0].set(1),
        root=blank.root.at[0, 0].set(2),
        floor=blank.floor * 8,
        count=blank.count + 1,
        theta=blank.theta + 1,
        reward_mass=blank.mass + 99,
    )
    merged = pj.merge(state, blank, blank)
    assert_close(pj.predict(merged, np.eye(DIM)), pj.predict(state, np.eye(DIM)), 1e-9)


def test_stacks_are_merged_arm_by_arm_and_many_in_groups(monkeypatch):
    monkeypatch.setattr(joining, "MOST_PARTS", 2)
    (xs, rewards, queries), arms = sample(0, ROWS, RANK), np.arange(ROWS) % 2
    blank = pj.arms.init(make("psi-adaptive"), 2)
    stacks = (
        pj.arms.update(blank, arms, xs, rewards, np.arange(ROWS) % 5 == at) for at in range(5)
    )
    expected = [sum(ridge_regression(xs, rewards, queries, 0.7, arms == arm)) for arm in (0, 1)]
    assert_close(pj.arms.ucb_scores(pj.merge(*stacks), queries).T, expected, 1e-3)


def test_a_blank_model_leaves_a_calibrated_one_as_it_is(x64):
    xs, rewards, queries = sample(0, ROWS)
    blank = make("psi-calibrated", dtype=jnp.float64)
    state = pj.batch_update(blank, xs, rewards)
    merged = pj.merge(state, blank, blank)
    assert_close(pj.predict(merged, queries), pj.predict(state, queries), 1e-9)


@pytest.mark.parametrize("name", ["psi-calibrated", "linucb"])
def test_the_docs_way_to_merge_copies_counts_their_common_rows_once(x64, name):
    xs, rewards, queries = sample(0, ROWS, RANK)
    owners = np.arange(ROWS) % 4
    start = pj.forget(
        pj.batch_update(make(name, dtype=jnp.float64), xs, rewards, owners == 3), 1 / 3
    )
    merged = pj.merge(*(pj.batch_update(start, xs, rewards, owners == at) for at in range(3)))
    assert_close(pj.predict(merged, queries), ridge_regression(xs, rewards, queries, 0.7), 1e-8)


def test_a_scan_can_merge():
    xs, rewards, queries = sample(0, ROWS)
    blank = make("linucb")

    def step(total, batch):
        return pj.merge(total, pj.batch_update(blank, *batch)), None

    total = jax.lax.scan(step, blank, (xs.reshape(3, 20, DIM), rewards.reshape(3, 20)))[0]
    assert_close(pj.predict(total, queries), ridge_regression(xs, rewards, queries, 0.7), 1e-4)
    assert_close(total.design, xs.T @ xs + 0.7 * np.eye(DIM), 1e-4)


@pytest.mark.parametrize("name", sorted({*ALGORITHMS} - {*FORGETFUL}))
def test_other_algorithms_are_refused(name):
    with pytest.raises(ValueError, match=r"states\[0\] cannot be merged"):
        pj.merge(make(name), make(name))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: make("psi-adaptive"), "must be like states.* got AdaptivePSI"),
        (lambda: make("psi-unbuffered"), "must be like states.* got .*buffer=0"),
        (lambda: pj.arms.init(make("psi"), 2), "must be like states.* got .*arms=2"),
        (
            lambda: make("psi", ridge=2),
            r"states\[1\] must have the ridge of states\[0\], 0.7, got 2",
        ),
        (lambda: [make("psi")], "must be a psijax state, got list"),
    ],
)
def test_unlike_settings_are_named(other, message):
    with pytest.raises(ValueError, match=message):
        pj.merge(make("psi"), other())
