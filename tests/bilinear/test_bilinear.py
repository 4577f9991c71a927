"""Every function gives what the explicit rows x ⊗ z do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import ALGORITHMS, assert_close, kron, make, ridge_regression

import psijax as pj
from psijax import bilinear
from psijax.bilinear import all_arms

DX, DZ, KEY = 3, 5, jax.random.key(0)
RNG = np.random.default_rng(0)
XS, ZS, REWARDS = (np.float32(RNG.normal(size=shape)) for shape in ((30, DX), (30, DZ), 30))


def trained(name="psi-adaptive"):
    return bilinear.update(make(name, dim=DX * DZ), XS, ZS, REWARDS)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ALGORITHMS)
def test_scores_are_those_of_the_explicit_rows(name):
    @jax.jit
    def both(state):
        # A single row leaves a part of θ in the basis.
        state = bilinear.update(state, XS[:1], ZS[:1], [1.0])
        rows = kron(XS[:4, None], ZS[None])
        own = (
            bilinear.predict(state, XS[:4], ZS),
            bilinear.thompson_scores(KEY, state, XS[:4], ZS, 2),
        )
        return own, (pj.predict(state, rows), pj.thompson_scores(KEY, state, rows, 2))

    chex.assert_trees_all_close(*both(trained(name)), atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["psi", "rank-zero", "linucb"])
def test_an_update_is_that_of_the_explicit_rows(name):
    xs, zs, weights = XS.copy(), ZS.copy(), RNG.choice([0.5, 2], 30)
    xs[1, 0], zs[2, 0], zs[3], zs[4], weights[4:6] = np.nan, np.inf, 0, np.nan, (0, -1)
    state = make(name, dim=DX * DZ)
    found = bilinear.update(state, xs, zs, REWARDS, weights)
    with np.errstate(invalid="ignore"):
        expected = pj.batch_update(state, kron(xs, zs), REWARDS, weights)
    assert found.skipped == 3
    assert_close(pj.predict(found, kron(XS, ZS)), pj.predict(expected, kron(XS, ZS)), 1e-4)


@pytest.mark.as_users
@given(seed=st.integers(0, 2**31), scale=st.sampled_from([1e-3, 1, 30]), alpha=st.floats(-2, 2))
def test_it_equals_ridge_regression_while_the_rank_fits(x64, seed, scale, alpha):
    rng = np.random.default_rng(seed)
    xs, zs = (scale * rng.normal(size=(20, 2)) @ rng.normal(size=(2, dim)) for dim in (DX, DZ))
    state = bilinear.update(make("psi-adaptive", 0.7, jnp.float64, DX * DZ), xs, zs, REWARDS[:20])
    own = rng.normal(size=(30, 2, DZ))
    rows = kron(XS[:, None], own).reshape(60, -1)
    mean, width = ridge_regression(kron(xs, zs), REWARDS[:20], rows, 0.7)
    assert_close(bilinear.ucb_scores(state, XS, own, alpha).ravel(), mean + alpha * width, 1e-5)


@pytest.mark.parametrize("own_arms", [False, True])
def test_blocks_that_overlap_give_the_same_scores(monkeypatch, own_arms):
    state, zs = trained(), RNG.normal(size=(29, 23, DZ)) if own_arms else ZS[:23]
    monkeypatch.setattr(all_arms, "BLOCK_FLOATS", 100)
    expected = pj.ucb_scores(state, kron(XS[:29, None], zs), -0.5)
    assert_close(bilinear.ucb_scores(state, XS[:29], zs, -0.5), expected, 1e-4)
    assert_close(bilinear.top_k(state, XS[:29], zs, 3, -0.5), pj.top_k(expected, 3), 1e-4)


def test_either_side_may_be_sparse():
    state, zs = trained(), pj.Sparse(np.tile(np.arange(DZ), (30, 1)), ZS)
    expected = bilinear.ucb_scores(state, XS, ZS)
    assert_close(bilinear.ucb_scores(state, XS, zs), expected, 1e-5)
    learnt = bilinear.update(
        make("psi-adaptive", dim=DX * DZ), scipy.sparse.csr_array(XS), zs, REWARDS
    )
    assert_close(bilinear.ucb_scores(learnt, scipy.sparse.csr_array(XS), ZS), expected, 1e-4)


def test_gradients_are_those_of_the_explicit_rows():
    state, xs, zs = trained(), XS[:3].copy(), RNG.normal(size=(5000, DZ)).astype("f")
    xs[0] = zs[0] = 0

    def total(score):
        return jax.jit(jax.grad(lambda *sides: jnp.sum(score(*sides) ** 2), (0, 1)))(xs, zs)

    def explicit(xs, zs):
        return pj.ucb_scores(state, kron(xs[:, None], zs[None]))

    for own, expected in (
        (lambda *sides: bilinear.ucb_scores(state, *sides), explicit),
        (
            lambda *sides: bilinear.top_k(state, *sides, 2)[0],
            lambda *s: pj.top_k(explicit(*s), 2)[0],
        ),
    ):
        chex.assert_trees_all_close(total(own), total(expected), rtol=1e-3, atol=1e-3)


def test_it_works_in_a_vmapped_scan():
    def play(ridge):
        def step(state, x):
            arm = bilinear.top_k(state, x[None], ZS, 1)[1][0]
            return bilinear.update(state, x[None], jnp.asarray(ZS)[arm], x[:1]), arm[0]

        return jax.lax.scan(step, pj.baselines.linucb(DX * DZ, ridge), XS[:8])[1]

    for ridge, arms in zip((0.1, 9), jax.vmap(play)(jnp.array([0.1, 9])), strict=True):
        for t, arm in enumerate(arms):
            past = kron(XS[:t], ZS[np.array(arms[:t])]), XS[:t, 0]
            assert arm == np.argmax(sum(ridge_regression(*past, kron(XS[t], ZS), ridge)))


@pytest.mark.slow
@pytest.mark.parametrize(("contexts", "arms"), [(0, 4), (2, 0)])
def test_there_may_be_no_contexts_or_no_arms(contexts, arms):
    given = trained(), XS[:contexts], ZS[:arms]
    assert bilinear.ucb_scores(*given).shape == (contexts, arms)
    assert bilinear.top_k(*given, 2)[1].tolist() == [[-1, -1]] * contexts
    chex.assert_trees_all_equal(bilinear.update(given[0], XS[:0], ZS[:0], []), given[0])


def scratch_bytes(function, *shapes):
    given = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    return jax.jit(function).lower(*given).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow_but_first
@pytest.mark.parametrize(("variant", "rank"), [("stable", 8), ("adaptive", 0), ("paper", 8)])
def test_no_memory_grows_with_the_arms_or_the_contexts(variant, rank):
    state = pj.init(64 * 64, rank, variant=variant)
    sides = (4000, 64), (10**8, 64)
    assert scratch_bytes(lambda *sides: bilinear.top_k(state, *sides, 10), *sides) < 150e6
    assert (
        scratch_bytes(lambda *sides: bilinear.predict(state, *sides), (4, 64), (10**6, 64)) < 50e6
    )


def test_one_context_s_pass_holds_no_second_copy_of_the_arms():
    state, sides = pj.init(64 * 64, 0, variant="adaptive"), [(1, 64), (10**6 + 1, 64)]
    assert scratch_bytes(lambda *sides: bilinear.top_k(state, *sides, 10), *sides) < 30e6


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="it holds the squares of its inputs")
def test_an_update_forms_only_a_window_of_rows():
    state, shapes = pj.init(64 * 64, 0, variant="adaptive"), [(10**6, 64), (10**6, 64), (10**6,)]
    assert scratch_bytes(lambda *log: bilinear.update(state, *log), *shapes) < 64e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda state: bilinear.predict(state, XS, XS),
            "multiply to the state's dim, 15, got 3 and 3",
        ),
        (lambda state: bilinear.predict(state, XS[0], ZS), r"xs must have shape \(n, 3\)"),
        (lambda state: bilinear.predict(state, XS, ZS[None]), r"zs must .* or \(30, arms, 5\)"),
        (lambda state: bilinear.predict(pj.arms.init(state, 2), XS, ZS), "must be one model"),
        (lambda state: bilinear.predict(state, *[pj.Sparse([[0]], [[1]])] * 2), "both be a Sparse"),
        (lambda state: bilinear.ucb_scores(state, XS, ZS, [1, 2]), "alpha must have shape"),
        (lambda state: bilinear.top_k(state, XS, ZS, -1), "k must be an integer"),
        (lambda state: bilinear.top_k(state, XS, ZS, 1, mask=[True]), "mask must have shape"),
        (
            lambda state: bilinear.update(state, XS, ZS[1:], REWARDS),
            r"zs must have shape \(30, 5\)",
        ),
        (lambda state: bilinear.update(state, XS, ZS, REWARDS[1:]), "rewards must have shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(make("psi", dim=DX * DZ))
