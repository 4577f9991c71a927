import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax
from support import ALGORITHMS, DIM, assert_close, make

import psijax as pj
from psijax import logistic
from psijax.logistic import training
from psijax.logistic.linearizing import matched


def clicks_at(level, rows, seed=0):
    rng = np.random.default_rng(seed)
    xs = np.column_stack([np.ones(rows), rng.normal(size=(rows, DIM - 1))])
    rates = expit(xs @ np.append(level, 0.3 * rng.normal(size=DIM - 1)))
    return xs, rng.random(rows) < rates, rates


def test_values_worked_out_by_hand():
    rewards, weights = logistic.linearize([np.log(3), np.log(3), -50, 50], [1, 0.5, 1, 1])
    assert_close(weights, [3 / 16, 3 / 16, 1e-3, 1e-3], 1e-6)
    assert_close(rewards, [np.log(3) + 4 / 3, np.log(3) - 4 / 3, 950, 50], 1e-5)


def by_bayes(mean, variance, click, count=1):
    """The mean and variance of the log-odds after a click, by a fine sum."""
    odds = mean + np.sqrt(variance) * np.linspace(-25, 25, 200_001)
    own = click * odds - np.logaddexp(0, odds)
    shares = softmax(count * own - (odds - mean) ** 2 / (2 * variance))
    return shares @ odds, shares @ (odds - shares @ odds) ** 2


@jax.jit
def row_by_row(state, xs, clicks):
    def step(state, row):
        return logistic.rank1_update(state, *row), None

    return jax.lax.scan(step, state, (xs, clicks))[0]


@given(
    mean=st.floats(-5, 5),
    variance=st.sampled_from([1e-6, 0.01, 0.9, 1.9]),
    click=st.sampled_from([0, 0.3, 1]),
    count=st.sampled_from([0.1, 1, 7, 1000]),
)
def test_a_row_has_the_effect_that_bayes_gives_a_click(mean, variance, click, count):
    reward, weight = map(float, jax.jit(matched)(*np.float32([mean, variance, click, count])))
    own = 1 / (1 / variance + weight)
    new_mean, new_variance = by_bayes(mean, variance, click, count)
    assert own * (mean / variance + weight * reward) == pytest.approx(new_mean, abs=2e-3)
    # The least weight can make a row that tells next to nothing tell a little.
    assert 0.99 * new_variance / (1 + 1e-3 * count * variance) < own < 1.01 * new_variance


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["psi", "linucb"])
def test_single_rows_are_an_assumed_density_filter(name):
    xs, clicks, _ = clicks_at(-1, 7)
    theta, covariance = np.zeros(DIM), np.eye(DIM) / 20
    for x, click in zip(xs, clicks, strict=True):
        mean, variance = x @ theta, x @ covariance @ x
        (new_mean, new_variance), gain = by_bayes(mean, variance, click), covariance @ x / variance
        theta += gain * (new_mean - mean)
        covariance += np.outer(gain, gain) * (new_variance - variance)
    for update in (row_by_row, logistic.batch_update):
        assert_close(
            logistic.predict(update(make(name, 20), xs, clicks), xs), expit(xs @ theta), 1e-4
        )


@pytest.mark.slow
def test_widths_give_any_update_the_same_rows():
    states, x = pj.arms.init(make("psi"), 2), np.ones((1, DIM))
    mean, width = pj.arms.predict(states, x)
    states = pj.arms.update(states, [0], x, *logistic.linearize(mean[:, 0], [1], width[:, 0]))
    alone = logistic.rank1_update(make("psi"), x[0], 1)
    assert_close(pj.arms.ucb_scores(states, x)[:, 0], pj.ucb_scores(alone, x), 1e-5)


@pytest.mark.parametrize("width", [0, 1e-20, 1, 1e6, 1e18])
def test_any_width_gives_a_finite_row_that_leans_the_right_way(width):
    means, clicks = np.array([-80, -3, 0, 3, 80.0]), np.array([1, 0, 1, 1, 0])
    rewards, weights = np.asarray(logistic.linearize(means, clicks, np.full(5, width)))
    assert np.isfinite(weights * rewards * rewards).all()
    assert (weights > 0).all()
    assert ((rewards > means) == clicks).all()


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["adaptive", "calibrated"])
def test_from_blank_row_by_row_on_unscaled_columns_with_rare_clicks(variant):
    rng, scales = np.random.default_rng(0), np.logspace(-1, 2, 30)
    xs = np.column_stack([np.ones(40_000), rng.normal(size=(40_000, 30)) * scales])
    odds = xs @ np.append(-4.6, rng.normal(size=30) / np.maximum(scales, 1) / 5)
    state = row_by_row(pj.init(31, 4, variant=variant), xs, rng.random(40_000) < expit(odds))
    mean, width = np.asarray(pj.predict(state, xs))
    # An efficient estimate has an error of about 1 for each coefficient, in this measure.
    assert np.sum(expit(odds) * expit(-odds) * (mean - odds) ** 2) < 2 * 31
    assert np.mean(np.abs(mean - odds) < 1.96 * width) > 0.85


@pytest.mark.slow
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
    monkeypatch.setattr(training, "_WINDOW", 64)
    monkeypatch.setattr(training, "_FEW_ROWS", 8)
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


@pytest.mark.slow
def test_a_short_batch_counts_its_bad_rows_and_not_its_padding():
    xs, clicks, _ = clicks_at(0, 100)
    clicks, weights = np.float32(clicks), np.ones(100)
    xs[[50, 51]], clicks[52:55], weights[[51, 55]] = np.nan, (2, -1, np.nan), (0, -1)
    state, good = logistic.batch_update(make("linucb"), xs, clicks, weights), np.r_[:50, 56:100]
    assert state.skipped == 5
    assert_close(state.theta, row_by_row(make("linucb"), xs[good], clicks[good]).theta, 1e-4)


@pytest.mark.slow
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
