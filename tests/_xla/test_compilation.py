"""What is compiled for a call, and that it still composes with JAX's transformations."""

import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import (
    ALGORITHMS,
    DIM,
    assert_close,
    for_each,
    make,
    ridge_regression,
    sample,
)

import psijax as pj
from psijax._inputs import padding
from psijax._xla import jit
from psijax.storage import named_arrays

XS, REWARDS, QUERIES = (jnp.float32(part) for part in sample(0, 12))

recent = pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="older versions of JAX cannot")


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
def test_batches_of_all_lengths_share_three_compilations(compilations, convert):
    xs, rewards, queries = sample(1, 4096, rank=2, dim=3)
    state = pj.init(3, 2, buffer=0 if convert is np.asarray else 1)
    lengths = [
        0,
        1,
        2,
        3,
        5,
        9,
        33,
        63,
        64,
        65,
        99,
        200,
        511,
        512,
        513,
        999,
        2000,
        3000,
        4095,
        4096,
    ]
    batches = [(convert(xs[:rows]), convert(rewards[:rows])) for rows in lengths]
    compilations.clear()
    states = [pj.batch_update(state, *batch) for batch in batches]
    assert len(compilations) == 3
    for rows, state in zip(lengths, states, strict=True):
        truth = ridge_regression(xs[:rows], rewards[:rows], queries, 1.0)
        assert_close(pj.predict(state, queries), truth, 1e-3)


def test_a_batch_is_not_padded_out_of_memory_or_off_its_device():
    assert [padding.padded_length(65, dim) for dim in (100, 2**20)] == [512, 65]
    device = jax.devices()[2]
    state = pj.batch_update(make("diagonal"), jax.device_put(XS, device), REWARDS)
    assert state.mass.devices() == {device}


def test_an_option_that_xla_does_not_know_is_dropped():
    double = jit.jit_with_options({"xla_no_such_option": 1, **jit.FAST_COMPILE})(lambda x: 2 * x)
    assert [double(3.0), double(4.0), jax.jit(lambda: double(5.0))()] == [6, 8, 10]


def test_only_a_plain_call_leaves_out_the_forms_for_accelerators():
    traced = []

    @jit.jit_with_options({})
    def inner(x):
        return jit.by_platform(lambda: x, lambda: traced.append("accelerator") or x)

    outer = jit.jit_with_options({})(lambda x: inner(x))
    with ThreadPoolExecutor(1) as pool:
        assert [outer(1.0), pool.submit(outer, jnp.ones(())).result()] == [1, 1]
    assert not traced
    jax.jit(inner)(1.0)
    assert traced


@pytest.mark.parametrize("count", [1, 2])
@for_each([name for name in ALGORITHMS if name not in ("dbsl", "cbrap")])
def test_a_request_is_scored_by_flat_products_of_the_whole_stack(name, count):
    states = jax.eval_shape(lambda: pj.arms.init(make(name, dim=40), 70_001))
    program = jax.jit(pj.arms.ucb_scores).lower(states, jnp.ones((count, 40))).as_text()
    flat = [line for line in program.splitlines() if re.search("dot_general(?!.*batching)", line)]
    read = [array for field, array in named_arrays(states).items() if field != "debts"]
    largest = max(read, key=lambda leaf: leaf.size)
    shapes = re.findall(r"<([\dx]+)xf32>", "".join(flat))
    assert sorted(largest.shape) in [sorted(map(int, shape.split("x"))) for shape in shapes]


@pytest.mark.slow_but_first
@for_each(
    [
        "psi",
        "psi-dense",
        "psi-adaptive",
        "psi-calibrated",
        "paper",
        "linucb",
        "sherman-morrison",
        "dbsl",
    ]
)
def test_no_batch_of_factorisations_is_left_to_deadlock_on_a_cpu(name):
    def learn(state):
        state = pj.batch_update(pj.rank1_update(state, XS[0], 1.0), XS, REWARDS)
        return pj.thompson_scores(jax.random.key(0), state, QUERIES)

    states = pj.arms.init(make(name, dim=DIM), 7)
    program = jax.jit(jax.vmap(learn)).lower(states).as_text()
    calls = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf32>", program)
    assert calls
    assert {shape.count("x") for shape in calls} == {1}


def test_only_the_arms_that_know_a_context_well_need_its_residue():
    """In float32, ‖x‖² − ‖Vᵀx‖² would be noise beside these widths."""
    xs, rewards, _ = sample(2, 30, rank=2)
    ids = np.resize([0, 3, 4, 8, 9], 30)
    states = pj.arms.update(pj.arms.init(make("psi"), 10), ids, 300 * xs, rewards)
    widths = pj.arms.ucb_scores(states, xs[:2], 1e6) / 1e6
    for arm in range(10):
        truth = ridge_regression(300 * xs[ids == arm], rewards[ids == arm], xs[:2], 0.7)[1]
        np.testing.assert_allclose(widths[:, arm], truth, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("psi", marks=recent), "paper", "linucb", "cbscfd"])
def test_updates_have_forward_derivatives(x64, name):
    state = pj.batch_update(make(name, dtype=jnp.float64), XS[:2], REWARDS[:2])

    def score(x):
        return pj.ucb_scores(pj.rank1_update(state, x, 1.0), QUERIES[0])

    x, steps = np.float64(XS[2]), 1e-6 * np.eye(DIM)
    assert_close(jax.jacfwd(score)(x), [(score(x + h) - score(x - h)) / 2e-6 for h in steps], 1e-6)


@pytest.mark.slow
def test_updates_run_in_a_vmapped_cond():
    def learn(chosen):
        state = make("psi")
        state = jax.lax.cond(chosen, lambda: pj.batch_update(state, XS, REWARDS), lambda: state)
        return pj.ucb_scores(state, QUERIES)

    assert_close(jax.vmap(learn)(jnp.array([True, False])), [learn(True), learn(False)], 1e-4)


@pytest.mark.slow
@recent
def test_stacks_run_in_the_callers_own_shard_map():
    def local(states):
        states = pj.arms.update(states, jnp.arange(12) % 5, XS, REWARDS)
        return pj.arms.ucb_scores(states, XS), pj.arms.top_k(states, XS, 2, 0.1)[0]

    mesh = jax.make_mesh((2,), ("arms",), axis_types=(AxisType.Auto,))
    run = jax.shard_map(local, mesh=mesh, in_specs=P("arms"), out_specs=P(None, "arms"))
    found = jax.jit(run)(pj.arms.init(make("psi"), 1200))
    for both, one in zip(found, local(pj.arms.init(make("psi"), 600)), strict=True):
        assert_close(both, np.tile(one, 2), 1e-5)


@recent
def test_scores_are_vmapped_over_an_explicitly_sharded_axis():
    states = pj.arms.update(pj.arms.init(make("psi"), 4), np.arange(12) % 4, XS, REWARDS)
    mesh = jax.make_mesh((2,), ("arms",), axis_types=(AxisType.Explicit,))
    score = jax.vmap(lambda state: pj.ucb_scores(state, QUERIES))
    assert_close(score(jax.device_put(states, NamedSharding(mesh, P("arms")))), score(states), 1e-5)
