"""Checking and playing a round with a `psijax.policy`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from psijax import policy
from psijax._inputs.contexts import check as check_contexts
from psijax._inputs.contexts import leading_axes
from psijax._xla.sparse_rows import dense
from psijax.envs.environments import Round
from psijax.envs.rounds import DealtRound, as_round, with_checked_rewards
from psijax.policy.state import Policy, require_policy


def check_round(state: Policy, dealt: Any) -> Round:
    """Return it with a context, and the features of its candidates or None, as its `contexts`."""
    require_policy(state)
    given, plan = (dealt := as_round(dealt)).contexts, state.plan
    if isinstance(given, tuple) and len(given) == 2 and leading_axes(given[1]):
        x, zs = given
        zs = None if not plan.arm_dim or leading_axes(zs) == (plan.arms,) else zs
    else:
        x, zs = (jnp.zeros(0), given) if leading_axes(given) and plan.arm_dim else (given, None)
    x = dense(check_contexts("env's context", x, state.dtype, (plan.dim,)))
    if zs is not None:
        zs = dense(check_contexts("env's features", zs, state.dtype, ("n", plan.arm_dim)))
    count = plan.arms if zs is None else len(zs)
    return with_checked_rewards(dealt._replace(contexts=(x, zs)), state.dtype, (count,))


def play(state: Policy, deal: DealtRound) -> tuple[Policy, Array]:
    """Choose and learn. The round's α multiplies the policy's own."""
    (x, zs), rewards, _, mask = deal.round
    chooser = state._replace(alpha=state.alpha * deal.alpha)
    choice, _ = policy.choose(deal.key, chooser, x, mask, features=zs)
    arm, features = (choice, None) if zs is None else (-1, zs[choice])
    return policy.update(state, x, arm, rewards[choice], choice >= 0, features=features), choice
