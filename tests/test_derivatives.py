"""Derivatives through updates, against those of a dense solve or against differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    ALGORITHMS,
    DIM,
    EXACT_AT_LOW_RANK,
    RANK,
    assert_close,
    dense_moments,
    for_each,
    make,
    sample,
    scan_rows,
)

import psijax as pj

ROWS = 20


def problem(seed=0, rank=DIM):
    xs, rewards, queries = sample(seed, ROWS, rank)
    return (xs, rewards, np.random.default_rng(seed).uniform(0.5, 2, ROWS), 0.7), queries


def in_two_batches(state, xs, rewards, weights):
    for rows in (slice(7), slice(7, None)):
        state = pj.batch_update(state, xs[rows], rewards[rows], weights[rows])
    return state


def rows_then_a_batch(state, xs, rewards, weights):
    first = xs[:7], rewards[:7], weights[:7]
    state = jax.lax.scan(lambda state, row: (pj.rank1_update(state, *row), None), state, first)[0]
    return pj.batch_update(state, xs[7:], rewards[7:], weights[7:])


@pytest.mark.slow_but_first
@pytest.mark.parametrize("update", [in_two_batches, rows_then_a_batch])
@pytest.mark.parametrize("name", ["linucb", "sherman-morrison"])
def test_exact_models_have_the_gradient_of_the_dense_solve(x64, name, update):
    (xs, *rest), queries = problem()
    given = 10 * xs, *rest  # so that a root is made triangular on the way

    def own(xs, rewards, weights, ridge):
        state = update(make(name, ridge, jnp.float64), xs, rewards, weights)
        return jnp.array(pj.predict(state, queries))

    expected = jax.jacrev(lambda *given: dense_moments(*given, queries), range(4))(*given)
    for found, each in zip(jax.jacrev(own, range(4))(*given), expected, strict=True):
        assert_close(found, each, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linucb", "sherman-morrison"])
def test_bad_rows_have_no_gradient_and_padding_has_its_own(x64, name):
    (xs, rewards, weights, _), queries = problem()
    xs[2], weights[4] = 0, 0
    spoilt = np.vstack([xs, np.full(DIM, np.nan)]), np.append(rewards, 1), np.append(weights, 1)

    def own(*batch):
        return pj.ucb_scores(pj.batch_update(make(name, dtype=jnp.float64), *batch), queries).sum()

    def truth(*batch):
        return dense_moments(*batch, 0.7, queries).sum()

    expected = jax.grad(truth, range(3))(xs, rewards, weights)
    for found, each in zip(jax.grad(own, range(3))(*spoilt), expected, strict=True):
        assert_close(found, np.insert(each, ROWS, 0, axis=0), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linucb", "sherman-morrison"])
def test_exact_gradients_take_vmap_sparse_rows_and_products_in_float32(name):
    (xs, rewards, _, _), queries = problem()
    indices, ones = np.tile(np.arange(DIM), (ROWS, 1)), np.ones((ROWS, 1))
    updates = [
        lambda state, xs: pj.batch_update(state, pj.Sparse(indices, xs), rewards),
        lambda state, xs: pj.bilinear.update(state, xs, ones, rewards),
        lambda state, xs: scan_rows(state, xs, rewards),
    ]

    def truth(xs):
        return dense_moments(xs, rewards, ones[:, 0], 0.7, queries).sum()

    def total(update, xs):
        return pj.ucb_scores(update(make(name), xs), queries).sum()

    both = jnp.array([xs, 2 * xs])
    for own in (partial(total, update) for update in updates):
        expected = jax.vmap(jax.grad(truth))(both)
        assert_close(jax.vmap(jax.grad(own))(both), expected, 1e-3)
        assert_close(
            jax.grad(lambda both, own=own: jax.vmap(own)(both).sum())(both), expected, 1e-3
        )


CHANGES = {
    "batch": pj.batch_update,
    "rows": scan_rows,
    "clicks": lambda state, xs, rewards: pj.logistic.batch_update(state, xs, rewards > 0),
    "stack": lambda state, xs, rewards: pj.arms.take(
        pj.arms.update(pj.arms.init(state, 2), np.arange(ROWS) % 2, xs, rewards), 0
    ),
    "forget": lambda state, *_: pj.forget(state, 0.5),
    "merge": lambda state, *_: pj.merge(state, state),
}


@pytest.mark.parametrize(
    ("name", "change", "argument"),
    [
        *(("psi", "batch", argument) for argument in range(3)),
        *(("psi-calibrated", change, 2) for change in CHANGES),
        *((name, "rows", 0) for name in ("psi-adaptive", "paper", "cbscfd")),
        *((name, "batch", 1) for name in ("psi-dense", "paper", "rank-zero", "cbrap")),
    ],
)
def test_other_gradients_are_refused_with_advice(name, change, argument):
    (xs, rewards, _, ridge), queries = problem()

    def total(xs, rewards, ridge):
        return pj.ucb_scores(CHANGES[change](make(name, ridge), xs, rewards), queries).sum()

    with pytest.raises(ValueError, match=r"psijax\.posterior\.fit"):
        jax.grad(total, argument)(xs, rewards, ridge)


def test_the_advice_to_stop_gradients_works():
    (xs, rewards, _, _), queries = problem()

    def total(scale, stop):
        state = pj.batch_update(make("psi"), stop(scale * xs), rewards)
        return pj.predict(state, scale * queries)[0].sum()

    # Means are linear in the query.
    assert_close(jax.grad(total)(1.0, jax.lax.stop_gradient), total(1.0, np.asarray), 1e-5)


@pytest.mark.parametrize("name", ["paper", "psi-dense"])
def test_single_rows_of_some_variants_have_a_gradient_in_the_rewards(name):
    (xs, rewards, _, _), queries = problem(rank=RANK)
    found = jax.grad(lambda own: pj.predict(scan_rows(make(name), xs, own), queries[0])[0])(rewards)
    assert_close(found, xs @ np.linalg.solve(xs.T @ xs + 0.7 * np.eye(DIM), queries[0]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psi", "psi-calibrated"])
def test_forward_mode_passes_through_a_vmapped_update(x64, name):
    (xs, rewards, _, _), queries = problem()

    @jax.vmap
    def scores(ridge):
        return pj.ucb_scores(scan_rows(make(name, ridge, jnp.float64), xs, rewards), queries)

    ridges = jnp.array([0.7, 2.0])
    change = (scores(ridges + 1e-6) - scores(ridges - 1e-6)) / 2e-6
    assert_close(jax.jvp(scores, (ridges,), (jnp.ones(2),))[1], change, 1e-5)


def one_hot(columns):
    return np.eye(DIM)[np.resize(columns, ROWS)]


@pytest.mark.slow_but_first
@pytest.mark.parametrize("update", [scan_rows, pj.batch_update])
@for_each(ALGORITHMS)
def test_the_derivative_in_the_ridge_survives_one_hot_rows_and_zeros(x64, name, update):
    (dense, rewards, _, _), queries = problem()
    dense[0] = 0
    cases = [one_hot([0, 3, 3, 5]), dense]
    # A tie between a direction that is kept and one that is cut has no derivative, unless the cut
    # loses nothing.
    if name not in EXACT_AT_LOW_RANK or name.startswith(("psi-a", "psi-c", "psi-d", "lin", "sher")):
        cases.append(one_hot(range(DIM)))

    @jax.jit
    def both(ridge, xs):
        def scores(ridge):
            return pj.ucb_scores(update(make(name, ridge, jnp.float64), xs, rewards), queries)

        return jax.jvp(scores, (ridge,), (1.0,))

    for xs in cases:
        change = (both(0.7 + 1e-5, xs)[0] - both(0.7 - 1e-5, xs)[0]) / 2e-5
        assert np.isfinite(change).all()
        assert_close(both(0.7, xs)[1], change, 1e-5)
