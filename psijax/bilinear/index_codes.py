"""What an index holds: the arms in order of norm, each as a step times whole numbers of 8 bits."""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._inputs.padding import even_size
from psijax._xla.control_flow import map_chunks, once_if
from psijax._xla.indexing import sliced, take_rows
from psijax.bilinear.all_arms import BLOCK_FLOATS
from psijax.linalg import matmul

T = TypeVar("T")

# So many arms' codes are interleaved, which is the number of floats in a vector of AVX2.
TILE = 8
# The most columns whose products are spelt out in one kernel.
_SLAB = 32
_MOST_CODE = 127
_SAMPLE = 4096
# Older versions of XLA do not vectorise a kernel that adds to an array in place.
_ADDS_IN_PLACE = jax.__version_info__ >= (0, 10)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Codes:
    """An arm's z is its step · its codes · `sizes`, to within half of each code.

    The first axis runs over equal segments of `zs`, so that it can be sharded with `zs`. Each
    segment is sorted by itself, largest norm first, and padded to whole groups.
    """

    tiles: Array  # (segments, slabs, arms / TILE, columns of a slab · TILE), int8
    steps: Array  # (segments, arms). NaN for an arm so large that its score may overflow
    norms: Array  # of z / `scales`. Infinite for such an arm, and −1 for padding or a NaN
    places: Array  # (segments, arms): an arm's row in its segment of `zs`, or −1 for no arm
    sizes: Array  # (segments, dz): the typical size of each column, the same in each segment
    scales: Array  # the same, but 1 unless a size is extreme
    group: int = dataclasses.field(metadata={"static": True})  # arms


class CodeBlock(NamedTuple):
    """So many arms of each segment, from this position on. Both are multiples of a tile."""

    codes: Codes
    first: Array
    size: int

    def of(self, table: Array) -> Array:
        """Return its part of an array of (segments, arms), as one row."""
        return sliced(table, self.first, self.size, axis=1).reshape(1, -1)

    def in_parts(self, function: Callable[["CodeBlock"], T], floats: int) -> T:
        """Join a function's arrays of (n, arms), for parts whose floats fit in the cache.

        It may hold so many for each arm, besides the decoded codes.
        """
        segments, dz = self.codes.sizes.shape
        most = BLOCK_FLOATS // ((dz + floats) * segments * TILE)
        size = TILE * even_size(self.size // TILE, most)

        def of_part(first: Array) -> T:
            found = function(CodeBlock(self.codes, self.first + first, size))
            return jax.tree.map(lambda each: each.reshape(-1, segments, size), found)

        joined = map_chunks(of_part, self.size, size, axis=2)
        return jax.tree.map(lambda each: lax.collapse(each, 1), joined)

    def products(self, queries: Array, squared: bool = False) -> Array:
        """Multiply (n, dz) by the codes or their squares, for a row of products with each query."""
        segments, slabs, _, width = self.codes.tiles.shape
        columns = width // TILE
        queries = jnp.pad(queries, ((0, 0), (0, slabs * columns - queries.shape[1])))

        def decode(codes: Array) -> Array:
            return codes.astype(queries.dtype) ** (1 + squared)

        if len(queries) == 1:
            return self._spelt_out(queries.reshape(slabs, columns), decode).reshape(1, -1)
        tiles = sliced(self.codes.tiles, self.first // TILE, self.size // TILE, axis=2)
        codes = tiles.reshape(segments, slabs, -1, columns, TILE).transpose(1, 3, 0, 2, 4)
        return matmul(queries, decode(codes.reshape(slabs * columns, -1)))

    def _spelt_out(self, query: Array, decode: Callable[[Array], Array]) -> Array:
        """Sum a term for each column, which XLA makes one vectorised loop that streams the codes.

        Its own 8-bit product takes 3 to 40 times as long, unless both JAX and the CPU are recent.
        """
        tiles = self.codes.tiles
        shape = len(tiles), 1, self.size // TILE, TILE

        def add_slab(slab: Array, sums: Array) -> Array:
            def term(column: int, weight: Array) -> Array:
                # One slice for all the terms would be copied first.
                start = map(jnp.int32, (0, slab, self.first // TILE, column * TILE))
                codes = lax.dynamic_slice(tiles, [*start], shape, allow_negative_indices=False)
                return decode(codes) * weight

            terms = [term(*each) for each in enumerate(query[slab])]
            # Four sums, so that an addition need not wait for the last one.
            chains = (reduce(add, terms[at::4]) for at in range(min(4, len(terms))))
            own = reduce(add, chains)
            return own + sums if _ADDS_IN_PLACE else once_if(slab > 0, sums.__add__, own)

        return lax.fori_loop(0, len(query), add_slab, lax.full_like(tiles, 0, query.dtype, shape))


class Index(NamedTuple):
    """A catalogue that `psijax.bilinear.index` has prepared."""

    zs: Array
    codes: Codes


def typical_sizes(zs: Array, axes: tuple[str, ...]) -> Array:
    """Return that of each column's entries, over the median column's.

    Inside `shard_map`, `axes` are those of the mesh along which the arms lie.
    """
    logs = jnp.log(jnp.abs(_floats(zs[:: max(len(zs) // _SAMPLE, 1)])))
    # A mean of logarithms is not moved by a huge row.
    counted = jnp.isfinite(logs)
    sums = jnp.where(counted, logs, 0).sum(axis=0), counted.sum(axis=0, dtype=logs.dtype)
    sizes = jnp.exp(jnp.divide(*lax.psum(sums, axes)))
    return jnp.clip(jnp.nan_to_num(sizes / jnp.nanmedian(sizes), nan=1), 2.0**-24, 2.0**24)


def encode(zs: Array, sizes: Array, segments: int, group: int) -> Codes:
    """Sort and code each segment of the arms, whose columns have these typical sizes."""
    (arms, dz), length = zs.shape, len(zs) // segments
    # The loop over slabs keeps XLA from breaking up their kernel, so it needs two turns.
    padded, slabs = group * -(-length // group), max(-(-dz // _SLAB), 2)
    columns = -(-dz // slabs)
    # Bounds are tightest in the plain norm, unless one column would far outweigh all the others.
    units = jnp.clip(sizes, (4 * dz) ** -0.5, (4 * dz) ** 0.5)

    def measure(rows: Array) -> tuple[Array, Array, Array]:
        """Return the steps, the norms, and the codes before they are rounded."""
        rows = _floats(rows)
        info, scaled = jnp.finfo(rows.dtype), rows / sizes[None]
        steps = jnp.maximum(jnp.max(jnp.abs(scaled), axis=1) / _MOST_CODE, info.tiny)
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
        codes = jnp.round(jnp.nan_to_num(measure(rows)[2])).astype(jnp.int8)
        codes = jnp.pad(codes, ((0, 0), (0, slabs * columns - dz)))
        codes = codes.reshape(segments, count, TILE, slabs, columns).transpose(0, 3, 1, 4, 2)
        return lax.collapse(codes, 3)

    tiles = map_chunks(tiles_from, padded // TILE, count, axis=2)
    steps = take_rows(steps, ids.ravel()).reshape(ids.shape)
    places, each = jnp.where(negated <= 0, places, -1), partial(jnp.tile, reps=(segments, 1))
    return Codes(tiles, steps, -negated, places, each(sizes), each(sizes / units), group)


def _floats(rows: Array) -> Array:
    return rows if rows.dtype == jnp.float64 else rows.astype(jnp.float32)
