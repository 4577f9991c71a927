"""What an index holds: the arms in order of norm, each as a step times whole numbers of 8 bits."""

import dataclasses
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._inputs.padding import even_size
from psijax._xla.control_flow import loop_constant, map_chunks, once_if
from psijax._xla.indexing import sliced, take_rows
from psijax.bilinear.all_arms import BLOCK_FLOATS
from psijax.linalg import matmul

T = TypeVar("T")

# So many arms' codes are interleaved, which is the number of floats in a vector of AVX2.
TILE = 8
MOST_CODE = 127
# The most columns whose products are spelt out in one kernel.
_SLAB = 32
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

        Without VNNI, its own 8-bit product takes three times as long, and in JAX 0.6 thirty.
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

        zeros = loop_constant(shape, jnp.zeros((), query.dtype), query, self.codes.sizes)
        return lax.fori_loop(0, len(query), add_slab, zeros)


class Index(NamedTuple):
    """A catalogue that `psijax.bilinear.index` has prepared."""

    zs: Array
    codes: Codes


def as_tiles(codes: Array, segments: int) -> Array:
    """Round the codes of (arms, dz), and lay them out as `Codes.tiles`."""
    # The loop over slabs keeps XLA from breaking up their kernel, so it needs two turns.
    slabs = max(-(-(dz := codes.shape[1]) // _SLAB), 2)
    columns, codes = -(-dz // slabs), jnp.round(jnp.nan_to_num(codes)).astype(jnp.int8)
    codes = jnp.pad(codes, ((0, 0), (0, slabs * columns - dz)))
    return lax.collapse(
        codes.reshape(segments, -1, TILE, slabs, columns).transpose(0, 3, 1, 4, 2), 3
    )


def _coded(rows: Array, columns: slice, tiles: Array) -> tuple[Array, Array, Array]:
    """Return the codes, the steps and the norms of some tiles, each along the last axis but one."""
    zs = take_rows(rows, (tiles[:, None] * TILE + lax.iota(tiles.dtype, TILE)[None]).ravel())
    zs = zs[:, columns]
    steps, norms = jnp.max(jnp.abs(zs), axis=1) / MOST_CODE, jnp.linalg.norm(zs, axis=1)
    return as_tiles(zs / steps[:, None], 1), *(e.reshape(1, 1, -1, TILE) for e in (steps, norms))  # type: ignore[return-value]


def in_order(rows: Array, columns: slice) -> Codes:
    """Code these columns of the rows without sorting, so that any arm can be `rewritten`."""
    ones, total = jnp.ones_like(rows[:1, columns]), -(-len(rows) // TILE)
    size = even_size(total, BLOCK_FLOATS // (ones.size * TILE))
    tiles, steps, norms = map_chunks(
        lambda first: _coded(rows, columns, first + lax.iota(jnp.int32, size)), total, size, axis=2
    )
    unsorted = jnp.zeros((1, 0), jnp.int32)
    return Codes(tiles, steps.reshape(1, -1), norms.reshape(1, -1), unsorted, ones, ones, TILE)


def rewritten(codes: Codes, rows: Array, columns: slice, arms: Array) -> Codes:
    """Bring codes from `in_order` up to date with some arms' rows."""
    tiles = arms // TILE
    old = codes.tiles, *(each.reshape(1, 1, -1, TILE) for each in (codes.steps, codes.norms))
    new, steps, norms = jax.tree.map(
        lambda all_, some: all_.at[:, :, tiles].set(some, mode="drop"),
        old,
        _coded(rows, columns, tiles),
    )
    return dataclasses.replace(
        codes, tiles=new, steps=steps.reshape(1, -1), norms=norms.reshape(1, -1)
    )
