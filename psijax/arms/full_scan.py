"""The full scan of a stack, a chunk of arms at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import bandit
from psijax._inputs.padding import even_size
from psijax._xla.control_flow import fold, loop_constant, map_chunks
from psijax._xla.sparse_rows import Contexts
from psijax.arms.stack import arm_axes, arm_floats, count_arms, slice_arms
from psijax.selection import Best, best_of
from psijax.state import State, projected_dim

T = TypeVar("T")

# The products of one chunk should stay in cache, and still be large enough to run at full speed.
CHUNK_FLOATS = 2**20
# The most contexts that count as one request.
_FEW = 8


def at_once(function: Callable[..., T], states: State, xs: Contexts) -> T:
    """Call `function(arm, xs)` for all these arms at once, giving arrays of (n, arms)."""
    return jax.vmap(function, (arm_axes(states), None if xs.ndim == 2 else 1), 1)(states, xs)


def score(states: State, xs: Contexts, alpha: Array) -> Array:
    """Do `at_once` for the scores."""
    return at_once(partial(bandit.ucb_scores, alpha=alpha), states, xs)


def chunk_size(states: State, xs: Array) -> int:
    """The number of arms to score at once."""
    # What one arm holds for one context, and its own share of the chunk.
    held = states.dim if xs.ndim == 3 else projected_dim(states)
    floats = xs.shape[0] * held + projected_dim(states) * states.dim
    return even_size(count_arms(states), CHUNK_FLOATS // floats)


def fits_whole(states: State, xs: Array) -> bool:
    """Whether these contexts' products with all arms take little memory beside the stack.

    A chunk is a copy, which for a few contexts costs more than scoring it.
    """
    return xs.ndim == 2 and len(xs) <= max(arm_floats(states) // projected_dim(states) // 4, 1)


def is_request(states: State, xs: Array) -> bool:
    """Whether the contexts are so few that ranking, too, may hold something for every arm."""
    return len(xs) <= _FEW and fits_whole(states, xs)


def _chunk(states: State, xs: Array, first: Array, size: int) -> tuple[State, Array]:
    own = xs if xs.ndim == 2 else lax.dynamic_slice_in_dim(xs, first, size, axis=1)
    return slice_arms(states, first, size), own


def in_chunks(function: Callable[..., T], states: State, xs: Array) -> T:
    """Do `at_once` in bounded memory."""
    arms, size = count_arms(states), chunk_size(states, xs)
    if fits_whole(states, xs):
        return at_once(function, states, xs)
    return map_chunks(lambda at: at_once(function, *_chunk(states, xs, at, size)), arms, size, 1)


def scanned_top_k(states: State, xs: Array, k: int, alpha: Array, mask: Array | None) -> Best:
    """Score every arm, keeping only the best so far. The mask is (1, arms) or (n, arms)."""
    size = count_arms(states) if is_request(states, xs) else chunk_size(states, xs)

    def visit(best: Best, first: Array, fresh: Array) -> Best:
        allowed = fresh[None, :]
        if mask is not None:
            allowed &= lax.dynamic_slice_in_dim(mask, first, size, axis=1)
        ids = first + jnp.arange(size, dtype=jnp.int32)
        return merge_best(best, score(*_chunk(states, xs, first, size), alpha), ids, allowed)

    return fold(count_arms(states), size, visit, empty_best(states, xs, k, alpha, mask))


def empty_best(states: State, xs: Array, k: int, *inputs: Any) -> Best:
    """The best arms before any has been seen."""
    ids = loop_constant((len(xs), k), jnp.int32(-1), states.ridge, xs, inputs)
    return ids.astype(states.dtype) * jnp.inf, ids


def merge_best(best: Best, scores: Array, ids: Array, allowed: Array) -> Best:
    """Take in the scores of more arms, whose ids rise and are above all those seen before."""
    ids = jnp.broadcast_to(jnp.where(allowed, ids[None, :], -1), scores.shape)
    return best_of(jnp.hstack([best[0], scores]), jnp.hstack([best[1], ids]), best[0].shape[1])
