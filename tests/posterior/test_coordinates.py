"""`rescale` and `extend`, against dense solves of the changed rows."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    DIM,
    FORGETFUL,
    RANK,
    assert_close,
    dense_inverse,
    for_each,
    make,
    one_by_one,
    ridge_regression,
    sample,
)

import psijax as pj
from psijax import posterior

EYE = np.eye(DIM)


def exact_rows(name, seed):
    xs, rewards, queries = sample(seed, 30, RANK)
    if name in ("diagonal", "rank-zero"):
        xs = xs * EYE[np.random.default_rng(seed).integers(DIM, size=30)]
    return xs, rewards, queries


def widened(xs, count):
    return np.pad(xs, [(0, 0), (0, count)])


@pytest.mark.slow_but_first
@for_each(FORGETFUL)
@given(seed=st.integers(0, 2**31), pool=st.sampled_from([(1,), (0.5, 2), (0, 1e-3, 1, 30)]))
def test_rescaling_equals_learning_the_scaled_rows(x64, name, seed, pool):
    xs, rewards, queries = exact_rows(name, seed)
    factors = np.random.default_rng(seed).choice(pool, DIM)
    state = posterior.rescale(one_by_one(make(name, dtype=jnp.float64), xs, rewards), factors)
    assert_close(state.mass, np.sum((xs * factors) ** 2), 1e-8)
    for copies in (1, 2):
        truth = ridge_regression(xs * factors, rewards, queries, 0.7, np.full(30, copies))
        assert_close(pj.predict(state, queries), truth, 1e-7)
        state = one_by_one(state, xs * factors, rewards)


@pytest.mark.as_users
@pytest.mark.parametrize("name", ["psi", "psi-adaptive", "rank-zero"])
def test_a_compressed_model_follows_the_formula(x64, name):
    xs, rewards, _ = sample(1, 43)
    state = one_by_one(make(name, dtype=jnp.float64), 3 * xs, rewards)
    c = np.full(DIM, 0.4) if name == "psi" else np.geomspace(0.1, 5, DIM)
    old = np.linalg.inv(dense_inverse(state))
    new = 0.7 * EYE + c[:, None] * (old - 0.7 * EYE) * c
    changed = posterior.rescale(state, c)
    assert_close(dense_inverse(changed), np.linalg.inv(new), 1e-8)
    moment = c * (old @ posterior.mean(state))
    assert_close(posterior.mean(changed), np.linalg.solve(new, moment), 1e-8)


@pytest.mark.slow_but_first
@for_each(FORGETFUL)
def test_extending_equals_learning_rows_with_zeros(x64, name):
    xs, rewards, _ = exact_rows(name, 0)
    state = posterior.extend(one_by_one(make(name, dtype=jnp.float64), xs, rewards), 3)
    xs, queries = widened(xs, 3), np.random.default_rng(0).normal(size=(6, DIM + 3))
    assert_close(pj.predict(state, queries), ridge_regression(xs, rewards, queries, 0.7), 1e-8)
    if name == "linucb":
        assert_close(state.design, xs.T @ xs + 0.7 * np.eye(DIM + 3), 1e-9)
        assert_close(state.moment, rewards @ xs, 1e-9)


@pytest.mark.slow_but_first
@for_each(["psi", "psi-adaptive", "psi-calibrated"])
def test_extending_a_compressed_model_keeps_its_scores(tmp_path, name):
    xs, rewards, queries = sample(2, 43)
    state = one_by_one(make(name), 3 * xs, rewards)
    longer = posterior.extend(state, 2)
    assert_close(pj.predict(longer, widened(queries, 2)), pj.predict(state, queries), 1e-4)
    mean, width = pj.predict(longer, np.eye(DIM + 2)[-1])
    assert abs(mean) < 1e-6
    assert name == "psi" or 1 - 1e-6 < width * 0.7**0.5 < 1.12
    pj.save(tmp_path / "model", longer)
    chex.assert_trees_all_equal(pj.load(tmp_path / "model"), longer)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("variant", ["stable", "adaptive", "calibrated"])
def test_a_small_exact_model_grows_into_a_low_rank_one(variant):
    xs, rewards, queries = sample(3, 30, rank=3, dim=3)
    state = posterior.extend(pj.batch_update(pj.init(3, 3, 0.7, variant), xs, rewards), 37)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, pj.init(40, 3, 0.7, variant))
    expected = ridge_regression(xs, rewards, queries, 0.7)
    assert_close(pj.predict(state, widened(queries, 37)), expected, 1e-4)


def test_bad_factors_are_refused_or_if_traced_counted():
    state = pj.rank1_update(make("psi-adaptive"), np.ones(DIM), 1.0)
    for bad in (-1.0, np.nan, np.inf):
        factors = np.append(np.ones(DIM - 1), bad)
        with pytest.raises(ValueError, match=r"factors must be finite and at least 0.*index 10"):
            posterior.rescale(state, factors)
        counted = state._replace(skipped=state.skipped + 1)
        chex.assert_trees_all_equal(jax.jit(posterior.rescale)(state, factors), counted)
    with pytest.raises(ValueError, match="factors must have shape"):
        posterior.rescale(state, [1, 2])
    with pytest.raises(ValueError, match="extend takes the calibrated, stable or adaptive"):
        posterior.extend(make("paper"), 1)
