"""Programs for GPU and TPU are lowered here, and their forms are run on the CPU."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DIM, assert_close, lowered_products, make

import psijax as pj
from psijax._xla import batched_factors

XS, KEY = jnp.ones((7, DIM)), jax.random.key(0)


def rollout(state, alpha):
    return pj.envs.rollout(KEY, state, pj.envs.linear(KEY, DIM), 50, alpha)


def stack(state):
    states = pj.arms.update(pj.arms.init(state, 3), jnp.arange(7), XS, XS[:, 0])
    return pj.arms.top_k(states, XS, 2)


FUNCTIONS = {
    "rank1_update": lambda state: pj.rank1_update(state, XS[0], 1.0),
    "batch_update": lambda state: pj.batch_update(state, XS, XS[:, 0]),
    "psi_step": lambda state: pj.psi_step(*[XS.T * state.ridge] * 4),
    "ucb_scores": lambda state: pj.ucb_scores(state, XS),
    "rollout": lambda state: rollout(state, 1.0),
    "vmapped rollout": lambda state: jax.vmap(rollout, (None, 0))(state, jnp.ones(2)),
    "stack": stack,
    "pruned request": lambda state: pj.arms.top_k(pj.arms.init(state, 600), XS[:1], 2),
    "pruned batch": lambda state: pj.arms.top_k(pj.arms.init(state, 600), XS, 2),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["psi", "psi-adaptive", "psi-calibrated", "paper"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_lowers_without_callbacks_and_at_highest_precision(function, name, platform):
    assert lowered_products(FUNCTIONS[function], make(name), platform)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "name", ["psi", "psi-adaptive", "psi-calibrated", "rank-zero", "linucb", "sherman-morrison"]
)
def test_sparse_rows_and_forgetting_lower_too(name, platform):
    xs = pj.Sparse(jnp.ones((7, 3), jnp.int32), XS[:, :3])

    def run(state):
        state = pj.batch_update(pj.rank1_update(state, xs[0], 1.0), xs, XS[:, 0])
        states = pj.arms.update(pj.arms.init(pj.forget(state, 0.5), 3), jnp.arange(7), xs, XS[:, 0])
        return pj.ucb_scores(state, xs), pj.arms.top_k(pj.forget(states, 0.5), xs, 2)

    assert lowered_products(run, make(name, dim=60), platform)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["psi", "psi-adaptive", "psi-calibrated", "paper"])
def test_bilinear_and_logistic_models_and_merging_lower_too(name, platform):
    xs, zs = XS[:, :3], jnp.ones((5000, 4))

    def run(state):
        state = pj.bilinear.update(state, xs, zs[:7], XS[:, 0])
        state = pj.logistic.batch_update(state, jnp.ones((70, 12)), jnp.ones(70))
        state = state if name == "paper" else pj.merge(state, state)
        scores = pj.bilinear.thompson_scores(KEY, state, xs, zs)
        played = pj.envs.rollout(KEY, state, pj.envs.catalogue(xs, zs, scores), 5)
        catalogues = zs, pj.bilinear.index(zs)
        best = [pj.bilinear.top_k(state, xs[:n], arms, 2) for n in (1, 7) for arms in catalogues]
        return played, best, pj.explore.sample_slate(KEY, scores, 3)

    assert lowered_products(run, make(name, dim=12), platform)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["psi-calibrated", "linucb"])
def test_the_posterior_and_gradients_lower_too(name, platform):
    def loss(xs, blank):
        state = pj.posterior.fit(blank, xs, xs[:, 0])
        state = pj.batch_update(state, xs, xs[:, 1]) if name == "linucb" else state
        return pj.ucb_scores(state, xs).sum()

    def run(blank):
        state = pj.posterior.extend(pj.posterior.rescale(blank, XS[0]), 2)
        solved = pj.posterior.solve(state, pj.posterior.sample(KEY, state, 2))
        return solved, pj.posterior.variances(state), jax.grad(loss)(XS, blank)

    assert lowered_products(run, make(name), platform)


def count_tests(function, state, platform):
    """Count the loops and branches that wait on data, each of which is a trip to a GPU's host."""
    program = jax.export.export(jax.jit(function), platforms=[platform])(state).mlir_module()
    counted = re.findall(r"cond \{\s*\S+ = stablehlo.compare +LT, %iterArg\S*, %(?!iter)", program)
    # The choice of a platform's form is a branch on a constant.
    branches = len(re.findall(r"\}, \{", program)) - program.count('"stablehlo.case"(%c')
    return program.count("stablehlo.while") - len(counted) + branches


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("function", "name", "on_cpu", "on_gpu"),
    [
        ("ucb_scores", "psi", 1, 0),
        # Whether to compress and, only then, whether by an SVD.
        ("rank1_update", "psi", 2, 2),
        # The adaptive variant also asks whether its basis needs a QR.
        ("rank1_update", "psi-adaptive", 3, 3),
        ("rank1_update", "psi-calibrated", 3, 3),
        ("rollout", "psi", 4, 2),
        ("rollout", "rank-zero", 1, 0),
        ("rollout", "diagonal", 1, 0),
        ("batch_update", "psi", 5, 3),
    ],
)
def test_a_gpu_tests_fewer_conditions(function, name, on_cpu, on_gpu):
    assert count_tests(FUNCTIONS[function], make(name), "cpu") == on_cpu
    assert count_tests(FUNCTIONS[function], make(name), "cuda") == on_gpu


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_trains_arms_side_by_side(platform):
    def update(state):
        return pj.arms.update(pj.arms.init(state, 5), jnp.arange(7), XS, XS[:, 0])

    def has_waves(platform):
        program = jax.export.export(jax.jit(update), platforms=[platform])(
            make("psi")
        ).mlir_module()
        return bool(re.search(rf"dot_general.*batching_dims.*<5x8x{DIM}xf32>", program))

    assert has_waves(platform)
    assert not has_waves("cpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["psi", "psi-adaptive", "psi-calibrated", "rank-zero", "paper", "sherman-morrison"]
)
def test_the_forms_for_accelerators_give_the_same_results(request, name):
    def run(state):
        played, record = rollout(state, 0.3)
        learnt = pj.batch_update(pj.batch_update(played, XS, XS[:, 0], jnp.zeros(7)), XS, XS[:, 0])
        return (
            record.choice,
            pj.ucb_scores(learnt, XS),
            pj.arms.ucb_scores(pj.arms.init(learnt, 3), XS),
        )

    expected = jax.jit(run)(make(name))
    request.getfixturevalue("accelerator_forms")
    for found, each in zip(jax.jit(run)(make(name)), expected, strict=True):
        assert_close(found, each, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stable", "adaptive", "calibrated", "paper"])
def test_no_factorisation_of_a_stack_loops_over_its_arms(name):
    def update(state):
        xs = jnp.ones((7, 60))
        states = pj.arms.update(pj.arms.init(state, 300), jnp.arange(7), xs, xs[:, 0])
        return states if name == "paper" else pj.merge(states, states)

    exported = jax.export.export(jax.jit(update), platforms=["cuda"])(pj.init(60, 17, variant=name))
    calls = re.findall(
        r"@cusolver_(\w+)_ffi.* : \(tensor<[\dx]*?(\d+)xf32>", exported.mlir_module()
    )
    assert "geqrf" in dict(calls)
    looped = ["gesvd", "gesvdj"] + ["syevd"] * (jax.__version_info__ < (0, 7, 2))
    assert not [each for each in calls if each[0] in looped and int(each[1]) > 32]
    assert "orgqr" not in dict(calls)


@pytest.mark.slow
def test_a_stack_of_rank_17_learns_the_same_on_an_accelerator(request):
    rng = np.random.default_rng(0)
    xs = np.float32(rng.normal(size=(120, 60)) / np.arange(1, 61))

    def run(state):
        states = pj.arms.update(pj.arms.init(state, 2), np.arange(120) % 2, xs, xs[:, 0])
        return pj.arms.ucb_scores(states, xs[:5])

    expected = jax.jit(run)(pj.init(60, 17))
    request.getfixturevalue("accelerator_forms")
    assert_close(jax.jit(run)(pj.init(60, 17)), expected, 2e-3)


SVD, QR = jax.jit(batched_factors.right_singular), jax.jit(batched_factors.qr, static_argnums=1)
SEEDS, RANKS = st.integers(0, 2**31), st.sampled_from([0, 1, 9, 33])


def matrix(seed, shape, rank, decades=0):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return np.float32(rows * 10 ** rng.uniform(-decades, decades, shape[1]))


@pytest.mark.parametrize("size", [33, 64])
@given(
    seed=SEEDS, rank=RANKS, decades=st.sampled_from([0, 4]), scale=st.sampled_from([1e-25, 1e25])
)
def test_the_batched_svd_is_that_of_float64(accelerator_forms, size, seed, rank, decades, scale):
    square = matrix(seed, (size, size), rank, decades)
    values, vectors = map(np.float64, SVD(square * np.float32(scale)))
    true = np.linalg.svd(np.float64(square), compute_uv=False)
    assert_close(vectors @ vectors.T, np.eye(size), 2e-5)
    for found in (values / scale, np.linalg.norm(square @ vectors.T, axis=0)):
        np.testing.assert_allclose(found, true, rtol=1e-4, atol=3e-6 * true[0])


def test_batched_eigenpairs_are_those_of_float64(accelerator_forms, monkeypatch):
    monkeypatch.setattr(batched_factors, "_BATCHES_EIGH", False)
    half = matrix(0, (34, 34), 9)
    values, vectors = batched_factors.eigenpairs(jnp.asarray(half + half.T))
    assert_close(values, np.linalg.eigvalsh(np.float64(half + half.T)), 1e-3)
    assert_close(
        np.float64(vectors) * np.float64(values) @ np.float64(vectors).T, half + half.T, 2e-3
    )


@pytest.mark.parametrize(
    ("shape", "mode"), [((40, 9), "reduced"), ((18, 9), "complete"), ((5, 9), "reduced")]
)
@given(seed=SEEDS, rank=RANKS)
def test_the_batched_qr_is_one(accelerator_forms, shape, mode, seed, rank):
    tall = matrix(seed, shape, rank)
    basis, triangle = map(np.float64, QR(tall, mode))
    assert basis.shape == np.linalg.qr(tall, mode)[0].shape
    assert_close(basis.T @ basis, np.eye(basis.shape[1]), 1e-5)
    assert_close(basis @ np.triu(triangle), tall, 1e-4)
