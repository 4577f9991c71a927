import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import (
    ALGORITHMS,
    DIM,
    assert_close,
    dense_moments,
    for_each,
    make,
    ridge_regression,
    sample,
)

import psijax as pj
from psijax.posterior import fit

ROWS = 40


@pytest.mark.slow_but_first
@for_each([name for name in ALGORITHMS if name != "cbrap"])
@given(seed=st.integers(0, 2**31), ridge=st.sampled_from([0.003, 0.7, 40.0]))
def test_the_means_are_those_of_ridge_regression(x64, name, seed, ridge):
    xs, rewards, queries = sample(seed, ROWS)
    weights = np.random.default_rng(seed).choice([0, 0.5, 1, 3], ROWS)
    state = fit(make(name, ridge, jnp.float64), xs, rewards, weights)
    expected = ridge_regression(xs, rewards, queries, ridge, weights)[0]
    assert_close(pj.predict(state, queries)[0], expected, 1e-7)


@pytest.mark.as_users
def test_float32_is_precise_on_correlated_columns_of_any_scale():
    rng, scales = np.random.default_rng(0), np.logspace(-2, 4, 60)
    xs = rng.normal(size=(3000, 60)) @ (rng.normal(size=(60, 60)) / np.arange(1, 61)[:, None])
    rewards = xs @ rng.normal(size=60) + rng.normal(size=3000)
    xs = np.float32(xs * scales)
    blank, expected = pj.init(60, 4, variant="adaptive"), ridge_regression(xs, rewards, xs, 1.0)[0]
    assert np.abs(pj.predict(fit(blank, xs, rewards), xs)[0] - expected).max() < 1e-3
    assert np.abs(pj.predict(pj.batch_update(blank, xs, rewards), xs)[0] - expected).max() > 0.1


@pytest.mark.slow_but_first
@pytest.mark.as_users
@pytest.mark.parametrize("name", ["psi-calibrated", "psi", "rank-zero"])
def test_the_gradients_are_those_of_the_dense_solve(x64, name):
    xs, rewards, queries = sample(1, ROWS)
    weights = np.random.default_rng(1).choice([0, 0.5, 3], ROWS)
    xs[3], weights[3] = 0, 1

    def own(xs, rewards, weights, ridge):
        return jnp.array(
            pj.predict(fit(make(name, ridge, jnp.float64), xs, rewards, weights), queries)
        )

    given = xs, rewards, weights, 0.7
    expected = jax.jacrev(lambda *given: dense_moments(*given, queries)[0], range(4))(*given)
    for found, each in zip(jax.jacrev(own, range(4))(*given), expected, strict=True):
        assert_close(found[0], each, 1e-7)
        assert not found[1].any()
    assert_close(jax.jacfwd(own, 3)(*given)[0], expected[3], 1e-7)


@pytest.mark.slow
def test_sparse_rows_bad_rows_and_vmap():
    xs, rewards, queries = sample(2, ROWS)
    xs[np.abs(xs) < 0.7] = 0
    expected = ridge_regression(xs[2:], rewards[2:], queries, 0.7)[0]
    xs[0, 0], rewards[1] = np.nan, np.inf
    state = fit(make("psi-calibrated"), scipy.sparse.csr_array(xs), rewards)
    assert state.skipped == 2
    assert_close(pj.predict(state, queries)[0], expected, 1e-4)

    def means(ridge, xs):
        return pj.predict(fit(make("psi-adaptive", ridge), xs, rewards), queries)[0]

    assert_close(jax.vmap(means, (0, None))(jnp.array([0.7, 2.0]), xs)[0], expected, 1e-4)
    gradient = jax.grad(lambda xs: means(0.7, xs).sum())(xs)
    assert np.isfinite(gradient).all()
    assert (gradient[:2].any(), gradient[2:].all()) == (False, True)


def test_no_rows_leave_a_blank_model():
    state = fit(make("psi-calibrated", 4.0), np.zeros((0, DIM)), [])
    assert_close(pj.predict(state, np.eye(DIM)), [[0] * DIM, [0.5] * DIM], 1e-6)


def test_neither_it_nor_its_gradient_forms_a_square_matrix():
    def loss(xs):
        state = fit(make("psi-calibrated", dim=5003), xs, xs[:, 0])
        return pj.ucb_scores(state, xs[0])

    program = jax.jit(jax.grad(loss)).lower(jax.ShapeDtypeStruct((701, 5003), "float32")).as_text()
    assert "701x5003" in program
    assert ("5003x5003" in program, "701x701" in program) == (False, False)


def test_only_a_blank_model_that_can_hold_theta_is_taken():
    xs, rewards, _ = sample(3, ROWS)
    trained = pj.batch_update(make("psi"), xs, rewards)
    with pytest.raises(ValueError, match="blank must be untrained"):
        fit(trained, xs, rewards)
    assert np.isnan(pj.posterior.mean(jax.jit(fit)(trained, xs, rewards))).all()
    with pytest.raises(ValueError, match="cannot be cbrap"):
        fit(make("cbrap"), xs, rewards)
