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
    RANK,
    assert_close,
    for_each,
    make,
    ridge_regression,
    sample,
)

import psijax as pj
from psijax.arms import full_scan

ARMS, ROWS = 13, 61


def mixed_log(seed, rank=DIM):
    xs, rewards, queries = sample(seed, ROWS, rank)
    shares = np.array([30, 0, 1, 8, 0, 2, 1, 0, 0, 3, 1, 0, 9])
    return (
        np.random.default_rng(seed).choice(ARMS, ROWS, p=shares / shares.sum()),
        xs,
        rewards,
        queries,
    )


@pytest.mark.slow_but_first
@for_each(ALGORITHMS)
def test_each_arm_gets_the_batch_update_of_its_own_rows(name):
    ids, xs, rewards, queries = mixed_log(0)
    weights = np.resize([1, 0.5, 0, 2], ROWS)
    fresh = pj.arms.init(make(name), ARMS)
    states = pj.arms.update(fresh, ids, xs, rewards, weights)
    chex.assert_trees_all_equal_shapes_and_dtypes(states, fresh)
    scores = pj.arms.ucb_scores(states, queries, 0.4)
    for arm in range(ARMS):
        alone = pj.batch_update(make(name), xs, rewards, weights * (ids == arm))
        assert_close(scores[:, arm], pj.ucb_scores(alone, queries, 0.4), 2e-3)


@pytest.mark.as_users
@given(seed=st.integers(0, 2**31))
@for_each(["psi-unbuffered", "paper"])
def test_a_stack_equals_ridge_regression_arm_by_arm(x64, name, seed):
    ids, xs, rewards, _ = mixed_log(seed, RANK)
    queries = np.random.default_rng(seed).normal(size=(3, ARMS, DIM))
    states = pj.arms.update(pj.arms.init(make(name, dtype=jnp.float64), ARMS), ids, xs, rewards)
    scores = pj.arms.ucb_scores(states, queries, -0.4)
    for arm in range(ARMS):
        mean, width = ridge_regression(xs[ids == arm], rewards[ids == arm], queries[:, arm], 0.7)
        assert_close(scores[:, arm], mean - 0.4 * width, 1e-8)


@pytest.mark.slow
@pytest.mark.as_users
def test_twelve_rows_in_any_grouping_under_scan():
    xs, rewards, queries = sample(1, 12, rank=5, dim=5)
    ids = np.array([0, 2, 2, 0, 0, 2, 0, 0, 0, 2, 0, 0])
    expected = np.transpose(
        [np.add(*ridge_regression(xs[ids == a], rewards[ids == a], queries, 1.0)) for a in range(3)]
    )
    for groups in (1, 3, 12):
        log = [part.reshape(groups, -1, *part.shape[1:]) for part in (ids, xs, rewards)]
        states, _ = jax.lax.scan(
            lambda states, part: (pj.arms.update(states, *part), None),
            pj.arms.init(pj.init(5, 5), 3),
            log,
        )
        assert_close(pj.arms.ucb_scores(states, queries), expected, 1e-4)


def test_arms_with_no_one_and_two_rows():
    xs, rewards, queries = sample(2, 7, rank=5, dim=5)
    ids = np.array([1, 2, 2, 1, 1, 1, 1])
    weights = np.array([1, 1, 1, 0, 0, 0, 0])
    states = pj.arms.update(pj.arms.init(pj.init(5, 2), 3), ids, xs, rewards, weights)
    for arm in range(3):
        expected = ridge_regression(xs, rewards, queries, 1.0, weights * (ids == arm))
        assert_close(pj.predict(pj.arms.take(states, arm), queries), expected, 1e-5)


