"""What `psijax.save` and `psijax.load` need to know of a policy."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from psijax._inputs import checks
from psijax.policy.plan import Plan
from psijax.policy.state import Policy, untrained

KIND = "policy"


def describe(state: Policy) -> dict[str, Any]:
    """Return what is needed to know the shape of every array."""
    matches = [[*map(_written, each[:2]), each.tokens] for each in state.plan.matches]
    settings, stack = vars(state.plan) | {"matches": matches}, list(state.rows.shape)
    return {"kind": KIND, "settings": settings, "dtype": str(state.dtype), "stack": stack}


def described(description: Any) -> Policy:
    """Return a policy with the described shapes, as it is saved. It is meant for `eval_shape`."""
    sizes, dtype = dict(description["settings"]), checks.float_dtype(description["dtype"])
    sizes["matches"] = [
        (_read(mine), _read(theirs), tokens) for mine, theirs, tokens in sizes["matches"]
    ]
    plan = Plan(**sizes)
    features, sample = jnp.zeros((plan.arms, plan.arm_dim), dtype), jnp.zeros((1, plan.dim), dtype)
    groups = tuple(jnp.zeros(len(each), jnp.int32) for each in (plan.used, plan.arm_used))
    settings = dict.fromkeys(("alpha", "gamma", "floor", "half_life", "budget"), 1.0)
    return without_index(untrained(plan, dtype, features, sample, groups, settings))


def _written(indices: Sequence[int]) -> Any:
    is_run = isinstance(indices, range)
    return {"start": indices[0], "count": len(indices)} if is_run else list(indices)


def _read(indices: Any) -> Any:
    return (
        range(indices["start"], indices["start"] + indices["count"])
        if isinstance(indices, dict)
        else indices
    )


def without_index(state: Policy) -> Policy:
    """An index depends on the devices, and is quickly made again, so it is not saved."""
    catalogue = state.catalogue
    return state._replace(catalogue=None if catalogue is None else catalogue._replace(codes=None))


def with_index(state: Policy) -> Policy:
    """Undo `without_index`, also for the axes of a user's `vmap`."""
    if state.catalogue is None:
        return state
    if state.rows.ndim:
        return jax.vmap(with_index)(state)
    return state._replace(catalogue=state.catalogue.indexed(state.plan))
