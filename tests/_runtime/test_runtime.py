"""The tricks that make a round one short call, and the plain programs that do without them."""

import copy
import functools
import re
import signal

import films
import jax
import jax.export
import numpy as np
import pytest
from shop import ARMS, SAMPLE, logged, serve
from support import run_python

from psijax._runtime import programs
from psijax._xla import jit, one_kernel
from psijax._xla.packing import Packing
from psijax.agent import Agent
from psijax.agent.agent import core_of


@pytest.fixture
def fresh_programs(monkeypatch):
    monkeypatch.setattr(programs, "_programs", functools.cache(programs._programs.__wrapped__))


def arguments_of_a_round(agent):
    runtime = core_of(agent).runtime
    call = np.frombuffer(bytes(4) + runtime._no_row + runtime._no_request, np.int32)
    return runtime._programs, (
        runtime._held[0],
        runtime._fixed[0],
        runtime._costs[1],
        call,
        runtime._no_table,
    )


@pytest.mark.slow
def test_without_joined_kernels_it_makes_the_same_decisions(request, monkeypatch):
    def run():
        agent = Agent(ARMS, SAMPLE, half_life=100, gamma=2)
        agent.learn_log(logged(60))
        return [each.arm for each in serve(agent, 40)], agent.predict(SAMPLE[0])["mean"].to_numpy()

    joined = run()
    request.getfixturevalue("fresh_programs")
    monkeypatch.setattr(programs, "FEW_KERNELS", {})
    plain = run()
    assert joined[0] == plain[0]
    np.testing.assert_allclose(joined[1], plain[1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(not one_kernel.FEW_KERNELS, reason="needs JAX 0.10")
def test_a_round_is_a_few_kernels_that_use_all_their_operands():
    """XLA would wake a thread for many kernels, and can abort at an operand that is not used."""
    own, arguments = arguments_of_a_round(Agent(ARMS, SAMPLE))
    text = own.round.plain().lower(*arguments).compile().as_text()
    assert len(re.findall(r" (fusion|call|copy)\(", text[text.index("ENTRY") :])) <= 8
    kernels = re.findall(r"to_apply=(\S+), frontend_attributes={inlineable", text)
    bodies = [
        each for each in text.split("\n\n") if each.split()[:1] in [[name] for name in kernels]
    ]
    operands = [
        (name, body) for body in bodies for name in re.findall(r"(%\S+) = \S+ parameter", body)
    ]
    assert len(operands) > 100
    assert [name for name, body in operands if not re.search(re.escape(name) + "[,)]", body)] == []


@pytest.mark.skipif(not jit.CALLBACKS_ARE_FREE, reason="needs JAX 0.10")
def test_a_round_has_finished_when_its_call_returns():
    """That is so only if JAX runs it on the caller's thread."""
    serve(agent := Agent(ARMS, SAMPLE), 2)
    own, (packed, *others) = arguments_of_a_round(agent)
    for _ in range(20):
        packed, _, answer = own.round(packed, *others)
        assert answer.is_ready()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_an_interrupt_never_loses_the_model():
    code = """
import signal
from psijax.agent import Agent
agent = Agent("a b".split(), [{"x": 1.5}])
for reward in range(3):
    agent.learn({}, agent.choose({}).arm, reward)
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
    agent = Agent(ARMS, SAMPLE)
    agent.learn({}, "film", 0)
    own = core_of(agent).runtime._programs

    def interrupted(*arguments, program=own.round):
        program(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(own, "round", interrupted)
        patch.setattr(own, "warm", set())
        with pytest.raises(KeyboardInterrupt):
            agent.choose({})
    agent.learn({}, "news", -1)
    assert agent.choose({}, ["news", "film"]).arm == "film"


def test_a_log_that_is_interrupted_is_not_learnt(monkeypatch):
    serve(agent := Agent(ARMS, SAMPLE), 9)
    twin, learn_rows = copy.copy(agent), type(core_of(agent)).learn_rows

    def interrupted(*arguments):
        learn_rows(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(type(core_of(agent)), "learn_rows", interrupted)
    with pytest.raises(KeyboardInterrupt):
        agent.learn_log(logged(50))
    assert (agent.rows, serve(agent, 9)) == (9, serve(twin, 9))


@pytest.mark.slow
def test_after_the_warm_up_nothing_compiles(compilations, tmp_path):
    Agent(range(11), SAMPLE, half_life=40).save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    agent.warm_up()
    compilations.clear()
    for step in range(60):
        agent.learn({"age": step}, agent.choose({}, range(5)).arm, step % 2)
    agent.add_arms(list("abcd"))
    agent.remove_arms([0])
    agent.half_life = 99
    agent.save(tmp_path / "agent")
    assert (agent.choose({}).arm in agent.arms, compilations) == (True, [])


@pytest.mark.slow
def test_growing_compiles_while_requests_are_served(compilations, monkeypatch):
    agent, locked = Agent(ARMS), []
    for reward in range(3):
        agent.learn({}, agent.choose({}).arm, reward)
    unpack = Packing.unpack

    def spy(self, packed):
        locked.extend([agent._lock.locked()] * jit.is_traced())
        return unpack(self, packed)

    monkeypatch.setattr(Packing, "unpack", spy)
    agent.add_arms(range(25))
    compilations.clear()
    agent.half_life = 1
    for reward in range(3):
        agent.learn({}, agent.choose({}).arm, reward)
    assert (set(locked), compilations) == ({False}, [])


@pytest.mark.slow
def test_the_round_lowers_for_accelerators():
    own, arguments = arguments_of_a_round(films.cinema(2000))
    exported = jax.export.export(jax.jit(own._round), platforms=["cuda", "tpu"])(*arguments)
    assert not re.search("callback|small_call", exported.mlir_module())
