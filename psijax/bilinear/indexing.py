"""Preparing a catalogue once, so that `top_k` need not read all of it."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psijax._inputs import checks, contexts
from psijax._inputs.padding import even_size
from psijax._inputs.sparse import Sparse
from psijax._xla.control_flow import map_chunks
from psijax._xla.indexing import sliced, take_rows
from psijax._xla.sparse_rows import SparseRows
from psijax.bilinear import groups
from psijax.bilinear.all_arms import BLOCK_FLOATS
from psijax.bilinear.index_codes import MOST_CODE, TILE, Codes, Index, as_tiles
from psijax.bilinear.shards import ArmShards

_MOST_SIZE = 2.0**24  # of a column, over the median one's
_SAMPLE = 4096  # rows, for the columns' sizes


def index(zs: ArrayLike) -> Index:
    """Prepare the arms' features for `top_k`, whose results stay those of scoring every arm.

    The index does not depend on any model, so it serves until the arms change.

    Args:
        zs: The arms' features, (arms, dz), as a dense array. If it is sharded along its arms, each
            device indexes its own.

    Returns:
        A pytree to pass in place of `zs`. Its field `zs` is that array, and the rest adds dz + 12
        bytes for each arm.

    Raises:
        ValueError: If `zs` is sparse, is not a matrix of real numbers, or has no column.

    Examples:
        >>> import psijax as pj
        >>> index = pj.bilinear.index([[1, 0], [3, 4], [0, 2]])
        >>> pj.bilinear.top_k(pj.init(dim=4, rank=1), [[1, 0]], index, k=2)[1].tolist()
        [[1, 2]]
    """
    if isinstance(zs, Index):
        return zs
    given = contexts.convert("zs", zs)
    if isinstance(given, Sparse | SparseRows):
        raise ValueError("zs must be dense to be indexed. Pass sparse arms to top_k as they are")
    checks.shape("zs", given, ("arms", "dz"))
    if not given.shape[1]:
        raise ValueError(f"zs must have at least one column, got shape {given.shape}")
    dtype = given.dtype if jnp.issubdtype(given.dtype, jnp.floating) else float
    held = checks.floats("zs", given, jax.dtypes.canonicalize_dtype(dtype), ("arms", "dz"))
    return Index(held, _codes(ArmShards.of(held), held))


@partial(jax.jit, static_argnums=0)
def _codes(shards: ArmShards | None, zs: Array) -> Codes:
    count, axes = (1, ()) if shards is None else (shards.number, shards.axes)
    # With a segment for each device, the index can also be sharded after it is made.
    segments = math.lcm(math.gcd(len(zs), jax.device_count()), count)

    def of_shard(own: Array) -> Codes:
        own = own if len(own) else jnp.full((segments, own.shape[1]), jnp.nan, own.dtype)
        return _encode(own, _typical_sizes(own, axes), segments // count, groups.size_for(len(own)))

    zs = lax.stop_gradient(zs)
    return of_shard(zs) if shards is None else shards.each(of_shard, zs)


def _typical_sizes(zs: Array, axes: tuple[str, ...]) -> Array:
    """Return that of each column's entries, over the median column's.

    Inside `shard_map`, `axes` are those of the mesh along which the arms lie.
    """
    logs = jnp.log(jnp.abs(_floats(zs[:: max(len(zs) // _SAMPLE, 1)])))
    # A mean of logarithms is not moved by a huge row.
    counted = jnp.isfinite(logs)
    sums = jnp.where(counted, logs, 0).sum(axis=0), counted.sum(axis=0, dtype=logs.dtype)
    sizes = jnp.exp(jnp.divide(*lax.psum(sums, axes)))
    return jnp.clip(jnp.nan_to_num(sizes / jnp.nanmedian(sizes), nan=1), 1 / _MOST_SIZE, _MOST_SIZE)


def _encode(zs: Array, sizes: Array, segments: int, group: int) -> Codes:
    """Sort and code each segment of the arms, whose columns have these typical sizes."""
    (arms, dz), length = zs.shape, len(zs) // segments
    padded = group * -(-length // group)
    # Bounds are tightest in the plain norm, unless one column would far outweigh all the others.
    units = jnp.clip(sizes, (4 * dz) ** -0.5, (4 * dz) ** 0.5)

    def measure(rows: Array) -> tuple[Array, Array, Array]:
        """Return the steps, the norms, and the codes before they are rounded."""
        rows = _floats(rows)
        info, scaled = jnp.finfo(rows.dtype), rows / sizes[None]
        # XLA may divide by a size and a step at once, so their product must not underflow.
        least = 2 * _MOST_SIZE * float(info.tiny)
        steps = jnp.maximum(jnp.max(jnp.abs(scaled), axis=1) / MOST_CODE, least)
        codes = scaled / steps[:, None]
        is_huge = jnp.max(jnp.abs(rows), axis=1) > float(info.max) ** 0.4
        norms = jnp.where(is_huge, jnp.inf, steps * jnp.linalg.norm(codes * units[None], axis=1))
        has_nan = jnp.any(jnp.isnan(rows), axis=1)
        return jnp.where(is_huge, jnp.nan, steps), jnp.where(has_nan, -1, norms), codes

    size = even_size(arms, BLOCK_FLOATS // dz)
    steps, norms = map_chunks(lambda first: measure(sliced(zs, first, size))[:2], arms, size)
    extra = (0, 0), (0, padded - length)
    norms = jnp.pad(norms.reshape(segments, length), extra, constant_values=-1)
    negated, places = lax.sort((-norms, lax.broadcasted_iota(jnp.int32, norms.shape, 1)))
    ids = places + length * jnp.arange(segments, dtype=jnp.int32)[:, None]
    count = even_size(padded // TILE, BLOCK_FLOATS // (segments * dz * TILE))

    def tiles_from(first: Array) -> Array:
        rows = take_rows(zs, sliced(ids, first * TILE, count * TILE, axis=1).ravel())
        return as_tiles(measure(rows)[2], segments)

    tiles = map_chunks(tiles_from, padded // TILE, count, axis=2)
    steps = take_rows(steps, ids.ravel()).reshape(ids.shape)
    places, each = jnp.where(negated <= 0, places, -1), partial(jnp.tile, reps=(segments, 1))
    return Codes(tiles, steps, -negated, places, each(sizes), each(sizes / units), group)


def _floats(rows: Array) -> Array:
    return rows if rows.dtype == jnp.float64 else rows.astype(jnp.float32)
