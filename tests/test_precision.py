"""Degenerate and ill-conditioned data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    ALGORITHMS,
    DIM,
    assert_close,
    for_each,
    make,
    ridge_regression,
    scan_rows,
)

import psijax as pj
from psijax import registry

updates = pytest.mark.parametrize("update", [scan_rows, pj.batch_update])


def collinear(rows=20_000):
    rng = np.random.default_rng(0)
    xs = (rng.normal(size=(rows, 1)) + 1e-3 * rng.normal(size=(rows, 9))) * np.logspace(0, 4, 9)
    return xs, xs @ (1 / np.logspace(0, 4, 9)) + 0.1 * rng.normal(size=rows)


@pytest.mark.slow_but_first
@updates
@for_each([name for name in ALGORITHMS if name not in ("diagonal", "rank-zero")])
def test_float32_stays_finite_and_says_that_precision_ran_out(name, update):
    xs, rewards = collinear()
    fresh = make(name, 1.0, dim=9)
    state = update(fresh, xs, rewards)
    assert np.isfinite(pj.ucb_scores(state, xs[:50])).all()
    assert pj.diagnose(state).precision_lost
    # Those that keep A⁻¹ itself are already 2% off at the scale that suits the others.
    scale = 1e5 if name in ("sherman-morrison", "cbrap") else 1e4
    assert not pj.diagnose(update(fresh, xs / scale, rewards)).precision_lost
    assert state.skipped == 0


def dummies(rows):
    """An intercept beside two one-hot columns, which leaves two directions to the ridge alone."""
    rng = np.random.default_rng(0)
    hot = [np.eye(size)[rng.integers(size, size=rows)] for size in (1, 7, 3)]
    xs = (np.hstack(hot) / 3**0.5).astype(np.float32)
    return xs, (xs @ rng.normal(size=DIM) + rng.normal(size=rows)).astype(np.float32)


@jax.jit
def scan_batches(state, xs, rewards):
    batches = xs.reshape(-1, 10, state.dim), rewards.reshape(-1, 10)
    return jax.lax.scan(lambda state, rows: (pj.batch_update(state, *rows), None), state, batches)[
        0
    ]


def worst_error(state, xs, rewards, queries):
    (mean, width), found = ridge_regression(xs, rewards, queries, 1.0), pj.predict(state, queries)
    found = np.asarray(found)
    return max(
        np.abs(found[0] - mean).max() / np.abs(mean).max(), np.abs(found[1] / width - 1).max()
    )


@pytest.mark.slow_but_first
@pytest.mark.parametrize("update", [scan_rows, scan_batches, pj.batch_update])
@pytest.mark.parametrize("name", ["linucb", "psi-dense"])
def test_square_root_forms_stay_right_on_one_hot_columns_beside_an_intercept(name, update):
    xs, rewards = dummies(200_000)
    state = update(make(name, 1.0), xs, rewards)
    assert worst_error(state, xs, rewards, np.unique(xs, axis=0)) < 0.002
    assert worst_error(state, xs, rewards, np.eye(DIM)) < 0.01
    assert not pj.diagnose(state).precision_lost


@pytest.mark.slow
@pytest.mark.parametrize("update", [scan_rows, scan_batches])
@for_each(["sherman-morrison", "psi-paper", "cbscfd", "soful"])
def test_other_forms_are_within_a_percent_or_say_so(name, update):
    all_xs, all_rewards = dummies(200_000)
    flags = []
    for rows in (5000, 20_000, 200_000):
        xs, rewards = all_xs[:rows], all_rewards[:rows]
        state = update(registry.build(name, None, DIM, DIM + 1, 1.0), xs, rewards)
        flags.append(bool(pj.diagnose(state).precision_lost))
        assert flags[-1] or worst_error(state, xs, rewards, np.unique(xs, axis=0)) < 0.01
    assert (flags[0], flags[-1]) == (False, True)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["sherman-morrison", "linucb", "psi-dense"])
def test_many_well_spread_rows_raise_no_flag(name):
    xs = np.random.default_rng(0).normal(size=(200_000, DIM))
    state = pj.batch_update(make(name, 1.0), xs, xs[:, 0])
    assert worst_error(state, xs, xs[:, 0], xs[:20]) < 1e-3
    assert pj.diagnose(pj.arms.init(state, 2)).precision_lost.tolist() == [False, False]


@pytest.mark.slow_but_first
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


@pytest.mark.slow_but_first
@updates
@for_each(["psi", "psi-unbuffered", "psi-adaptive", "psi-calibrated", "paper", "linucb"])
def test_the_same_row_ten_thousand_times(name, update):
    x = np.linspace(-0.5, 0.5, DIM)
    xs, queries = np.tile(x, (10_000, 1)), np.vstack([x, np.ones(DIM), np.zeros(DIM)])
    state = update(make(name), xs, np.ones(10_000))
    expected = ridge_regression(xs, np.ones(10_000), queries, 0.7)
    found = pj.predict(state, queries)
    assert_close(found[0], expected[0], 1e-2)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-2)


@pytest.mark.slow_but_first
@updates
@pytest.mark.parametrize("variant", ["stable", "adaptive", "calibrated", "paper"])
def test_a_constant_column(variant, update):
    rng = np.random.default_rng(1)
    xs, rewards = (
        np.column_stack([np.ones(30), rng.normal(size=(30, 2)), np.zeros((30, 4))]),
        rng.normal(size=30),
    )
    state = update(pj.init(7, 3, 0.7, variant), xs, rewards)
    assert_close(pj.predict(state, np.eye(7)), ridge_regression(xs, rewards, np.eye(7), 0.7), 1e-4)


@pytest.mark.parametrize("scale", [1e-15, 1e-6, 1e6, 1e12])
@for_each([name for name in ALGORITHMS if name.startswith(("psi", "paper", "rank"))])
def test_scores_are_finite_at_any_scale(name, scale):
    xs = np.random.default_rng(2).normal(size=(10_000, DIM)) * scale
    for update in (scan_rows, pj.batch_update):
        assert np.isfinite(pj.ucb_scores(update(make(name), xs, np.ones(10_000)), xs[:3])).all()
