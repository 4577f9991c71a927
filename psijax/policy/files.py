"""What `psijax.save` and `psijax.load` need to know of a policy."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from psijax._inputs import checks
from psijax.policy.parts.catalogue import Catalogue, Product, codes_of
from psijax.policy.parts.columns import Columns
from psijax.policy.plan import Plan
from psijax.policy.state import Policy, Start, blank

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
    catalogue, floats = None, partial(jnp.zeros, dtype=dtype)

    def columns(dim: int, count: int, axes: int | None) -> Columns:
        own = Columns.of(floats(dim), floats(dim), jnp.zeros(dim, jnp.int32), count)
        if axes is None:
            return own
        return own._replace(axes=floats((axes, dim)), axis_groups=jnp.zeros(axes, jnp.int32))

    if plan.arm_dim:
        catalogue = Catalogue(
            columns=columns(len(plan.arm_used), plan.arm_groups, plan.arm_axes),
            rarities=tuple(
                floats((2, n)) for _, n in zip(plan.sets, plan.vocabularies, strict=True)
            ),
            products=tuple(Product(*floats((2, len(each.arm)))) for each in plan.products),
            long=floats(()),
            rows=floats((plan.arms, plan.row_dim)),
            is_finite=jnp.zeros(plan.arms, bool),
            codes=None,
        )
    start = Start._make([1.0] * len(Start._fields))
    return blank(plan, columns(len(plan.used), plan.groups, plan.axes), catalogue, start)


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
    """The catalogue's codes are quickly made again, so they are not saved."""
    catalogue = state.catalogue
    return state._replace(catalogue=None if catalogue is None else catalogue._replace(codes=None))


def with_index(state: Policy) -> Policy:
    """Undo `without_index`, also for the axes of a user's `vmap`."""
    if state.catalogue is None:
        return state
    if state.rows.ndim:
        return jax.vmap(with_index)(state)
    codes = jax.jit(codes_of, static_argnums=0)(state.plan, state.catalogue.rows)
    return state._replace(catalogue=state.catalogue._replace(codes=codes))
