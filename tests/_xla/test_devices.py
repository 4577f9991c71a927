"""What happens beside an accelerator, which the first of the CPU's devices stands in for."""

import copy
import gc
import pickle
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shop import ARMS, SAMPLE, logged
from support import run_python

from psijax._inputs import host_arrays
from psijax._runtime import device
from psijax._xla import devices, jit
from psijax.agent import Agent, Tracker
from psijax.agent.agent import core_of


@pytest.fixture
def beside_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "has_only_cpus", lambda: False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def gets_the_cpus_form(x):
    return bool(jit.jit_with_options({})(lambda x: x * 0 + int(jit.tracing_for_cpu()))(x))


def test_the_arrays_device_decides_the_form(beside_a_gpu):
    cpu = jax.devices()[1]
    assert not gets_the_cpus_form(np.float32(1))
    assert not gets_the_cpus_form(jnp.ones(()))
    assert gets_the_cpus_form(jax.device_put(1.0, cpu))
    for default in (cpu, "cpu"):
        with jax.default_device(default):
            assert gets_the_cpus_form(jnp.ones(()))


def test_an_array_on_an_accelerator_outranks_the_default(beside_a_gpu, monkeypatch):
    placed = jax.device_put(1.0, jax.devices()[0])
    assert not host_arrays.stays_on_device(placed)
    on_gpu = SimpleNamespace(device_set=[SimpleNamespace(platform="gpu")])
    monkeypatch.setattr(type(placed), "sharding", on_gpu)
    with jax.default_device("cpu"):
        assert not devices.runs_on_cpu([np.ones(2), placed])
        assert host_arrays.stays_on_device(placed)


def live(folder, has_features):
    """Do all that an agent does."""
    table = [{"id": arm, "length": len(arm) + at} for at, arm in enumerate([*ARMS, "new"])]
    arms = table if has_features else [*ARMS, "new"]
    agent = Agent(arms[:3], SAMPLE, half_life=8, arm_id="id" if has_features else None)
    agent.learn_log(logged(50))
    agent.evaluate(logged(50, seed=2))
    agent.add_arms(arms[3:])
    agent.save(folder / "agent")
    agents = [agent, copy.copy(agent), pickle.loads(pickle.dumps(agent))]
    for each in (agents := [*agents, Agent.load(folder / "agent")]):
        each.learn({}, each.rank({}, 2)[0].arm, 100)
        each.predict({}), each.choose_many(SAMPLE), each.probabilities({})
    with Tracker(folder / "shop.db", agent, wait=0.01) as tracker:
        tracker.choose({}), tracker.choose({})
    return agents


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the estimates rest")
@pytest.mark.parametrize("has_features", [False, True])
def test_an_agent_makes_no_array_on_the_default_device(monkeypatch, tmp_path, has_features):
    home, used = jax.devices()[3], set()
    monkeypatch.setattr(device, "_cpu", lambda: home)
    gc.collect()
    before = jax.live_arrays()
    known = set(map(id, before))

    def look(frame, event, _):
        if event == "return" and frame.f_globals.get("on_its_device") and not jit.is_traced():
            new = [each for each in jax.live_arrays() if id(each) not in known]
            used.update(*(each.devices() for each in new if not each.is_deleted()))

    sys.setprofile(look)
    try:
        live(tmp_path, has_features)
    finally:
        sys.setprofile(None)
    assert used == {home}


def test_an_agent_follows_a_default_that_the_caller_sets(monkeypatch):
    monkeypatch.setattr(device, "_cpu", lambda: jax.devices()[3])
    with jax.default_device(jax.devices()[2]):
        agent = Agent(ARMS)
        agent.choose({})
        assert core_of(agent).runtime._held[0][0].devices() == {jax.devices()[2]}


@pytest.mark.slow
def test_the_agents_commands_open_no_accelerator(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    code = (
        "import atexit, jax, psijax.cli;"
        "atexit.register(lambda: print(jax.config.jax_platforms)); psijax.cli.main()"
    )
    assert run_python("-c", code, "agent", "status", "missing.db").stdout.strip() == "cpu"
