"""The properties that are each baseline's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DIM, assert_close, dense_inverse, one_by_one, ridge_regression, sample

import psijax as pj

seeds = given(seed=st.integers(0, 2**31))


def frequent_directions(xs, size):
    """The textbook algorithm by SVD. Returns ZᵀZ and Σδ."""
    rows, total = [], 0.0
    for x in xs:
        rows.append(x)
        if len(rows) == 2 * size:
            _, values, right = np.linalg.svd(np.array(rows), full_matrices=False)
            delta = values[size - 1] ** 2
            rows = list(np.sqrt(values[: size - 1, None] ** 2 - delta) * right[: size - 1])
            total += delta
    return np.array(rows).T @ np.array(rows), total


@seeds
@pytest.mark.parametrize(("name", "compensates"), [("soful", False), ("cbscfd", True)])
def test_sketches_match_the_textbook_and_its_bounds(x64, name, compensates, seed):
    xs, rewards, queries = sample(seed, 41)
    state = one_by_one(getattr(pj.baselines, name)(DIM, 4, 0.7, jnp.float64), xs, rewards)
    estimate = np.linalg.inv(dense_inverse(state))
    gram, total = frequent_directions(xs, 4)
    assert_close(estimate, gram + (0.7 + compensates * total) * np.eye(DIM), 1e-7)
    assert_close(
        pj.predict(state, queries)[0], queries @ np.linalg.solve(estimate, xs.T @ rewards), 1e-7
    )
    gaps = np.linalg.eigvalsh(estimate - xs.T @ xs - 0.7 * np.eye(DIM)) + (not compensates) * total
    assert -1e-6 <= gaps.min() <= gaps.max() <= total + 1e-6


@seeds
@pytest.mark.parametrize("budget", [0.5, 30.0, 300.0])
def test_dbsl_keeps_its_error_budget(x64, budget, seed):
    xs, rewards, _ = sample(seed, 300, rank=30, dim=30)
    state = pj.batch_update(pj.baselines.dbsl(30, 2, budget, dtype=jnp.float64), xs, rewards)
    sketch = np.asarray(state.sketch)
    assert np.linalg.norm(xs.T @ xs - sketch.T @ sketch, 2) <= 2 * budget
    assert_close(
        dense_inverse(state), np.linalg.inv(sketch.T @ sketch + state.floor * np.eye(30)), 1e-8
    )


@pytest.mark.slow
def test_dbsl_grows_only_for_data_that_needs_it_and_stops_at_its_cap():
    fresh = pj.baselines.dbsl(30, 2, budget=0.5, max_size=5)
    low, full = (pj.batch_update(fresh, *sample(0, 300, rank, 30)[:2]) for rank in (2, 30))
    assert fresh.live_nbytes == low.live_nbytes < full.live_nbytes == full.nbytes
    assert full.sketch.shape == (4 + 8, 30)
    assert full.floor > 100  # the last block shrinks, and compensates


def test_cbrap_is_linucb_on_its_projection(x64):
    xs, rewards, queries = sample(0, 41)
    state = pj.baselines.cbrap(jax.random.key(1), DIM, 5, 0.7, jnp.float64)
    projection = np.asarray(state.projection)
    expected = ridge_regression(xs @ projection, rewards, queries @ projection, 0.7)
    assert_close(pj.predict(pj.batch_update(state, xs, rewards), queries), expected, 1e-9)
    assert_close(pj.baselines.cbrap(jax.random.key(1), 900, 50).projection.var() * 50, 1, 0.02)


def test_diagonal_is_exact_for_one_hot_contexts():
    rng = np.random.default_rng(0)
    xs, rewards = np.eye(DIM)[rng.integers(DIM, size=41)] * 3, rng.normal(size=41)
    queries = rng.normal(size=(5, DIM))
    state = pj.batch_update(pj.baselines.diagonal(DIM, 0.7), xs, rewards)
    assert_close(pj.predict(state, queries), ridge_regression(xs, rewards, queries, 0.7), 1e-5)


@pytest.mark.as_users
@pytest.mark.parametrize("name", ["linucb", "sherman_morrison"])
def test_exact_baselines_are_exact_at_full_rank(x64, name):
    xs, rewards, queries = sample(1, 300)
    state = pj.batch_update(
        getattr(pj.baselines, name)(DIM, 0.7, jnp.float64), xs[:290], rewards[:290]
    )
    state = one_by_one(state, xs[290:], rewards[290:])
    assert_close(pj.predict(state, queries), ridge_regression(xs, rewards, queries, 0.7), 1e-9)