@pytest.mark.parametrize("update", [pj.arms.update, jax.jit(pj.arms.update)])
def test_unknown_arms_and_bad_rows_are_skipped_and_counted(update):
    fresh = pj.arms.init(pj.baselines.diagonal(2), 3)
    ids, xs = np.array([-1, 3, 1, 2, 9], np.int32), np.ones((5, 2))
    xs[3, 0] = np.nan
    whole = update(fresh, ids, xs, np.ones(5), np.array([1, 1, 1, 1, 0.0]))
    single = fresh
    for row in range(5):
        single = update(single, ids[row, None], xs[row, None], np.ones(1), np.array([row < 4]))
    for states in (whole, single):
        assert states.skipped.tolist() == [2, 0, 1]
        assert_close(pj.arms.ucb_scores(states, [[1, 0]], 0), [[0, 0.5, 0]], 1e-6)


def test_ids_beyond_32_bits_do_not_wrap():
    states = pj.arms.update(pj.arms.init(pj.baselines.diagonal(2), 3), [2**32 + 1], [[1, 1]], [1])
    assert states.skipped.tolist() == [1, 0, 0]


def test_logs_of_many_lengths_share_a_few_compilations(compilations):
    states = pj.arms.init(pj.baselines.diagonal(6), 7)
    compilations.clear()
    for rows in range(0, 4000, 37):
        states = pj.arms.update(states, np.arange(rows) % 7, np.ones((rows, 6)), np.ones(rows))
    assert 1 <= len(compilations) <= 4


@pytest.mark.slow_but_first
@pytest.mark.parametrize("rows", [1, 5])
@for_each(["psi", "psi-unbuffered", "paper", "cbscfd", "linucb", "cbrap", "diagonal"])
def test_a_donated_stack_is_updated_without_a_copy(name, rows):
    states = jax.eval_shape(lambda: pj.arms.init(make(name), 100_000))
    log = jnp.zeros(rows, jnp.int32), jnp.ones((rows, DIM)), jnp.ones(rows)
    compiled = jax.jit(pj.arms.update, donate_argnums=0).lower(states, *log).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100_000
    assert not [
        line for line in compiled.as_text().splitlines() if "[100000" in line and " copy(" in line
    ]


@pytest.mark.slow_but_first
@pytest.mark.parametrize("mask_shape", [None, (ARMS,), (6, ARMS)])
def test_top_k_over_chunks_equals_sorting_all_scores(monkeypatch, mask_shape):
    monkeypatch.setattr(full_scan, "CHUNK_FLOATS", 600)
    ids, xs, rewards, queries = mixed_log(3)
    states = pj.arms.update(pj.arms.init(make("psi"), ARMS), ids, xs, rewards)
    assert 1 < full_scan.chunk_size(states, queries) < ARMS / 2
    mask = None if mask_shape is None else np.random.default_rng(0).random(mask_shape) < 0.6
    scores = np.asarray(jax.vmap(pj.ucb_scores, (0, None), 1)(states, queries))
    for k in (3, 15):
        values, arms = pj.arms.top_k(states, queries, k, mask=mask)
        np.testing.assert_array_equal(arms, pj.top_k(scores, k, mask)[1])
        assert_close(values, pj.top_k(scores, k, mask)[0], 1e-4)


