"""PSI-LinUCB against dense transcriptions of the paper and of the stable variant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DIM, RANK, assert_close, dense_inverse, one_by_one, ridge_regression, sample

import psijax as pj
from experiments.benchmark.numpy_psi import NumpyPSI
from psijax import linalg
from psijax.psi import integrator

variants = pytest.mark.parametrize("variant", ["stable", "adaptive", "paper"])


def printed_psi_step(u, v, delta):
    u1, s1 = np.linalg.qr(u + delta @ v)
    s0 = s1 - u1.T @ delta @ v
    v1, s1t = np.linalg.qr(v @ s0.T + delta.T @ u1)
    return u1 @ s1t.T, v1


@given(seed=st.integers(0, 2**31), spread=st.sampled_from([0, 3, 6]))
def test_psi_step_is_the_printed_algorithm(x64, seed, spread):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(DIM, RANK)) * np.logspace(0, -spread, RANK) @ rng.normal(size=(RANK, RANK))
    v = np.linalg.qr(rng.normal(size=(DIM, RANK)))[0]
    delta_u, delta_v = rng.normal(size=(2, DIM, 3)) * 10 ** (-spread / 2)
    expected = printed_psi_step(u, v, delta_u @ delta_v.T)
    by_gram = jax.jit(integrator.advance)(u.T, v.T, delta_u.T, delta_v.T)
    for new_u, new_v in (pj.psi_step(u, v, delta_u, delta_v), [part.T for part in by_gram]):
        assert_close(new_u @ new_v.T, expected[0] @ expected[1].T, 1e-9)
        assert_close(new_v.T @ new_v, np.eye(RANK), 1e-12)


def test_paper_variant_is_the_printed_algorithm_under_truncation(x64):
    xs, rewards, queries = sample(0, 43)
    ridge, eye = 0.7, np.eye(DIM)
    d, v, kept, count = np.zeros((DIM, DIM)), None, None, 0
    for x in xs:
        z = (eye - d) @ x / np.sqrt(ridge)
        alpha = (np.sqrt(1 + z @ z) - 1) / (z @ z)
        d = d + alpha / (1 + alpha * (z @ z)) * np.outer(z, z) @ (eye - d)
        count += 1
        if count == 2 * RANK:
            if v is None:
                left, values, right = np.linalg.svd(d)
                u, v = left[:, :RANK] * values[:RANK], right[:RANK].T
            else:
                u, v = printed_psi_step(u, v, d - kept)
            d = kept = u @ v.T
            count = RANK
    inverse = (eye - d).T @ (eye - d) / ridge
    mean = queries @ inverse @ xs.T @ rewards
    width = np.sqrt(np.sum(queries @ inverse * queries, axis=1))

    state = one_by_one(pj.init(DIM, RANK, ridge, "paper", dtype=jnp.float64), xs, rewards)
    assert_close(pj.predict(state, queries), (mean, width), 1e-9)
    yardstick = NumpyPSI(DIM, RANK, ridge, np.float64)
    for x, reward in zip(xs, rewards, strict=True):
        yardstick.update(x, reward)
    assert_close(yardstick.scores(queries, 0.3), mean + 0.3 * width, 1e-9)


@pytest.mark.as_users
def test_stable_variant_is_its_documented_formulas_under_truncation(x64):
    xs, rewards, queries = sample(1, 43)
    floor, eye = 0.7, np.eye(DIM)
    inverse, theta, kept, pending = eye / floor, np.zeros(DIM), None, []
    for x, reward in zip(xs, rewards, strict=True):
        gain = inverse @ x / (1 + x @ inverse @ x)
        theta, inverse = theta + gain * (reward - x @ theta), inverse - np.outer(gain, x @ inverse)
        pending.append(x)
        if len(pending) == (2 * RANK if kept is None else RANK):
            correction = eye - floor * inverse
            if kept is None:
                kept = np.linalg.eigh(correction)[1][:, -RANK:]
            else:
                kept = np.linalg.qr(correction @ kept)[0]
            rest = np.linalg.svd(kept)[0][:, RANK:]
            floor = np.trace(np.linalg.inv(rest.T @ inverse @ rest)) / (DIM - RANK)
            inverse = kept @ (kept.T @ inverse @ kept) @ kept.T + rest @ rest.T / floor
            pending = []
    state = one_by_one(pj.init(DIM, RANK, 0.7, dtype=jnp.float64), xs, rewards)
    assert floor > 2
    assert_close(dense_inverse(state), inverse, 1e-9)
    assert_close(pj.predict(state, queries)[0], queries @ theta, 1e-9)


@pytest.mark.slow_but_first
@variants
@pytest.mark.parametrize(("rank", "buffer"), [(1, 1), (3, 1), (3, 7), (DIM, None)])
def test_any_buffer_and_any_batch_length_is_exact(x64, variant, rank, buffer):
    xs, rewards, queries = sample(2, 31, rank)
    state = pj.init(DIM, rank, 0.3, variant, buffer, jnp.float64)
    for low, high in ((0, 0), (0, 1), (1, 30)):
        state = pj.batch_update(state, xs[low:high], rewards[low:high])
    state = pj.rank1_update(state, xs[30], rewards[30])
    assert_close(pj.predict(state, queries), ridge_regression(xs, rewards, queries, 0.3), 1e-8)


@pytest.mark.slow_but_first
@variants
@pytest.mark.parametrize("buffer", [None, 0])
def test_dropping_no_batch_at_sizes_that_take_the_blocked_paths(x64, variant, buffer):
    xs, rewards, queries = sample(3, 150, rank=35, dim=90)
    state = pj.batch_update(pj.init(90, 35, 2.0, variant, buffer, jnp.float64), xs, rewards)
    assert_close(pj.predict(state, queries), ridge_regression(xs, rewards, queries, 2.0), 1e-8)


@variants
@pytest.mark.parametrize(("dim", "rank", "buffer"), [(784, 32, 32), (512, 16, 0), (3072, 10, 3)])
def test_memory_is_linear_in_dim(variant, dim, rank, buffer):
    rows = rank + buffer
    assert pj.init(dim, rank, 1.0, variant, buffer).nbytes / 4 <= dim * (2 * rows + 2) + 4 * rows**2


def test_rank_above_dim_means_dim():
    assert pj.init(3, 50).rank == 3


def test_stable_theta_stays_near_the_truth_where_the_printed_one_diverges():
    rng = np.random.default_rng(4)
    xs, theta = rng.normal(size=(3000, 40)), rng.normal(size=40)
    errors = {}
    for variant in ("stable", "paper"):
        state = pj.batch_update(pj.init(40, RANK, 0.1, variant), xs, xs @ theta)
        errors[variant] = np.linalg.norm(pj.predict(state, np.eye(40))[0] - theta)
    assert errors["stable"] < 0.05 * np.linalg.norm(theta)
    assert errors["paper"] > 10 * np.linalg.norm(theta)


@pytest.mark.parametrize("size", [1, 31, 32, 45, 128, 130])
def test_triangles_of_all_sizes_are_inverted(x64, size):
    rows = np.random.default_rng(size).normal(size=(size, 2 * size))
    lower = np.linalg.cholesky(rows @ rows.T)
    assert_close(jax.jit(linalg.invert_lower)(lower), np.linalg.inv(lower), 1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (3, 5), (4, 4)])
def test_the_diagonal_of_any_matrix(shape):
    matrix = jnp.arange(np.prod(shape)).reshape(shape)
    np.testing.assert_array_equal(linalg.diagonal_of(matrix), np.diagonal(matrix))
