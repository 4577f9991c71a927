"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` if the condition holds, and `value` otherwise.

    This is a loop of at most one turn. Under `vmap`, `lax.cond` always runs both branches,
    whereas the loop is skipped unless some lane needs it. It also updates `value` in place.
    """

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(carry[0]), change(carry[1])

    return lax.while_loop(lambda carry: carry[0], turn, (condition, value))[1]


def one_lane_at_a_time_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` of a function of arrays a loop over lanes on CPU, and a true batch elsewhere.

    XLA's batched products on CPU cost several times as much per lane as unbatched ones, and one
    lane's factors fit in cache where a whole batch does not.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(_size: int, batched: Any, *args: Any) -> tuple[T, Any]:
        leaves, tree = jax.tree.flatten(args)
        mapped = jax.tree.leaves(batched)
        lanes = [leaf if flag else None for leaf, flag in zip(leaves, mapped, strict=True)]

        def assemble(lane: list[Array | None]) -> Any:
            pairs = zip(lane, leaves, strict=True)
            return jax.tree.unflatten(tree, [whole if own is None else own for own, whole in pairs])

        result = lax.platform_dependent(
            lanes,
            cpu=lambda lanes: lax.map(lambda lane: wrapped(*assemble(lane)), lanes),
            default=jax.vmap(lambda lane: function(*assemble(lane))),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@custom_vmap
def in_any_lane(condition: Array) -> Array:
    """Return a scalar condition, reduced over the lanes of `vmap` so that `lax.cond` can skip."""
    return condition


@in_any_lane.def_vmap
def _reduce_lanes(_size: int, _batched: Any, conditions: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(conditions)), False
