"""Functions with their own rule for `vmap`. A lane is one element of the axis that is mapped."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from psijax._xla.jit import by_platform

T = TypeVar("T")


def sequential_vmap_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` of a function of arrays a loop over lanes on CPU, and a true batch elsewhere.

    XLA's batched products on CPU cost several times as much per lane as unbatched ones, and one
    lane's factors fit in cache where a whole batch does not.
    """

    def batched(_lanes: int, axes: Any, *args: Any) -> T:
        lanes = map_with_axes(lambda axis, leaf: None if axis is None else leaf, axes, args)

        def whole(lane: Any) -> Any:
            return map_with_axes(lambda own, leaf: leaf if own is None else own, lane, args)

        together = jax.vmap(lambda lane: function(*whole(lane)))
        if any(map(sharded_lanes, jax.tree.leaves(lanes))):
            return together(lanes)
        return by_platform(partial(lax.map, lambda lane: wrapped(*whole(lane))), together, lanes)

    wrapped = with_vmap_rule(function, batched)
    return wrapped


def with_vmap_rule(function: Callable[..., T], batched: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` of a function call `batched(lanes, axes, *args)`. Each axis is 0 or None."""
    # `jit` hides the function's constants. A batched `lax.cond` would give them lanes, and fail.
    wrapped = custom_vmap(jax.jit(function))

    @wrapped.def_vmap
    def rule(lanes: int, mapped: Any, *args: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, tuple(mapped))
        # Under `jacfwd` it can be only the tangents that have lanes.
        has_lanes = any(jax.tree.leaves(mapped))
        if has_lanes and lanes:
            result = batched(lanes, axes, *args)
        else:
            result = (jax.vmap(function, axes) if has_lanes else function)(*args)
        return result, jax.tree.map(lambda _: has_lanes, result)

    return wrapped


def map_with_axes(function: Callable[[Any, Array], Any], axes: Any, tree: Any) -> Any:
    """Map over a tree and a second one of its shape, in which None is a leaf."""
    structure: Any = jax.tree.structure(tree)
    pairs = zip(structure.flatten_up_to(axes), jax.tree.leaves(tree), strict=True)
    return structure.unflatten([function(axis, leaf) for axis, leaf in pairs])


def sharded_lanes(array: Array) -> bool:
    """Whether the first axis lies along an explicit axis of a mesh, where it cannot be indexed."""
    return any(jax.typeof(array).sharding.spec[:1])


@custom_vmap
def in_any_lane(condition: Array) -> Array:
    """Return a scalar condition, reduced over the lanes of `vmap` so that `lax.cond` can skip."""
    return condition


@in_any_lane.def_vmap
def _reduce_lanes(_size: int, _batched: Any, conditions: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(conditions)), False
