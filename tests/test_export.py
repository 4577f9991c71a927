"""Programs for GPU and TPU are lowered here, and never run."""

import re

import jax
import jax.export
import jax.numpy as jnp
import pytest
from support import DIM, make

import psijax as pj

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
}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["psi", "paper"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_lowers_without_callbacks_and_at_highest_precision(function, name, platform):
    exported = jax.export.export(jax.jit(FUNCTIONS[function]), platforms=[platform])(make(name))
    program = exported.mlir_module()
    targets = re.findall(r"custom_call @(\w+)", program)
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
