"""Pruned top-k against sorting every score."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    ALGORITHMS,
    DIM,
    assert_close,
    for_each,
    make,
    ridge_regression,
    sample,
)

import psijax as pj
from psijax.arms import full_scan, pruning

ARMS, ROWS, K = 203, 600, 3
# One or two contexts get a shortlist. More sweep the stack, here in three groups.
COUNTS = [1, 2, 19]


@pytest.fixture(autouse=True, scope="module")
def small_searches():
    """Give a small stack several blocks and chunks, none of which divides it."""
    with pytest.MonkeyPatch.context() as patch:
        for name, size in {"CONTEXTS": 7, "BLOCK": 48, "CANDIDATES": 5, "SHORTLIST": 12}.items():
            patch.setattr(pruning, f"_{name}", size)
        yield


def heavy_tailed(rng, scale=1.0, rank=DIM, name="psi"):
    xs, _, _ = sample(rng.integers(2**31), ROWS, rank)
    shares = rng.permutation(1 / np.arange(1, ARMS + 1) ** 1.3)
    ids = rng.choice(ARMS, ROWS, p=shares / shares.sum())
    return pj.arms.update(pj.arms.init(make(name), ARMS), ids, xs * scale, rng.random(ROWS) < 0.4)


def rising(rng):
    """For contexts near the ones, every arm beats all before it."""
    log = np.arange(ARMS), np.ones((ARMS, DIM)), np.linspace(-1, 1, ARMS)
    return pj.arms.update(pj.arms.init(make("psi"), ARMS), *log)


def one_hot(rng):
    """Arms tie exactly, with each other and with untrained ones."""
    xs = np.eye(DIM)[rng.integers(3, size=ARMS)]
    states = pj.arms.init(make("psi", ridge=1.0), ARMS)
    return pj.arms.update(states, rng.integers(ARMS, size=ARMS), xs, rng.integers(2, size=ARMS))


def row_by_row(rng):
    """All of θ is still in `shift`."""
    rows = rng.normal(size=(ARMS, DIM)), rng.normal(size=ARMS)
    return jax.vmap(pj.rank1_update)(pj.arms.init(make("psi"), ARMS), *rows)


def late_direction(rng):
    """The integrator is blind to a large new direction, which lifts the floor above those kept."""
    axes = np.eye(DIM)[[*range(8), 8, 9, 10, 7]] * np.repeat([1, 0.5, 100], 4)[:, None]
    arms = rng.permutation(ARMS)[:50]
    log = np.repeat(arms, 12), np.tile(axes, (50, 1)), 0.1 * rng.normal(size=600)
    return pj.arms.update(pj.arms.init(make("psi"), ARMS), *log)


def own_ridges(rng):
    ridges = rng.choice(np.float32([0.1, 1, 10]), ARMS)
    return jax.vmap(lambda ridge: make("psi", ridge))(ridges)


STACKS = {
    "heavy-tailed": heavy_tailed,
    "untrained": lambda rng: pj.arms.init(make("psi"), ARMS),
    "copies": lambda rng: pj.arms.take(heavy_tailed(rng), rng.integers(4, size=ARMS)),
    "NaN arms": lambda rng: jax.jit(pj.arms.take)(
        heavy_tailed(rng), rng.integers(-300, ARMS, ARMS)
    ),
    "large and collinear": lambda rng: heavy_tailed(rng, scale=300, rank=2),
    "tiny": lambda rng: heavy_tailed(rng, scale=1e-4),
    "calibrated": lambda rng: heavy_tailed(rng, name="psi-calibrated"),
    "adaptive": lambda rng: heavy_tailed(rng, np.logspace(-1, 3, DIM), name="psi-adaptive"),
    "forgotten": lambda rng: pj.forget(
        heavy_tailed(rng, name="psi-adaptive"), rng.choice([1, 0.3, 1e-4, 1e-30], ARMS)
    ),
    "late direction": late_direction,
    "rising": rising,
    "one-hot": one_hot,
    "row by row": row_by_row,
    "own ridges": own_ridges,
}
CONTEXTS = [
    lambda rng, n: rng.normal(size=(n, DIM)),
    lambda rng, n: 1 + 0.1 * rng.normal(size=(n, DIM)),
    lambda rng, n: np.eye(DIM)[rng.integers(4, size=n)],
    lambda rng, n: rng.normal(size=(n, DIM)) * rng.choice([0, 1e-8, 1e8, np.nan], (n, 1)),
]


def check(states, xs, alpha, mask, found):
    """Require the best scores to rounding, and among arms of one score the lowest ids."""
    scores = np.asarray(pj.arms.ucb_scores(states, xs, alpha), float)
    allowed = ~np.isnan(scores) & (True if mask is None else mask)
    for row, ok, values, ids in zip(scores, allowed, *map(np.asarray, found), strict=True):
        best = np.flatnonzero(ok)[np.argsort(-row[ok], kind="stable")][: len(ids)]
        ids, empty = np.split(ids, [len(best)])
        assert (empty == -1).all()
        assert (values[len(best) :] == -np.inf).all()
        assert ok[ids].all()
        assert len(set(ids)) == len(ids)
        rounding = 2e-6 * np.abs(row[ok]).max(initial=0)
        np.testing.assert_allclose(row[ids], row[best], 0, rounding)
        np.testing.assert_allclose(values[: len(best)], row[best], 1e-4, 10 * rounding)
        for place, arm in enumerate(ids):
            earlier = np.flatnonzero(ok[:arm] & (row[:arm] == row[arm]))
            assert set(earlier) <= set(ids[:place])


@pytest.mark.slow_but_first
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**31),
    contexts=st.sampled_from(CONTEXTS),
    count=st.sampled_from(COUNTS),
    alpha=st.sampled_from([0, 0.1, 1, -0.3, 30, -30]),
    share=st.sampled_from([None, 0.005, 0.1, 0.9]),
    shared=st.booleans(),
)
@pytest.mark.parametrize("stack", STACKS)
def test_equals_sorting_all_scores(stack, seed, contexts, count, alpha, share, shared):
    rng = np.random.default_rng(seed)
    states, xs = STACKS[stack](rng), contexts(rng, count).astype(np.float32)
    assert pruning.is_worthwhile(states, xs, K)
    mask = None if share is None else rng.random(ARMS if shared else (count, ARMS)) < share
    check(states, xs, float(alpha), mask, pj.arms.top_k(states, xs, K, float(alpha), mask))


@pytest.mark.parametrize("stack", STACKS)
def test_no_score_is_above_its_bound(stack):
    states = STACKS[stack](np.random.default_rng(0))
    xs = jnp.float32(np.vstack([np.eye(DIM), sample(0, 8)[0]]))
    for alpha in (0.0, 1.0, -1.0):
        bounds = jax.jit(pruning._bounds)(states, xs, jnp.float32(alpha))[0]
        assert not (pj.arms.ucb_scores(states, xs, alpha) > bounds).any()


@pytest.mark.parametrize("count", [1, 7])
def test_a_tie_goes_to_the_lower_id_even_if_its_bound_is_lower(count):
    axes, states = np.eye(DIM), pj.arms.init(make("psi", ridge=1.0), ARMS)
    states = pj.arms.update(states, [70, 150, 150], axes[[0, 0, 1]], [1, 1, 50])
    values, arms = pj.arms.top_k(states, axes[[0] * count], 2, alpha=0)
    assert arms.tolist() == [[70, 150]] * count
    assert (values == values[0, 0]).all()


@cache
def trained(name):
    return heavy_tailed(np.random.default_rng(0), name=name)


@pytest.mark.slow_but_first
@for_each(ALGORITHMS)
def test_every_algorithm_is_ranked_and_keeps_to_its_outline(name):
    states, xs = trained(name), sample(1, 11)[0].astype(np.float32)
    for alpha in (0.0, 0.7, -0.7):
        check(states, xs, alpha, None, pj.arms.top_k(states, xs, K, alpha))
        if pruning.is_worthwhile(states, xs, K):
            bounds = pruning._bounds(states, jnp.asarray(xs), jnp.float32(alpha))[0]
            assert (bounds >= pj.arms.ucb_scores(states, xs, alpha)).all()
    assert pruning.is_worthwhile(states, xs, K) == name.startswith(("psi", "sherman", "linucb"))


@pytest.mark.slow
@pytest.mark.as_users
@pytest.mark.parametrize("count", [1, 6])
def test_equals_a_dense_solve(x64, count):
    rng = np.random.default_rng(2)
    (xs, rewards, queries), ids = sample(2, ROWS, rank=3), rng.integers(ARMS, size=ROWS)
    states = pj.arms.update(pj.arms.init(make("psi", dtype=jnp.float64), ARMS), ids, xs, rewards)
    solved = [ridge_regression(xs[ids == a], rewards[ids == a], queries, 0.7) for a in range(ARMS)]
    truth = np.transpose([mean + 0.1 * width for mean, width in solved])[:count]
    values, arms = pj.arms.top_k(states, queries[:count], K, 0.1)
    np.testing.assert_array_equal(arms, np.argsort(-truth)[:, :K])
    assert_close(values, -np.sort(-truth)[:, :K], 1e-9)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("stack", "count", "alpha"),
    [
        ("heavy-tailed", 1, 0.1),
        ("heavy-tailed", 7, 0.1),
        ("heavy-tailed", 7, 0),
        ("untrained", 7, 1),
    ],
)
def test_most_arms_are_never_scored(monkeypatch, stack, count, alpha):
    scored, score = [], full_scan.score

    def counting(states, xs, alpha):
        jax.debug.callback(lambda ridges: scored.append(len(ridges)), states.ridge)
        return score(states, xs, alpha)

    monkeypatch.setattr(full_scan, "score", counting)
    states, xs = STACKS[stack](np.random.default_rng(3)), jnp.float32(sample(3, count)[0])
    search = jax.jit(lambda alpha: pruning.pruned_top_k(states, xs, K, alpha, None))
    jax.block_until_ready(search(jnp.float32(alpha)))
    jax.effects_barrier()
    assert 0 < sum(scored) < ARMS / 3


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 7])
def test_is_differentiable_and_can_be_vmapped(count):
    states, xs = trained("psi"), jnp.float32(sample(4, count)[0])

    def pruned(xs, alpha):
        return pj.arms.top_k(states, xs, K, alpha)[0].sum()

    def plain(xs, alpha):
        return pj.top_k(pj.arms.ucb_scores(states, xs, alpha), K)[0].sum()

    ours, theirs = (
        jax.vmap(jax.value_and_grad(each, (0, 1)), (None, 0))(xs, jnp.float32([0.1, -0.2]))
        for each in (pruned, plain)
    )
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_close(found, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 11])
def test_shards_prune_their_own_arms(count):
    states, xs = trained("psi"), sample(5, count)[0].astype(np.float32)
    sharded = pj.sharding.place(states, jax.make_mesh((2,), ("arms",)))
    assert pruning.is_worthwhile(pj.arms.take(states, np.arange(ARMS // 2)), xs, K)
    mask = np.random.default_rng(5).random((count, ARMS)) < 0.5
    check(states, xs, 0.1, mask, pj.sharding.top_k(sharded, xs, K, 0.1, mask))
