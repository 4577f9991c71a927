"""Everything works under the settings that a caller can give JAX: a mesh, no jit, no transfers."""

import copy
import doctest

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from public_names import PUBLIC
from shop import ARMS, SAMPLE, logged, serve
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
from psijax.agent import Agent

XS, REWARDS, QUERIES = (np.float32(part) for part in sample(0, 12, rank=3))

recent = pytest.mark.skipif(not hasattr(jax, "set_mesh"), reason="older versions of JAX cannot")


def mesh(devices=1):
    own = jax.devices()[:devices]
    return jax.set_mesh(jax.make_mesh((devices,), ("arms",), (AxisType.Explicit,), devices=own))


@pytest.mark.slow
@recent
@pytest.mark.filterwarnings("ignore:.*users to score")
@pytest.mark.parametrize("module", PUBLIC)
def test_the_example_of_every_public_name_runs_under_a_mesh(module):
    imported, runner = __import__(module, fromlist=["_"]), doctest.DocTestRunner()
    values = (getattr(imported, name) for name in PUBLIC[module].split())
    for value in filter(callable, values):
        for example in doctest.DocTestFinder().find(value, globs={}):
            with mesh():
                runner.run(example)
    assert runner.failures == 0 < runner.tries


@pytest.mark.slow_but_first
@recent
@for_each(ALGORITHMS)
def test_every_algorithm_is_traced_under_a_mesh_that_it_was_made_without(name):
    def use(state):
        state = pj.batch_update(pj.rank1_update(state, XS[0], 1.0), XS, REWARDS)
        states = pj.arms.update(pj.arms.init(state, 3), np.arange(12) % 3, XS, REWARDS)
        return pj.arms.top_k(states, QUERIES, 2)[0]

    state = make(name)
    with mesh(2):
        assert jax.eval_shape(use, state).shape == (len(QUERIES), 2)


@pytest.mark.slow
@recent
def test_an_agent_goes_in_and_out_of_a_mesh(tmp_path):
    def run(setting):
        with setting():
            agent = Agent(ARMS, SAMPLE)
            agent.learn_log(logged(50))
        decisions = serve(agent, 5)
        agent.save(tmp_path / "agent")
        with setting():
            decisions += serve(agent := Agent.load(tmp_path / "agent"), 5)
        return decisions + serve(agent, 5)

    assert run(lambda: mesh(2)) == run(lambda: jax.disable_jit(False))


@pytest.mark.slow
def test_it_works_with_jit_disabled():
    agent = Agent(ARMS)
    agent.learn_log({"arm": ARMS, "reward": [0, 1, 0]})
    with jax.disable_jit():
        assert pj.offpolicy.ips([1, 0], [0.5, 0.5], [1, 1]).value == 1
        assert pj.offpolicy.snips([1, 0], [0.5, 0.5], [1, 1], clip=5.0).value == 0.5
        twin = copy.copy(agent)
    for _ in range(3):
        agent.learn({}, agent.choose({}).arm, -1)
    assert twin.probabilities({}).argmax() == 1


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_device_arrays_stay_on_their_device(sparse):
    state, ids = make("psi"), jnp.ones(12, jnp.uint8)
    states = pj.arms.init(state, 2)
    xs, rewards, queries, half = jax.device_put((XS, REWARDS, QUERIES, np.float32(0.5)))
    xs = pj.Sparse(jnp.tile(jnp.arange(DIM), (12, 1)), xs) if sparse else xs
    with jax.transfer_guard("disallow_explicit"):
        state = pj.forget(pj.batch_update(state, xs, rewards), half)
        states = pj.forget(pj.arms.update(states, ids, xs, rewards), half)
    with jax.transfer_guard("disallow"):
        scores = pj.ucb_scores(pj.forget(state, 1), queries), pj.arms.ucb_scores(states, queries)
    truth = sum(ridge_regression(XS, REWARDS, QUERIES, 0.7, np.full(12, 0.5)))
    assert_close([scores[0], scores[1][:, 1]], [truth, truth], 1e-3)


@pytest.mark.slow
def test_a_plain_call_leaves_no_trace_in_a_program_for_a_gpu():
    states = pj.arms.init(make("psi", dim=2000), 3)
    xs = pj.Sparse(jnp.ones((1, 3), jnp.int32), jnp.ones((1, 3)))

    def loops():
        exported = jax.export.export(jax.jit(pj.arms.ucb_scores), platforms=["cuda"])(states, xs)
        return exported.mlir_module().count("stablehlo.while")

    fresh = loops()
    jax.clear_caches()
    pj.arms.ucb_scores(states, xs)
    assert loops() == fresh
