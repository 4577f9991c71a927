"""Building stacks, and reading and writing their arms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.typing import ArrayLike

from psijax._inputs import checks
from psijax._xla.indexing import take_row, take_rows, write_rows
from psijax.state import S, State, require_single


def count_arms(states: State) -> int:
    """Return the number of arms, refusing anything but a stack."""
    if not isinstance(states, State) or states.ridge.ndim != 1:
        raise ValueError(f"states must be a stack from psijax.arms.init, got {states!r:.80}")
    return states.ridge.shape[0]


def arm_axes(states: S) -> S:
    """Return the axes for a `vmap` over the arms: None for what a stack holds once."""
    return jax.tree.map(lambda _: 0, states)._replace(**dict.fromkeys(states._fields("per_stack")))


def arm_floats(states: State) -> int:
    """Return the number of values that one arm of a stack holds."""
    own = states._replace(**dict.fromkeys(states._fields("per_stack")))
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(own))


def map_arms(function: Callable[..., Any], states: S, *others: S) -> S:
    """Map over the arrays that each arm has, leaving those that a stack holds once."""
    per_stack = {name: getattr(states, name) for name in states._fields("per_stack")}
    own = (each._replace(**dict.fromkeys(per_stack)) for each in (states, *others))
    return jax.tree.map(function, *own)._replace(**per_stack)


def _copy_per_stack_fields(states: S) -> S:
    """Copy what a stack holds once, so that donating one stack cannot delete it for another."""
    names = states._fields("per_stack")
    return states._replace(**{name: jnp.copy(getattr(states, name)) for name in names})


def read_arm(states: S, index: Array) -> S:
    """Return one arm as a model."""
    return map_arms(partial(take_row, index=index), states)


def slice_arms(states: S, first: Array, size: int) -> S:
    """Return the stack of `size` arms from `first` on."""
    return map_arms(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size), states)


def gather_arms(states: S, ids: Array) -> S:
    """Return the stack of these arms. An id outside the stack gives the nearest arm."""
    return map_arms(partial(take_rows, index=ids), states)


def write_arm(states: S, index: Array, state: S) -> S:
    """Replace one arm."""
    return map_arms(lambda all_, one: write_rows(all_, one[None], index), states, state)


def init(state: S, num_arms: int) -> S:
    """Stack `num_arms` copies of a model, which may already be trained.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        num_arms: The number of arms. Static.

    Returns:
        A state whose arrays have a leading axis of arms.

    Raises:
        ValueError: If `state` is not one model, or `num_arms` is not a positive integer.

    Examples:
        >>> import psijax as pj
        >>> pj.arms.init(pj.init(dim=5, rank=2), num_arms=3)
        StablePSI(dim=5, rank=2, buffer=2, dtype=float32, arms=3)
    """
    require_single(state)
    return _repeat(state, checks.integer("num_arms", num_arms))


@partial(jax.jit, static_argnums=1)
def _repeat(state: S, count: int) -> S:
    # The copies have skipped no row of their own.
    state = state._replace(skipped=jnp.zeros_like(state.skipped))
    return map_arms(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), state)


def add(states: S, state: S, count: int = 1) -> S:
    """Append `count` copies of `state`. The other arms keep their ids.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        state: One model of the same algorithm, sizes and dtype as the arms.
        count: How many arms to add. Static.

    Returns:
        The longer stack.

    Raises:
        ValueError: If `state` is unlike the arms of the stack, or `count` is negative.

    Examples:
        >>> import psijax as pj
        >>> state = pj.init(dim=5, rank=2)
        >>> pj.arms.add(pj.arms.init(state, 3), state, count=4).skipped.shape
        (7,)
    """
    count_arms(states)
    require_single(state)
    count = checks.integer("count", count, minimum=0)
    try:
        arm = jax.eval_shape(lambda states: read_arm(states, jnp.int32(0)), states)
        chex.assert_trees_all_equal_structs(arm, state)
        chex.assert_trees_all_equal_shapes_and_dtypes(arm, state)
    except AssertionError:
        raise ValueError(f"state must be like the arms of {states!r}, got {state!r}") from None
    for name in states._fields("per_stack"):
        pair = getattr(states, name), getattr(state, name)
        if not any(isinstance(part, Tracer) for part in pair) and not np.array_equal(*pair):
            raise ValueError(f"state must have the same {name} as the stack: use the same key")
    joined = map_arms(lambda *parts: jnp.concatenate(parts), states, _repeat(state, count))
    return _copy_per_stack_fields(joined)


def take(states: S, arm_ids: ArrayLike) -> S:
    """Return the stack of these arms, numbered in the order given, or one model for a single id.

    An id outside the stack raises. If it is traced, its arm has NaN scores and is never chosen.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        arm_ids: One integer, or (n,) of them.

    Returns:
        A stack of n arms or one model, which shares no array with `states`.

    Raises:
        ValueError: If `states` is not a stack, or an id that is not traced lies outside it.

    Examples:
        >>> import psijax as pj
        >>> pj.arms.take(pj.arms.init(pj.init(dim=5, rank=2), 3), 1)
        StablePSI(dim=5, rank=2, buffer=2, dtype=float32)
    """
    arms = count_arms(states)
    ids = checks.indices("arm_ids", arm_ids)
    checks.shape("arm_ids", ids, (), ("n",))
    inside = (ids >= 0) & (ids < arms)
    if not isinstance(inside, Tracer) and not np.all(inside):
        found = np.asarray(arm_ids)[~np.asarray(inside)].ravel()[0]
        raise ValueError(f"arm_ids must be in 0..{arms - 1}, got {found}")
    ids = jnp.where(inside, ids, arms)

    def gather(leaf: Array) -> Array:
        fill = np.nan if leaf.dtype == states.dtype else leaf.dtype.type(0).item()
        return leaf.at[ids].get(mode="fill", fill_value=fill)

    return _copy_per_stack_fields(map_arms(gather, states))
