"""The tricks that make a round one call, and the plain model that does without them."""

import copy
import functools
import signal

import jax
import jax.export
import numpy as np
import pytest
from shop import ARMS, SAMPLE, logged, serve
from support import run_python

import psijax as pj
from psijax._xla import jit
from psijax._xla.packing import Packing
from psijax.agent import Agent
from psijax.agent.agent import parts_of
from psijax.agent.models import fused_round
from psijax.agent.models.per_arm import PerArmModel


def test_the_plain_model_makes_the_same_decisions(monkeypatch):
    def run():
        agent = Agent(ARMS, SAMPLE, half_life=100, gamma=2)
        agent.learn_log(logged(60))
        agent.add_arms(["x"])
        agent.remove_arms(["x"])
        serve(agent, 40)
        before = copy.copy(agent)
        agent.learn({"age": 31}, ARMS[0], 50)
        choices = [before.choose(row, ARMS[1:]).arm for row in SAMPLE[:20].to_dicts()]
        return type(parts_of(agent).learner.model), choices, before.probabilities(SAMPLE)

    fused = run()
    monkeypatch.setattr("psijax.agent.building.FusedModel", PerArmModel)
    plain = run()
    assert (fused[0], plain[0]) == (fused_round.FusedModel, PerArmModel)
    assert fused[1] == plain[1]
    np.testing.assert_allclose(fused[2], plain[2], atol=1e-3)


@pytest.mark.skipif(not jit.CALLBACKS_ARE_FREE, reason="needs JAX 0.10")
def test_a_round_has_finished_when_its_call_returns():
    """That is so only if JAX runs it on the caller's thread."""
    agent = Agent(range(300), SAMPLE)
    model, ready = parts_of(agent).learner.model, []
    for _ in range(20):
        agent.learn({"age": 31}, 0, 1)
        model._flush()
        ready.append(model._held[2].is_ready())
    assert all(ready)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_an_interrupt_never_loses_the_model():
    code = """
import signal
from psijax.agent import Agent
agent = Agent("a b".split(), [{"x": 1.5}])
agent.choose({}), agent.choose({})
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(200):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.002)
        while True:
            agent.learn({}, agent.choose({}).arm, 1)
    except KeyboardInterrupt:
        pass
print(agent.choose({}).arm in agent.arms)
"""
    result = run_python("-c", code)
    assert result.stdout == "True\n", result.stderr


def test_an_interrupt_as_the_first_round_returns_loses_nothing(monkeypatch):
    monkeypatch.setattr(fused_round, "_programs", functools.cache(fused_round.Programs))
    agent = Agent(ARMS)
    agent.learn({}, "film", 1)
    programs = parts_of(agent).learner.model._programs
    step = programs._checked_step

    def interrupted(*arguments):
        step(*arguments)
        raise KeyboardInterrupt

    programs._checked_step = interrupted
    with pytest.raises(KeyboardInterrupt):
        agent.choose({})
    programs._checked_step = step
    agent.learn({}, "news", 0)
    assert agent.choose({}, ["news", "film"]).arm == "film"


def test_after_the_warm_up_nothing_compiles(compilations, tmp_path):
    Agent(range(11), SAMPLE, half_life=40, rank=1).save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    agent.warm_up()
    compilations.clear()
    for step in range(60):
        agent.learn({"age": step}, agent.choose({}, range(5)).arm, step % 2 if step else 1e4)
    agent.add_arms(list("abcd"))
    agent.remove_arms([0])
    agent.half_life = 99
    agent.save(tmp_path / "agent")
    assert (agent.choose({}).arm in agent.arms, compilations) == (True, [])


def test_growing_compiles_while_requests_are_served(compilations, monkeypatch):
    agent, locked = Agent(range(13), rank=1), []
    agent.choose({})
    unpack = Packing.unpack  # which runs whenever one of the programs is traced

    def spy(*arguments):
        locked.append(agent._lock.locked())
        return unpack(*arguments)

    monkeypatch.setattr(Packing, "unpack", spy)
    agent.add_arms(range(13, 29))
    agent.half_life = 1
    compilations.clear()
    agent.learn({}, agent.choose({}).arm, 1)
    assert (set(locked), compilations) == ({False}, [])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_round_lowers_for_accelerators(platform):
    built = fused_round.Programs(4097, 8, 9, 9)
    packed = jax.eval_shape(
        lambda: built.pack(pj.arms.init(pj.init(4097, 8, variant="adaptive"), 9))
    )
    request = jax.ShapeDtypeStruct((7 + 2 * 4097 + 3 * 9 + 9,), np.float32)
    exported = jax.export.export(jax.jit(built._step), platforms=[platform])(packed, request)
    assert "callback" not in exported.mlir_module()
