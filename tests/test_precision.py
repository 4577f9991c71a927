"""Degenerate and ill-conditioned data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ALGORITHMS, DIM, assert_close, make, ridge_regression

import psijax as pj


@jax.jit
def scan_rows(state, xs, rewards):
    return jax.lax.scan(
        lambda state, row: (pj.rank1_update(state, *row), None), state, (xs, rewards)
    )[0]


updates = pytest.mark.parametrize("update", [scan_rows, pj.batch_update])


def collinear(rows=20_000):
    rng = np.random.default_rng(0)
    xs = (rng.normal(size=(rows, 1)) + 1e-3 * rng.normal(size=(rows, 9))) * np.logspace(0, 4, 9)
    return xs, xs @ (1 / np.logspace(0, 4, 9)) + 0.1 * rng.normal(size=rows)


@updates
@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != "diagonal"])
def test_float32_stays_finite_and_says_that_precision_ran_out(name, update):
    xs, rewards = collinear()
    fresh = make(name, 1.0, dim=9)
    state = update(fresh, xs, rewards)
    assert np.isfinite(pj.ucb_scores(state, xs[:50])).all()
    assert pj.diagnose(state).precision_lost
    assert not pj.diagnose(update(fresh, xs / 1e4, rewards)).precision_lost
    assert state.skipped == 0


@updates
@pytest.mark.parametrize("variant", ["stable", "paper"])
def test_float64_is_right_on_the_same_rows(x64, variant, update):
    xs, rewards = collinear()
    state = update(pj.init(9, 9, 1.0, variant, dtype=jnp.float64), xs, rewards)
    # A QR of the rows, since A itself has a condition number of 10¹².
    basis, triangle = np.linalg.qr(np.vstack([xs, np.eye(9)]))
    whitened = np.linalg.solve(triangle.T, xs[:50].T).T
    mean, width = pj.predict(state, xs[:50])
    assert_close(mean, whitened @ (basis[: len(xs)].T @ rewards), 1e-6)
    np.testing.assert_allclose(width, np.linalg.norm(whitened, axis=1), rtol=1e-6)
    assert not pj.diagnose(state).precision_lost


@updates
@pytest.mark.parametrize("name", ["psi", "psi-unbuffered", "paper", "linucb"])
def test_the_same_row_ten_thousand_times(name, update):
    x = np.linspace(-0.5, 0.5, DIM)
    xs, queries = np.tile(x, (10_000, 1)), np.vstack([x, np.ones(DIM), np.zeros(DIM)])
    state = update(make(name), xs, np.ones(10_000))
    expected = ridge_regression(xs, np.ones(10_000), queries, 0.7)
    found = pj.predict(state, queries)
    assert_close(found[0], expected[0], 1e-2)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-2)


@updates
@pytest.mark.parametrize("variant", ["stable", "paper"])
def test_a_constant_column(variant, update):
    rng = np.random.default_rng(1)
    xs, rewards = (
        np.column_stack([np.ones(30), rng.normal(size=(30, 2)), np.zeros((30, 4))]),
        rng.normal(size=30),
    )
    state = update(pj.init(7, 3, 0.7, variant), xs, rewards)
    assert_close(pj.predict(state, np.eye(7)), ridge_regression(xs, rewards, np.eye(7), 0.7), 1e-4)


@pytest.mark.parametrize("scale", [1e-15, 1e-6, 1e6, 1e12])
@pytest.mark.parametrize("name", ["psi", "psi-unbuffered", "paper"])
def test_scores_are_finite_at_any_scale(name, scale):
    xs = np.random.default_rng(2).normal(size=(10_000, DIM)) * scale
    for update in (scan_rows, pj.batch_update):
        assert np.isfinite(pj.ucb_scores(update(make(name), xs, np.ones(10_000)), xs[:3])).all()
