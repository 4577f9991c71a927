import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ALGORITHMS, DIM, assert_close, dense_inverse, for_each, make, one_by_one, sample

import psijax as pj
from psijax import posterior


@pytest.mark.slow_but_first
@for_each(ALGORITHMS)
def test_they_are_those_of_the_scores(x64, name):
    xs, rewards, queries = sample(0, 30)
    state = one_by_one(make(name, dtype=jnp.float64), xs, rewards)
    covariance, theta = dense_inverse(state), posterior.mean(state)
    assert_close(queries @ theta, pj.predict(state, queries)[0], 1e-9)
    assert_close(posterior.variances(state), np.diag(covariance), 1e-9)
    assert_close(posterior.solve(state, queries[None]), (queries @ covariance)[None], 1e-9)
    draws = np.asarray(posterior.sample(jax.random.key(0), state, 40_000))
    spread = np.sqrt(np.diag(covariance))
    assert_close((draws.mean(axis=0) - theta) / spread, 0, 0.03)
    assert_close((np.cov(draws.T) - covariance) / np.outer(spread, spread), 0, 0.04)


@pytest.mark.parametrize("name", ["psi-calibrated", "paper", "rank-zero", "cbscfd", "cbrap"])
def test_no_dense_matrix_is_formed(name):
    def read(state):
        drawn = posterior.sample(jax.random.key(0), state, 3)
        return posterior.mean(state), posterior.variances(state), posterior.solve(state, drawn)

    assert "5003x5003" not in jax.jit(read).lower(make(name, dim=5003)).as_text()


def test_a_stack_takes_vmap():
    states = pj.arms.update(pj.arms.init(make("psi-calibrated", 1.0), 2), [1], np.eye(DIM)[:1], [1])
    assert_close(jax.vmap(posterior.mean)(states)[:, 0], [0, 0.5], 1e-6)
    assert_close(jax.vmap(posterior.variances)(states)[:, 0], [1, 0.5], 1e-6)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        posterior.mean(states)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"v must have shape \(11,\), got \(3,\)"):
        posterior.solve(make("psi"), [1, 2, 3])
    with pytest.raises(ValueError, match="n must be an integer"):
        posterior.sample(jax.random.key(0), make("psi"), -1)
