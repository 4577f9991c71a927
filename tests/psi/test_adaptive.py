"""The adaptive variant against a dense transcription, its two laws, and real kinds of column."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    DIM,
    RANK,
    assert_close,
    dense_inverse,
    one_by_one,
    ridge_regression,
    sample,
    scan_rows,
)

import psijax as pj


def adaptive(rank=RANK, ridge=0.7, buffer=None, dtype=jnp.float64, dim=DIM):
    return pj.init(dim, rank, ridge, "adaptive", buffer, dtype)


def transcription(xs, rewards, ridge, rank, buffer):
    """The formulas of docs/method/psi-linucb.md on dense matrices. Return A and θ."""
    dim = xs.shape[1]
    floors, theta, boost = np.full(dim, ridge), np.zeros(dim), 1.0
    design, before, count = np.diag(floors), theta, 0
    for x, reward in zip(xs, rewards, strict=True):
        design, count = design + np.outer(x, x), count + 1
        theta = theta + np.linalg.solve(design, x) * (reward - x @ theta)
        if count < max(rank + buffer, rank + 1):
            continue
        root = np.sqrt(floors)
        values, vectors = np.linalg.eigh(design / np.outer(root, root) - np.eye(dim))
        strengths, cut = values[-count:-rank], vectors[:, -count:-rank]
        extra = (boost - 1) / (1 + boost * strengths)
        theta = theta + cut @ (extra * (cut.T @ (root * (theta - before)))) / root
        lost = np.outer(root, root) * (cut * strengths @ cut.T)
        floors, compressed = floors + np.diag(lost), design - lost + np.diag(np.diag(lost))
        gained = np.linalg.slogdet(compressed)[1] - np.linalg.slogdet(design)[1]
        boost *= np.exp((2 * gained - extra @ strengths) / max(np.sum(1 - ridge / floors), 1))
        design, before, count, boost = compressed, theta, rank, np.clip(boost, 1, 1e4)
    return design, theta


@pytest.mark.slow_but_first
@pytest.mark.as_users
@pytest.mark.parametrize(
    ("rank", "buffer", "update"),
    [(4, 4, one_by_one), (4, 4, pj.batch_update), (1, 8, pj.batch_update), (3, 0, one_by_one)],
)
@given(seed=st.integers(0, 2**31), spread=st.sampled_from([0, 1, 3]))
def test_is_its_documented_formulas_under_truncation(x64, rank, buffer, update, seed, spread):
    xs, rewards, queries = sample(seed, 43)
    scales = np.logspace(0, spread, DIM)
    design, theta = transcription(xs * scales, rewards, 0.7, rank, buffer)
    state = update(adaptive(rank, buffer=buffer), xs * scales, rewards)
    queries = queries * scales
    widths = np.sqrt(np.sum(queries.T * np.linalg.solve(design, queries.T), axis=0))
    assert_close(pj.predict(state, queries), (queries @ theta, widths), 1e-6)


@pytest.mark.parametrize("update", [one_by_one, pj.batch_update])
def test_rank_zero_is_its_documented_formula(x64, update):
    xs, rewards, queries = sample(1, 100)
    floors, theta = np.full(DIM, 0.7), np.zeros(DIM)
    for x, reward in zip(xs, rewards, strict=True):
        theta += x / floors * (reward - x @ theta) / (1 + np.sum(x * x / floors))
        floors += x * x
    expected = queries @ theta, np.sqrt(queries**2 @ (1 / floors))
    assert_close(pj.predict(update(adaptive(0), xs, rewards), queries), expected, 1e-12)


def test_rank_zero_counts_a_reward_once_where_diagonal_counts_it_for_each_copy_of_a_column():
    xs, rewards = np.ones((1000, 5)), np.ones(1000)
    states = adaptive(0, dim=5, dtype=jnp.float32), pj.baselines.diagonal(5)
    means = [pj.predict(pj.batch_update(state, xs, rewards), xs[0])[0] for state in states]
    assert_close(means, [1, 5], 0.01)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(("rank", "buffer"), [(0, None), (1, 1), (RANK, RANK), (RANK, 0), (2, 5)])
@given(
    seed=st.integers(0, 2**31),
    data_rank=st.integers(1, DIM),
    density=st.sampled_from([0.15, 1.0]),
    cut=st.integers(0, 30),
)
def test_the_diagonal_of_the_design_is_always_the_true_one(
    x64, rank, buffer, seed, data_rank, density, cut
):
    rng, (xs, rewards, _) = np.random.default_rng(seed), sample(seed, 30, data_rank)
    xs = xs * (rng.random(xs.shape) < density) * rng.permutation(np.logspace(-1, 2, DIM))
    weights = rng.choice([0, 0.5, 1, 3], 30)
    truth = 0.7 + np.cumsum(weights[:, None] * xs**2, axis=0)
    state = pj.batch_update(adaptive(rank, buffer=buffer), xs[:cut], rewards[:cut], weights[:cut])
    for row in range(cut, 30):
        state = pj.rank1_update(state, xs[row], rewards[row], weights[row])
        np.testing.assert_allclose(np.diag(np.linalg.inv(dense_inverse(state))), truth[row], 1e-6)
    factor = rng.random()
    design = np.linalg.inv(dense_inverse(pj.forget(state, factor)))
    np.testing.assert_allclose(np.diag(design), 0.7 + factor * (truth[-1] - 0.7), 1e-6)


@pytest.mark.parametrize("rank", [0, 2])
def test_one_hot_contexts_of_any_rank_are_exact(x64, rank):
    rng = np.random.default_rng(2)
    xs = np.eye(DIM)[rng.integers(DIM, size=300)] * rng.normal(size=(300, 1))
    rewards, queries = rng.normal(size=300), rng.normal(size=(5, DIM))
    state = pj.batch_update(adaptive(rank), xs, rewards)
    assert_close(pj.predict(state, queries), ridge_regression(xs, rewards, queries, 0.7), 1e-9)


def categories(rng, rows):
    shares = [1 / np.arange(1, size + 1) for size in (1, 10, 40)]
    return np.hstack([np.eye(len(p))[rng.choice(len(p), rows, p=p / p.sum())] for p in shares])


COLUMNS = {
    "categories": (categories, 1.05),
    "unscaled": (lambda rng, rows: rng.normal(size=(rows, 50)) * np.logspace(-1, 2, 50), 1.15),
    "dollars": (
        lambda rng, rows: np.hstack([categories(rng, rows), rng.exponential(1e5, (rows, 1))]),
        1.05,
    ),
    "Unix times": (
        lambda rng, rows: np.hstack([categories(rng, rows), rng.normal(17e8, 1e7, (rows, 1))]),
        1.05,
    ),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("update", [scan_rows, pj.batch_update])
@pytest.mark.parametrize("kind", COLUMNS)
def test_float32_predicts_real_columns_about_as_well_as_an_exact_solve(kind, update):
    (draw, bar), rng = COLUMNS[kind], np.random.default_rng(3)
    xs, queries = np.split(draw(rng, 11_000).astype(np.float32), [10_000])
    theta = rng.normal(size=xs.shape[1]) / np.maximum(xs.std(axis=0), 1)
    rewards = xs @ theta + rng.normal(size=len(xs))
    basis, triangle = np.linalg.qr(np.vstack([xs, np.eye(len(theta))]))
    exact = np.linalg.solve(triangle, basis[: len(xs)].T @ rewards)
    state = update(adaptive(8, 1.0, dtype=jnp.float32, dim=len(theta)), xs, rewards)
    error = np.linalg.norm(np.asarray(pj.predict(state, queries)[0]) - queries @ theta)
    assert error < bar * np.linalg.norm(queries @ (exact - theta))
    assert kind == "Unix times" or not pj.diagnose(state).precision_lost


@jax.jit
def learn_and_forget(state, xs, rewards, factors):
    def step(state, row):
        return pj.forget(pj.rank1_update(state, *row[:2]), row[2]), None

    return jax.lax.scan(step, state, (xs, rewards, factors))[0]


@pytest.mark.slow
@pytest.mark.parametrize("buffer", [None, 0])
@given(seed=st.integers(0, 2**31), rank=st.integers(1, DIM), decades=st.sampled_from([2, 5, 10]))
def test_float32_stays_finite_however_wild_the_scales(buffer, seed, rank, decades):
    rng, (xs, rewards, _) = np.random.default_rng(seed), sample(seed, 500, rank)
    xs = xs * 10 ** rng.uniform(-decades, decades, DIM) * (rng.random(xs.shape) < 0.6)
    fresh = adaptive(3, 0.01, buffer, jnp.float32)
    state = learn_and_forget(fresh, xs, rewards, rng.choice([1, 0.5, 1e-5], 500))
    assert np.isfinite(pj.ucb_scores(state, xs)).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_the_condition_is_that_of_the_scaled_columns(x64):
    xs, rewards, _ = sample(4, 50)
    state = pj.batch_update(adaptive(), xs * np.logspace(0, 3, DIM), rewards)
    inverse = dense_inverse(state)
    expected = 1 + np.sum(np.diag(inverse) * np.diag(np.linalg.inv(inverse)) - 1)
    assert_close(pj.diagnose(pj.arms.init(state, 2)).condition, [expected] * 2, 1e-6)


@pytest.mark.parametrize(
    ("dim", "rank", "buffer"),
    [(784, 32, 32), (512, 16, 0), (9, 3, 3), (5, 5, 5), (4, 2, 2), (6, 2, 2), (1, 1, 0)],
)
def test_takes_at_most_two_more_floats_a_coordinate(dim, rank, buffer):
    stable, own = (pj.init(dim, rank, 1.0, variant, buffer) for variant in ("stable", "adaptive"))
    assert own.nbytes - stable.nbytes <= 4 * 2 * dim


def test_only_the_adaptive_variant_has_rank_zero():
    state = pj.init(1000, 0, variant="adaptive", buffer=5)
    assert (state.rank, state.buffer, state.variant) == (0, 0, "adaptive")
    assert state.nbytes < 4 * (2 * 1000 + 5)
    for variant, rank in (("stable", 0), ("paper", 0), ("adaptive", -1)):
        with pytest.raises(ValueError, match="rank must be an integer of at least"):
            pj.init(5, rank, variant=variant)


@pytest.mark.slow
def test_a_hybrid_model_of_adaptive_parts_is_the_exact_one_on_one_hot_arms(x64):
    rng = np.random.default_rng(5)
    zs, xs = sample(5, 60, rank=2, dim=2)[0], np.eye(DIM)[rng.integers(DIM, size=60)]
    log, scores = (rng.integers(3, size=60), zs, xs, rng.normal(size=60)), []
    for make in (pj.baselines.linucb, lambda dim, ridge, dtype: adaptive(2, ridge, dim=dim)):
        model = pj.hybrid.init(make(2, 0.7, jnp.float64), make(DIM, 0.7, jnp.float64), 3)
        scores.append(jax.jit(pj.hybrid.ucb_scores)(pj.hybrid.update(model, *log), zs, xs))
    assert_close(*scores, 1e-9)
