"""`forget` against dense solves with decayed weights."""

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

every = for_each(FORGETFUL)
factors = st.sampled_from([1.0, 0.999, 0.5, 0.03, 1e-9])


@pytest.mark.slow_but_first
@every
@given(seed=st.integers(0, 2**31), steps=st.tuples(factors, factors, factors))
def test_equals_a_solve_with_decayed_weights_where_the_model_is_exact(x64, name, seed, steps):
    xs, rewards, queries = sample(seed, 30, RANK)
    if name in ("diagonal", "rank-zero"):
        xs = xs * np.eye(DIM)[np.random.default_rng(seed).integers(DIM, size=30)]
    state, weights = make(name, dtype=jnp.float64), np.ones(30)
    for stop, factor, update in zip(
        (10, 20, 30), steps, (one_by_one, pj.batch_update, one_by_one), strict=True
    ):
        state = pj.forget(update(state, xs[stop - 10 : stop], rewards[stop - 10 : stop]), factor)
        weights[:stop] *= factor
        truth = ridge_regression(xs[:stop], rewards[:stop], queries, 0.7, weights[:stop])
        assert_close(pj.predict(state, queries), truth, 1e-8)
    assert_close([state.mass, state.reward_mass], weights @ np.c_[(xs**2).sum(1), rewards**2], 1e-9)


@for_each([name for name in FORGETFUL if name != "diagonal" and "calibrated" not in name])
@pytest.mark.parametrize("factor", [0.9, 1e-3])
def test_a_truncated_model_follows_the_formula(x64, name, factor):
    xs, rewards, _ = sample(1, 43)
    state, eye = one_by_one(make(name, dtype=jnp.float64), xs * 3, rewards), np.eye(DIM)
    theta = np.asarray(pj.predict(state, eye)[0])
    design = 0.7 * eye + factor * (np.linalg.inv(dense_inverse(state)) - 0.7 * eye)
    state = pj.forget(state, factor)
    assert_close(dense_inverse(state), np.linalg.inv(design), 1e-9)
    expected = theta - (1 - factor) * 0.7 * np.linalg.solve(design, theta)
    assert_close(pj.predict(state, eye)[0], expected, 1e-9)


@pytest.mark.slow_but_first
@every
def test_values_worked_out_by_hand(name):
    state = pj.forget(pj.rank1_update(make(name, 1.0, dim=1), [1], 1), 0.5)
    assert_close(pj.predict(state, [1])[0], 1 / 3, 1e-6)
    xs, rewards, _ = sample(2, 40)
    state = pj.batch_update(make(name, 4.0), 10 * xs, rewards)
    for forgotten in (
        jax.lax.fori_loop(0, 200, lambda _, state: pj.forget(state, 0.5), state),
        pj.forget(state, 1e-60),
    ):
        assert_close(pj.predict(forgotten, np.eye(DIM)), [[0] * DIM, [0.5] * DIM], 1e-5)
        learnt = pj.rank1_update(forgotten, np.eye(DIM)[0], 1.0)
        assert_close(pj.predict(learnt, np.eye(DIM)[0]), [1 / 5, 5**-0.5], 1e-5)
    chex.assert_trees_all_equal(pj.forget(state, 1), state)


@pytest.mark.slow
@every
def test_a_stack_forgets_as_its_arms_do(name):
    xs, rewards, queries = sample(3, 60)
    states = pj.arms.update(pj.arms.init(make(name), 3), np.arange(60) % 3, xs, rewards)
    sharded = pj.sharding.place(states, jax.make_mesh((2,), ("arms",)))
    for factor in (0.3, [1.0, 0.5, 0.001]):
        each = np.broadcast_to(factor, 3)
        arms = [pj.forget(pj.arms.take(states, arm), each[arm]) for arm in range(3)]
        expected = np.transpose([pj.ucb_scores(arm, queries) for arm in arms])
        assert_close(pj.arms.ucb_scores(pj.forget(states, factor), queries), expected, 1e-4)
        forgotten = pj.sharding.forget(sharded, factor)
        assert_close(pj.sharding.ucb_scores(forgotten, queries), expected, 1e-4)
        assert forgotten.skipped == 0


@pytest.mark.slow_but_first
@pytest.mark.as_users
@for_each(["psi", "psi-adaptive", "psi-calibrated", "rank-zero", "linucb", "sherman-morrison"])
def test_float32_follows_a_drift_on_unscaled_columns(name):
    rng, scales = np.random.default_rng(4), np.logspace(-1, 2, DIM)
    xs = rng.normal(size=(20_000, DIM)) * scales
    theta = rng.normal(size=DIM) / np.maximum(scales, 1)
    rewards = xs @ theta * np.repeat([-1, 1], 10_000) + 0.1 * rng.normal(size=20_000)

    def step(state, row):
        return pj.forget(pj.rank1_update(state, *row), 0.999), None

    state = jax.lax.scan(step, make(name, 1.0), (xs, rewards))[0]
    mean, width = np.asarray(pj.predict(state, xs[:100]))
    assert np.isfinite(width).all()
    assert (np.asarray(pj.predict(state, np.eye(DIM))[1]) < 1).all()
    if name != "psi":  # whose one floor cannot suit these columns
        truth = ridge_regression(xs, rewards, xs[:100], 1.0, 0.999 ** np.arange(20_000, 0, -1))
        assert np.abs(mean - truth[0]).max() < (0.001 if name[0] in "ls" else 0.05)
        if name == "psi-calibrated":  # whose widths are estimates, with a margin
            assert 1 < np.mean(width / truth[1]) < 1.3
        else:
            np.testing.assert_allclose(width, truth[1], 0.001 if name[0] in "ls" else 0.1)


@for_each([name for name in ALGORITHMS if name not in FORGETFUL] + [None])
def test_other_states_are_told_which_can_forget(name):
    single = make(name) if name else pj.hybrid.init(make("psi"), make("psi"), 2)
    for state in [single, pj.arms.init(single, 2)] if name else [single]:
        with pytest.raises(
            ValueError, match=r"stable or adaptive.*linucb, sherman_morrison or diag"
        ):
            pj.forget(state, 1.0)


@pytest.mark.parametrize("factor", [0, -0.5, 1.01, np.nan, np.inf])
def test_a_bad_factor_is_refused_or_if_traced_counted(factor):
    state = pj.rank1_update(make("psi"), np.ones(DIM), 1.0)
    with pytest.raises(ValueError, match="factor must be above 0 and at most 1"):
        pj.forget(state, factor)
    chex.assert_trees_all_equal(
        jax.jit(pj.forget)(state, factor), state._replace(skipped=state.skipped + 1)
    )


@pytest.mark.slow
def test_a_factor_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"factor must have shape \(\) or \(3,\), got \(2,\)"):
        pj.forget(pj.arms.init(make("psi"), 3), [0.5, 0.5])
