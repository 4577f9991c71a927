import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit
from support import ALGORITHMS, DIM, assert_close, make

import psijax as pj
from psijax import logistic


def clicks_at(level, rows, seed=0):
    rng = np.random.default_rng(seed)
    xs = np.column_stack([np.ones(rows), rng.normal(size=(rows, DIM - 1))])
    rates = expit(xs @ np.append(level, 0.3 * rng.normal(size=DIM - 1)))
    return xs, rng.random(rows) < rates, rates


def test_values_worked_out_by_hand():
    rewards, weights = logistic.linearize([np.log(3), np.log(3), -50, 50], [1, 0.5, 1, 1])
    assert_close(weights, [3 / 16, 3 / 16, 1e-3, 1e-3], 1e-6)
    assert_close(rewards, [np.log(3) + 4 / 3, np.log(3) - 4 / 3, 950, 50], 1e-5)


@pytest.mark.parametrize("name", ["psi", "linucb"])
def test_single_rows_are_an_extended_kalman_filter(name):
    xs, clicks, _ = clicks_at(-1, 7)
    theta, precision = np.zeros(DIM), 0.7 * np.eye(DIM)
    for x, click in zip(xs, clicks, strict=True):
        rate = expit(x @ theta)
        precision += rate * (1 - rate) * np.outer(x, x)
        theta += np.linalg.solve(precision, x * (click - rate))
    state = jax.lax.scan(
        lambda state, row: (logistic.rank1_update(state, *row), None), make(name), (xs, clicks)
    )[0]
    assert_close(logistic.predict(state, xs), expit(xs @ theta), 1e-4)


@pytest.mark.parametrize("level", [-0.9, -4.2])
def test_a_batch_is_nearly_as_good_as_the_full_fit(level):
    xs, clicks, rates = clicks_at(level, 30_000)

    def loss(theta):
        means = xs @ theta
        return np.sum(np.logaddexp(0, means) - clicks * means), xs.T @ (expit(means) - clicks)

    best = expit(xs @ scipy.optimize.minimize(loss, np.zeros(DIM), jac=True).x)
    own = np.asarray(logistic.predict(logistic.batch_update(make("psi-adaptive"), xs, clicks), xs))
    assert np.mean((own - rates) ** 2) < 1.5 * np.mean((best - rates) ** 2)


def test_a_batch_corrects_a_model_that_was_sure_and_wrong():
    state = pj.rank1_update(pj.init(1, 1), [1], -16.0)
    state = logistic.batch_update(state, np.ones((4000, 1)), np.arange(4000) % 2)
    assert logistic.predict(state, [1]) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_can_be_traced(name):
    xs, clicks, _ = clicks_at(0, 70)
    state = make(name)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        jax.eval_shape(logistic.batch_update, state, xs, clicks), state
    )


def test_bad_rows_are_counted_once_and_weights_multiply(monkeypatch):
    monkeypatch.setattr(logistic, "_WINDOW", 64)
    xs, clicks, _ = clicks_at(0, 100)
    clicks, weights = np.float32(clicks), np.full(100, 2.0)
    xs[[50, 51]], clicks[52:55], weights[51] = np.nan, (2, -1, np.nan), 0
    # Under jit nothing is padded, so the second window overlaps the first.
    state = jax.jit(logistic.batch_update)(make("linucb"), xs, clicks, weights)
    weights[50:55] = 0
    expected = make("linucb")
    for rows in (slice(64), slice(64, 100)):
        rewards, own = logistic.linearize(pj.predict(expected, xs[rows])[0], clicks[rows])
        expected = pj.batch_update(expected, xs[rows], rewards, np.asarray(own) * weights[rows])
    assert state.skipped == 4
    assert_close(state.theta, expected.theta, 1e-4)


def test_sparse_rows_and_vmap_give_the_same():
    xs, clicks, _ = clicks_at(0, 100)

    def fit(ridge, xs=xs):
        return logistic.batch_update(make("rank-zero", ridge), xs, clicks).theta

    assert_close(jax.vmap(fit)(jnp.array([0.7, 2]))[0], fit(0.7, scipy.sparse.csr_array(xs)), 1e-5)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"clicks must have shape \(2,\)"):
        logistic.linearize([0, 0], [1])
    with pytest.raises(ValueError, match=r"clicks must have shape \(2,\)"):
        logistic.batch_update(make("psi"), np.ones((2, DIM)), [1])
    with pytest.raises(ValueError, match=r"click must have shape \(\)"):
        logistic.rank1_update(make("psi"), np.ones(DIM), [1, 0])
