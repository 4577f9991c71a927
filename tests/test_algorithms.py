"""The suite that every algorithm must pass."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    ALGORITHMS,
    DIM,
    EXACT_AT_LOW_RANK,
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

ROWS = 37
every = for_each(ALGORITHMS)
every_exact = for_each(EXACT_AT_LOW_RANK)


@pytest.mark.as_users
@for_each(EXACT_AT_LOW_RANK, slow=())
@given(
    seed=st.integers(0, 2**31),
    rank=st.integers(1, RANK),
    ridge=st.sampled_from([0.003, 0.7, 40.0]),
    scale=st.sampled_from([1e-4, 1.0, 10.0]),
    copies=st.integers(0, 20),
    cuts=st.tuples(st.integers(0, ROWS), st.integers(0, ROWS)),
)
def test_equals_ridge_regression_while_the_rank_fits(
    x64, name, seed, rank, ridge, scale, copies, cuts
):
    xs, rewards, queries = sample(seed, ROWS, rank)
    xs[:copies] = xs[0]  # a rank-deficient start
    xs *= scale
    weights = np.random.default_rng(seed).choice([0, 0.5, 1, 3], ROWS)
    low, high = sorted(cuts)
    position = np.arange(ROWS)
    state = pj.batch_update(make(name, ridge, jnp.float64), xs, rewards, weights * (position < low))
    state = one_by_one(state, xs[low:high], rewards[low:high], weights[low:high])
    state = pj.batch_update(state, xs, rewards, weights * (position >= high))
    expected = ridge_regression(xs, rewards, queries, ridge, weights)
    assert_close(pj.predict(state, queries), expected, 1e-8)


@every_exact
@pytest.mark.parametrize("update", [one_by_one, pj.batch_update])
def test_late_one_hot_directions_are_learnt(x64, name, update):
    xs = np.eye(DIM)[[0] * 16 + [3] * 10 + [5] * 10 + [9]]
    state = update(make(name, 1.0, jnp.float64), xs, np.ones(ROWS))
    mean, _ = pj.predict(state, np.eye(DIM)[[0, 3, 5, 9, 1, 2]])
    assert_close(mean, [16 / 17, 10 / 11, 10 / 11, 1 / 2, 0, 0], 1e-10)


@pytest.mark.as_users
@every_exact
def test_float32_is_close_to_the_truth(name):
    xs, rewards, queries = sample(1, ROWS, RANK)
    state = one_by_one(pj.batch_update(make(name), xs, rewards), xs, rewards)
    expected = ridge_regression(xs, rewards, queries, 0.7, np.full(ROWS, 2))
    assert_close(pj.predict(state, queries), expected, 1e-3)


@every_exact
def test_values_worked_out_by_hand(name):
    state, x = make(name, ridge=4.0), np.eye(DIM)[0]
    assert pj.ucb_scores(state, 6 * x) == 3
    assert pj.ucb_scores(state, 6 * x, alpha=-2) == -6
    assert_close(pj.predict(pj.rank1_update(state, x, 1), x), [1 / 5, 5**-0.5], 1e-6)


@every
def test_shapes_dtypes_and_arguments_survive_updates(name):
    xs, rewards, queries = sample(2, ROWS)
    fresh = make(name)
    before = pj.ucb_scores(fresh, queries)
    for state in (pj.batch_update(fresh, xs, rewards), one_by_one(fresh, xs, rewards)):
        chex.assert_trees_all_equal_structs(state, fresh)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
    np.testing.assert_array_equal(pj.ucb_scores(fresh, queries), before)


def test_no_two_algorithms_are_the_same_pytree():
    """If they were, `jit` could take the program of one for the other."""
    states = {type(state): state for state in map(make, ALGORITHMS)}
    for one, other in itertools.combinations(states.values(), 2):
        assert jax.tree.structure(one) != jax.tree.structure(other)


@every
def test_bad_rows_are_counted_and_padding_is_not(name):
    xs, rewards, queries = sample(3, ROWS)
    weights = np.ones(ROWS)
    xs[2, 1], xs[5, 0], xs[6], rewards[8], weights[9], weights[11] = (
        np.nan,
        np.inf,
        1e30,
        np.nan,
        -1,
        np.nan,
    )
    xs[13], weights[13], weights[14], xs[15] = np.nan, 0, 0, 0
    good = np.setdiff1d(np.arange(ROWS), [2, 5, 6, 8, 9, 11, 13, 14, 15])
    # The same good rows, with all the padding at the end.
    order = np.resize(good, ROWS)
    for update in (pj.batch_update, one_by_one):
        state = update(make(name), xs, rewards, weights)
        clean = update(make(name), xs[order], rewards[order], 1.0 * (np.arange(ROWS) < len(good)))
        assert (state.skipped, clean.skipped) == (6, 0)
        assert_close(pj.predict(state, queries), pj.predict(clean, queries), 1e-6)


@for_each([name for name in ALGORITHMS if "unbuffered" not in name])
def test_a_batch_equals_its_rows_even_under_truncation(x64, name):
    xs, rewards, queries = sample(4, ROWS)
    fresh = make(name, dtype=jnp.float64)
    batched, single = pj.batch_update(fresh, xs, rewards), one_by_one(fresh, xs, rewards)
    assert_close(pj.predict(batched, queries), pj.predict(single, queries), 1e-8)


@every
def test_a_grid_of_ridges_is_one_vmapped_scan(name):
    xs, rewards, queries = (jnp.asarray(part) for part in sample(5, ROWS))

    @jax.jit
    @chex.assert_max_traces(n=1)
    def grid(ridges):
        def one(ridge):
            def step(state, row):
                return pj.rank1_update(state, *row), None

            state, _ = jax.lax.scan(step, make(name, ridge), (xs, rewards))
            return pj.ucb_scores(state, queries, alpha=ridge)

        return jax.vmap(one)(ridges)

    chex.clear_trace_counter()
    grid(jnp.array([1.0, 2.0]))
    for ridge, scores in zip((0.5, 3.0), grid(jnp.array([0.5, 3.0])), strict=True):
        state = one_by_one(make(name, ridge), np.asarray(xs), np.asarray(rewards))
        assert_close(scores, pj.ucb_scores(state, queries, ridge), 2e-3)


@every
def test_gradients_match_differences_and_are_finite_at_zero(x64, name):
    xs, rewards, queries = sample(6, ROWS)
    state = pj.batch_update(make(name, dtype=jnp.float64), xs, rewards)
    queries[0] = 0
    gradient = jax.grad(lambda xs: pj.ucb_scores(state, xs).sum())(queries)
    assert np.isfinite(gradient).all()
    step = 1e-6 * np.random.default_rng(0).normal(size=queries.shape)
    change = pj.ucb_scores(state, queries + step) - pj.ucb_scores(state, queries - step)
    assert_close((gradient * step).sum(axis=1)[1:] * 1e6, change[1:] / 2 * 1e6, 1e-6)


@every
def test_thompson_draws_have_the_mean_and_covariance_of_the_model(name):
    xs, rewards, _ = sample(7, ROWS)
    state, eye = pj.batch_update(make(name), xs, rewards), np.eye(DIM)
    keys = jax.random.split(jax.random.key(0), 40_000)
    draws = np.asarray(jax.vmap(lambda key: pj.thompson_scores(key, state, eye, 2.0))(keys))
    covariance = 4 * dense_inverse(state)
    spread = np.sqrt(np.diag(covariance))
    assert_close((draws.mean(axis=0) - pj.predict(state, eye)[0]) / spread, 0, 0.03)
    assert_close((np.cov(draws.T) - covariance) / np.outer(spread, spread), 0, 0.04)


@every
def test_solve_agrees_with_the_widths(x64, name):
    xs, rewards, queries = sample(8, ROWS)
    state = pj.batch_update(make(name, dtype=jnp.float64), xs, rewards)
    assert_close(pj.posterior.solve(state, queries[0]), dense_inverse(state) @ queries[0], 1e-9)


@for_each([name for name in ALGORITHMS if name not in ("psi-dense", "sherman-morrison", "linucb")])
def test_approximations_never_form_a_dense_matrix(name):
    dim = 5003

    def work(xs):
        state = pj.batch_update(make(name, dim=dim), xs, xs[:, 0])
        state = pj.rank1_update(state, xs[0], 1.0)
        return pj.ucb_scores(state, xs), pj.thompson_scores(jax.random.key(0), state, xs)

    program = jax.jit(work).lower(jax.ShapeDtypeStruct((7, dim), jnp.float32)).as_text()
    assert f"7x{dim}" in program
    assert f"{dim}x{dim}" not in program
