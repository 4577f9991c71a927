"""Control flow that stays cheap under `vmap`, in the form that suits each platform.

On a CPU a test is free, and work that is skipped is saved. On a GPU each test of a condition is a
trip to the host, which costs more than a little needless work.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._xla.indexing import nonzero_first, scatter, scatter_in_a_loop, take_rows
from psijax._xla.jit import by_platform, tracing_for_cpu
from psijax._xla.vmap import in_any_lane, map_with_axes, sharded_lanes, with_vmap_rule

T = TypeVar("T")

# The most lanes that a CPU gives rare work at once.
_CPU_GROUP = 64


def once_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` if the condition holds, and `value` otherwise.

    This is a loop of at most one turn. Under `vmap`, `lax.cond` always runs both branches,
    whereas the loop is skipped unless some lane needs it. It also updates `value` in place.
    """

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] & False, change(carry[1])

    return lax.while_loop(lambda carry: carry[0], turn, (condition, value))[1]


def repeat(count: Array, most: int, step: Callable[[Array, T], T], value: T) -> T:
    """Apply `step(index, value)` for the first `count` indices. Those up to `most` must be idle.

    An accelerator runs them all, since a loop of known length needs no tests. Under `vmap` a CPU
    runs as many as any lane needs, which is cheaper than masking the lanes that are done.
    """
    step = step if tracing_for_cpu() else jax.jit(step)  # traced once for both forms

    def as_needed(value: T) -> T:
        def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
            return carry[0] + 1, step(*carry)

        first = jnp.int32(0), value
        return lax.while_loop(lambda carry: in_any_lane(carry[0] < count), turn, first)[1]

    def in_full(value: T) -> T:
        indices = jnp.arange(most, dtype=jnp.int32)
        return lax.scan(lambda value, index: (step(index, value), None), value, indices)[0]

    return by_platform(as_needed, in_full, value)


def fold(total: int, size: int, visit: Callable[[T, Array, Array], T], start: T) -> T:
    """Fold `visit(carry, first, fresh)` over parts of `total` places, each of this size.

    The last part is moved back to fit, so `fresh` marks the places not seen before.
    """

    def step(carry: T, unmoved: Array) -> tuple[T, None]:
        first = jnp.minimum(unmoved, total - size)
        return visit(carry, first, first + jnp.arange(size, dtype=jnp.int32) >= unmoved), None

    if total == size:
        return step(start, jnp.int32(0))[0] if total else start
    return lax.scan(step, start, jnp.arange(0, total, size, dtype=jnp.int32))[0]


def map_chunks(function: Callable[[Array], T], total: int, size: int, axis: int = 0) -> T:
    """Join `function(first)` for the parts that `fold` visits, along an axis of its arrays."""
    if total == size:
        return function(jnp.int32(0))

    def blank(part: Any) -> Array:
        shape = (*part.shape[:axis], total, *part.shape[axis + 1 :])
        return lax.full_like(part, 0, shape=shape)

    def write(tables: T, first: Array, _fresh: Array) -> T:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=axis)
        return jax.tree.map(put, tables, function(first))

    # This call only gives the types, and XLA drops it. It is traced once for both uses.
    function = jax.jit(function)
    return fold(total, size, write, jax.tree.map(blank, function(jnp.int32(0))))


def loop_constant(shape: tuple[int, ...], value: Array, *inputs: Any) -> Array:
    """Return a constant array for a loop that mixes in these inputs.

    Under `shard_map`, a carry must from the start vary over the same devices as what it takes in.
    """
    for leaf in jax.tree.leaves(inputs):
        value = value + jnp.sum(jnp.ravel(leaf)[:0].astype(value.dtype), dtype=value.dtype)
    return jnp.broadcast_to(value, shape)


def tree_where(condition: Array, changed: T, value: T) -> T:
    """Return `changed` if the condition holds, and `value` otherwise, without a branch."""
    return jax.tree.map(partial(jnp.where, condition), changed, value)


def when(
    condition: Array, change: Callable[..., T], value: T, *operands: Any, cheap: int | None = None
) -> T:
    """Do `once_if` with `change(value, *operands)`, for rare work.

    Under `vmap` on a CPU only the lanes that need it pay for it, so `change` must get all its
    arrays as arguments. An accelerator runs all lanes together. If the work is plain arithmetic,
    `cheap` says how many lanes of it cost less than the test: so many are run without one.
    """

    def tested(condition: Array, value: T, operands: Any) -> T:
        return once_if(condition, lambda value: change(value, *operands), value)

    def untested(condition: Array, value: T, operands: Any) -> T:
        return tree_where(condition, change(value, *operands), value)

    def batched(lanes: int, axes: Any, condition: Array, value: T, operands: Any) -> T:
        def widen(axis: int | None, leaf: Array) -> Array:
            return leaf if axis == 0 else jnp.broadcast_to(leaf, (lanes, *leaf.shape))

        arguments = *map_with_axes(widen, axes[:2], (condition, value)), operands
        together = jax.vmap(tested if cheap is None else untested, (0, 0, axes[2]))
        if sharded_lanes(arguments[0]):
            return lax.cond(jnp.any(condition), together, lambda *parts: parts[1], *arguments)
        in_need = partial(_for_lanes_in_need, change, axes[2])
        on_cpu = partial(in_need, min(-(-lanes // 4), _CPU_GROUP), scatter_in_a_loop)
        if cheap is None or lanes <= cheap:
            return by_platform(on_cpu, together, *arguments)
        # Groups bound the memory that the work takes.
        return by_platform(on_cpu, partial(in_need, -(-lanes // 16), scatter), *arguments)

    single = partial(by_platform, tested, untested) if cheap else tested
    return with_vmap_rule(single, batched)(condition, value, operands)


def _for_lanes_in_need(
    change: Callable[..., T],
    axes: Any,
    size: int,
    put: Callable[[T, Array, T], T],
    pending: Array,
    values: T,
    operands: Any,
) -> T:
    """Gather the lanes that are pending in groups of this size, and change them under `vmap`."""

    def visit(before: T) -> T:
        order, count = nonzero_first(pending)

        def step(carry: tuple[Array, T]) -> tuple[Array, T]:
            start, values = carry
            # The last group repeats a lane, since another one might set off rare work in turn.
            group = take_rows(order, lax.min(start + lax.iota(jnp.int32, size), count - 1))
            given = map_with_axes(
                lambda axis, leaf: leaf if axis is None else take_rows(leaf, group),
                (jax.tree.map(lambda _: 0, before), *axes),
                (before, *operands),
            )
            return start + size, put(values, group, jax.vmap(change, (0, *axes))(*given))

        return lax.while_loop(lambda carry: carry[0] < count, step, (count * 0, before))[1]

    return once_if(jnp.any(pending), visit, values)
