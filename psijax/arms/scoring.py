"""Scoring a stack, a chunk of arms at a time."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psijax import bandit, buffers, checks, selection
from psijax.arms.stack import count_arms, map_arms
from psijax.state import State

T = TypeVar("T")

# The products of one chunk should stay in cache, and still be large enough to run at full speed.
_CHUNK_FLOATS = 2**20


def _check(states: State, xs: Array) -> Array:
    arms = count_arms(states)
    return checks.floats("xs", xs, states.dtype, ("n", states.dim), ("n", arms, states.dim))


def _chunk_size(states: State, xs: Array) -> int:
    arms = count_arms(states)
    # What one arm holds for one context, and its own share of the chunk.
    held = states.dim if xs.ndim == 3 else states._breadth()
    floats = xs.shape[0] * held + states._breadth() * states.dim
    chunks = -(-arms // max(_CHUNK_FLOATS // floats, 1))
    return -(-arms // max(chunks, 1))


def _fold_chunks(
    states: State, xs: Array, alpha: Array, visit: Callable[[T, Array, Array, Array], T], start: T
) -> T:
    """Fold `visit(carry, scores, first, fresh)` over chunks of scores, (n, chunk).

    The last chunk is moved back to fit, so `fresh` marks the arms not seen before.
    """
    arms, size = count_arms(states), _chunk_size(states, xs)

    def step(index: Array, carry: T) -> T:
        first = jnp.minimum(index * size, arms - size).astype(jnp.int32)
        chunk = map_arms(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size), states)
        own = xs if xs.ndim == 2 else lax.dynamic_slice_in_dim(xs, first, size, axis=1)
        axes = (states._arm_axes(), None if xs.ndim == 2 else 1, None)
        scores = jax.vmap(bandit.ucb_scores, axes, out_axes=1)(chunk, own, alpha)
        return visit(
            carry, scores, first, first + jnp.arange(size, dtype=jnp.int32) >= index * size
        )

    if arms == size:
        return step(jnp.int32(0), start) if arms else start
    indices = jnp.arange(-(-arms // size), dtype=jnp.int32)
    return lax.scan(lambda carry, index: (step(index, carry), None), start, indices)[0]


def ucb_scores(states: State, xs: ArrayLike, alpha: ArrayLike = 1.0) -> Array:
    """Return xᵀθ_a + alpha · √(xᵀA_a⁻¹x) for each context x and each arm a.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim).
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, (n, arms).

    Examples:
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1, ridge=4.0), 3)
        >>> pj.arms.ucb_scores(states, [[6, 0]]).tolist()
        [[3.0, 3.0, 3.0]]
    """
    return _ucb_scores(states, checks.numeric("xs", xs), checks.numeric("alpha", alpha))


@jax.jit
def _ucb_scores(states: State, xs: Array, alpha: Array) -> Array:
    xs = _check(states, xs)

    def write(table: Array, scores: Array, first: Array, _fresh: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, scores, first, axis=1)

    blank = jnp.zeros((xs.shape[0], count_arms(states)), states.dtype)
    return _fold_chunks(states, xs, alpha, write, blank)


def top_k(
    states: State, xs: ArrayLike, k: int, alpha: ArrayLike = 1.0, mask: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Return the k best arms of each context by `ucb_scores`, without holding all the scores.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim).
        k: How many to return. Static.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.
        mask: True where an arm is allowed, (arms,) or (n, arms).

    Returns:
        The scores and the arms, each (n, k), best first. Ties go to the lower id, and −inf and −1
        fill what is left.

    Examples:
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1), 3)
        >>> pj.arms.top_k(states, [[1, 0]], k=3, mask=[False, True, True])[1].tolist()
        [[1, 2, -1]]
    """
    xs, alpha = checks.numeric("xs", xs), checks.numeric("alpha", alpha)
    return _top_k(states, xs, checks.integer("k", k, minimum=0), alpha, selection.as_mask(mask))


@partial(jax.jit, static_argnums=2)
def _top_k(
    states: State, xs: Array, k: int, alpha: Array, mask: Array | None
) -> tuple[Array, Array]:
    xs = _check(states, xs)
    rows, arms = xs.shape[0], count_arms(states)
    if mask is not None:
        checks.shape("mask", mask, (arms,), (rows, arms))

    def visit(
        best: tuple[Array, Array], scores: Array, first: Array, fresh: Array
    ) -> tuple[Array, Array]:
        size = scores.shape[1]
        allowed = jnp.broadcast_to(fresh, scores.shape)
        if mask is not None:
            part = lax.dynamic_slice_in_dim(mask, first, size, axis=mask.ndim - 1)
            allowed &= jnp.broadcast_to(part.astype(bool), scores.shape)
        ids = jnp.where(allowed, (first + jnp.arange(size, dtype=jnp.int32))[None, :], -1)
        return best_of(jnp.hstack([best[0], scores]), jnp.hstack([best[1], ids]), k)

    blank = jnp.full((rows, k), -jnp.inf, states.dtype), jnp.full((rows, k), -1, jnp.int32)
    return _fold_chunks(states, xs, alpha, visit, blank)


def best_of(scores: Array, ids: Array, k: int) -> tuple[Array, Array]:
    """Keep the k best of each row's candidates. An id of −1 marks an empty place."""
    values, places = selection.top_k(scores, k, ids >= 0)
    return values, jnp.where(places >= 0, jnp.take_along_axis(ids, places, axis=1), -1)


def thompson_scores(key: Array, states: State, xs: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """Score with one independent draw from N(θ_a, scale² A_a⁻¹) for each arm a.

    Args:
        key: A JAX random key.
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim).
        scale: How far draws stray from θ. 0 gives the means.

    Returns:
        The scores, (n, arms).

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1), 3)
        >>> pj.arms.thompson_scores(jax.random.key(0), states, [[1, 0]]).shape
        (1, 3)
    """
    xs, scale = checks.numeric("xs", xs), checks.numeric("scale", scale)
    return _thompson_scores(buffers.private(key), states, xs, scale)


@jax.jit
def _thompson_scores(key: Array, states: State, xs: Array, scale: Array) -> Array:
    xs = _check(states, xs)
    axes = (0, states._arm_axes(), None if xs.ndim == 2 else 1, None)
    keys = jax.random.split(key, count_arms(states))
    return jax.vmap(bandit.thompson_scores, axes, out_axes=1)(keys, states, xs, scale)
