"""Turning scores into choices. A masked or NaN score is never chosen."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from psijax._inputs import checks, host_arrays

Best = tuple[Array, Array]  # scores and arms, each (n, k) and best first


def select(key: Array, scores: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """Return the index of the best score along the last axis, breaking ties uniformly.

    Args:
        key: A JAX random key.
        scores: The candidates' scores, (..., candidates). NaN is never chosen.
        mask: True where a choice is allowed, (candidates,) or shaped as `scores`.

    Returns:
        The int32 indices, of shape (...), with −1 where nothing is allowed.

    Raises:
        ValueError: If `scores` has no axis, or `mask` does not fit it.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> int(pj.select(jax.random.key(0), [1.0, 3.0, 2.0], mask=[True, False, True]))
        2
    """
    return _select(host_arrays.private_copy(key), checks.numeric("scores", scores), as_mask(mask))


@jax.jit
def _select(key: Array, scores: Array, mask: Array | None) -> Array:
    return select_with_bits(jax.random.bits(key, jnp.shape(scores)[:-1], jnp.uint32), scores, mask)


def select_with_bits(tie_bits: Array, scores: Array, mask: Array | None) -> Array:
    """Select, settling a tie by `tie_bits`, which is 32 random bits."""
    scores, allowed = allowed_scores(scores, mask)
    if scores.shape[-1] == 0:
        return jnp.full(scores.shape[:-1], -1, jnp.int32)
    best = jnp.max(jnp.where(allowed, scores, -jnp.inf), axis=-1, keepdims=True)
    places = jnp.cumsum(allowed & (scores == best), axis=-1, dtype=jnp.uint32)
    ties = places[..., -1]
    winner = tie_bits % jnp.maximum(ties, 1)
    return jnp.where(ties > 0, jnp.sum(places <= winner[..., None], axis=-1, dtype=jnp.int32), -1)


def top_k(scores: ArrayLike, k: int, mask: ArrayLike | None = None) -> tuple[Array, Array]:
    """Return the k best scores along the last axis and their indices, best first.

    Args:
        scores: The candidates' scores, (..., candidates). NaN is never chosen.
        k: How many to return. Static.
        mask: True where a choice is allowed, (candidates,) or shaped as `scores`.

    Returns:
        The scores and the indices, each (..., k). Ties go to the lower index. If fewer than k are
        allowed, −inf and −1 fill the rest.

    Raises:
        ValueError: If `scores` has no axis, `mask` does not fit it, or `k` is negative.

    Examples:
        >>> import psijax as pj
        >>> pj.top_k([1.0, 3.0, 2.0], 4)[1].tolist()
        [1, 2, 0, -1]
    """
    return _top_k(checks.numeric("scores", scores), checks.integer("k", k, 0), as_mask(mask))


@partial(jax.jit, static_argnums=1)
def _top_k(scores: Array, k: int, mask: Array | None) -> tuple[Array, Array]:
    scores, allowed = allowed_scores(scores, mask)
    padding = [(0, 0)] * (scores.ndim - 1) + [(0, max(k - scores.shape[-1], 0))]
    scores, allowed = jnp.pad(scores, padding), jnp.pad(allowed, padding)
    # An allowed −inf must still rank above everything that is not allowed, and −0 must tie with 0.
    keys = jnp.where(scores == 0, 0, jnp.maximum(scores, jnp.finfo(scores.dtype).min))
    best, indices = largest(jnp.where(allowed, keys, -jnp.inf), k)
    found = best > -jnp.inf
    values = jnp.take_along_axis(scores, indices, axis=-1)
    return jnp.where(found, values, -jnp.inf), jnp.where(found, indices, -1)


def best_of(scores: Array, ids: Array, k: int) -> Best:
    """Keep the k best of each row's candidates. An id of −1 marks an empty place."""
    values, places = top_k(scores, k, ids >= 0)
    return values, jnp.where(places >= 0, jnp.take_along_axis(ids, places, axis=1), -1)


def best_by_id(scores: Array, ids: Array, k: int) -> Best:
    """Do `best_of` for one row of at least k distinct ids in any order. Ties go to the lower id."""
    last = top_k(scores, k, ids >= 0)[0][-1]
    # A top k of integers would sort them all. Positive floats are in the order of their bits.
    by_id = -lax.bitcast_convert_type(ids + 2**23, jnp.float32)
    keys = jnp.where(scores > last, 0, by_id)
    found, places = largest(jnp.where((scores >= last) & (ids >= 0), keys, -jnp.inf), k)
    values = jnp.where(found > -jnp.inf, scores[places], -jnp.inf)
    ids = jnp.where(found > -jnp.inf, ids[places], -1)
    order = jnp.lexsort((ids, -values, ids < 0))
    return values[order], ids[order]


def best_of_shards(own: Best, first: Array, axes: tuple[str, ...]) -> Best:
    """Inside `shard_map`: keep the best of all shards' best. This shard's ids start at `first`."""
    candidates = own[0], jnp.where(own[1] >= 0, own[1] + first, -1)
    scores, ids = lax.all_gather(candidates, axes, axis=1, tiled=True)
    return best_of(scores, ids, own[1].shape[1])


def largest(keys: Array, k: int) -> tuple[Array, Array]:
    """Do `lax.top_k`, in which equal keys come out in the order of their places."""
    # If XLA may merge what follows into it, it no longer sees a top-k, and sorts whole rows.
    # One barrier for both results crashes its compiler under `shard_map`.
    values, places = map(lax.optimization_barrier, lax.top_k(keys, k))
    return values, places


def as_mask(mask: ArrayLike | None) -> Array | None:
    """Turn an optional mask into an array. What is missing from it is not allowed."""
    array = None if mask is None else checks.numeric("mask", mask)
    if isinstance(array, np.ndarray) and array.dtype.kind == "f":
        return np.abs(array) > 0  # type: ignore[return-value]
    return array


def allowed_scores(scores: Array, mask: Array | None) -> tuple[Array, Array]:
    """Return the scores as floats, and which of them may be chosen."""
    if jnp.ndim(scores) == 0:
        raise ValueError("scores must have at least one axis, got a scalar")
    if not jnp.issubdtype(scores.dtype, jnp.floating):
        scores = scores.astype(float)
    allowed = ~jnp.isnan(scores)
    if mask is not None:
        checks.shape("mask", mask, *dict.fromkeys([scores.shape, scores.shape[-1:]]))
        allowed &= jnp.broadcast_to(mask.astype(bool), scores.shape)
    return scores, allowed