def test_top_k_never_holds_all_scores():
    states = jax.eval_shape(lambda: pj.arms.init(make("psi"), 1_000_000))
    compiled = (
        jax.jit(pj.arms.top_k, static_argnums=2).lower(states, jnp.ones((500, DIM)), 10).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 500 * 1_000_000 / 50


def test_adding_and_dropping_arms():
    xs, rewards, queries = sample(4, 7)
    state = make("psi", ridge=4.0)
    states = pj.arms.update(pj.arms.init(state, 3), np.arange(7) % 3, xs, rewards)
    before = pj.arms.ucb_scores(states, queries, 0.3)
    grown = pj.arms.add(states, state, 1)
    assert_close(pj.arms.ucb_scores(grown, queries, 0.3)[:, :3], before, 1e-6)
    after = pj.arms.ucb_scores(pj.arms.take(grown, [0, 2, 3]), queries, 0.3)
    assert_close(after[:, :2], before[:, ::2], 1e-6)
    assert_close(after[:, 2], 0.3 * np.linalg.norm(queries, axis=1) / 2, 1e-6)


def test_a_traced_id_outside_the_stack_gives_an_arm_that_is_never_chosen():
    states = jax.jit(pj.arms.take)(pj.arms.init(make("psi"), 3), jnp.array([-1, 2, 3]))
    assert pj.arms.top_k(states, np.ones((1, DIM)), 3)[1].tolist() == [[1, -1, -1]]


def test_a_stack_of_cbrap_holds_its_projection_once():
    state = make("cbrap", dim=5000)
    assert pj.arms.add(pj.arms.init(state, 50), state, 2).nbytes < 1.1 * state.nbytes


def test_thompson_draws_are_independent_between_arms():
    ids, xs, rewards, queries = mixed_log(5)
    states = pj.arms.update(pj.arms.init(make("psi"), ARMS), ids, xs, rewards)
    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = np.asarray(
        jax.vmap(lambda key: pj.arms.thompson_scores(key, states, queries[:1])[0])(keys)
    )
    mean, width = np.asarray(jax.vmap(pj.predict, (0, None))(states, queries[0]))
    assert_close(((draws - mean) / width).mean(axis=0), 0, 0.04)
    assert_close(np.cov(((draws - mean) / width).T), np.eye(ARMS), 0.04)


def test_stack_scores_are_differentiable():
    states = pj.arms.init(make("psi", ridge=4.0), 3)
    gradient = jax.grad(lambda xs: pj.arms.ucb_scores(states, xs).sum())(
        jnp.eye(2, DIM).at[1].set(0)
    )
    assert_close(gradient, 1.5 * np.outer([1, 0], np.eye(DIM)[0]), 1e-6)


STACK = pj.arms.init(pj.init(5, 2), 3)
CBRAPS = [pj.baselines.cbrap(jax.random.key(seed), 5, 2) for seed in (0, 1)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.arms.init(pj.init(5, 2), 0), "num_arms"),
        (lambda: pj.arms.init(STACK, 2), "one model"),
        (lambda: pj.arms.update(pj.init(5, 2), [0], np.ones((1, 5)), [1]), "stack"),
        (lambda: pj.arms.update(STACK, [0.5], np.ones((1, 5)), [1]), "arm_ids must be integers"),
        (lambda: pj.arms.update(STACK, [0, 1], np.ones((1, 5)), [1]), "arm_ids"),
        (lambda: pj.arms.update(STACK, [0], np.ones((1, 4)), [1]), "xs"),
        (lambda: pj.arms.ucb_scores(STACK, np.ones((2, 4, 5))), r"\(n, 3, 5\)"),
        (lambda: pj.arms.top_k(STACK, np.ones((2, 5)), 1, mask=[True]), "mask"),
        (lambda: pj.arms.take(STACK, [0, 3]), r"0\.\.2, got 3"),
        (lambda: pj.arms.add(STACK, pj.init(5, 3), 1), "like the arms"),
        (lambda: pj.arms.add(pj.arms.init(CBRAPS[0], 2), CBRAPS[1], 1), "same projection"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("chunk", [2**20, 200])
def test_predict_gives_each_arm_s_mean_and_width(monkeypatch, chunk):
    monkeypatch.setattr(full_scan, "CHUNK_FLOATS", chunk)
    jax.clear_caches()
    (xs, rewards, queries), owners = sample(0, 40, RANK), np.arange(40) % 5
    states = pj.arms.update(pj.arms.init(make("psi-calibrated"), 5), owners, xs, rewards)
    expected = np.stack(
        [ridge_regression(xs, rewards, queries, 0.7, owners == a) for a in range(5)], -1
    )
    sparse = pj.Sparse(np.tile(np.arange(DIM), (len(queries), 1)), queries)
    for form in (queries, np.repeat(queries[:, None], 5, axis=1), sparse):
        assert_close(pj.arms.predict(states, form), expected, 1e-3)
