"""Reading and writing along the first axis, by indices that are never negative.

`array[index]` also wraps negative indices, which costs kernels to compile and to run.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._xla.mesh import on_the_mesh

T = TypeVar("T")

_QUICK_GATHER = 2**16  # numbers, in rows


def take_row(array: Array, index: Array) -> Array:
    """Return a row. An index past the end gives the last one."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def take_rows(array: Array, index: Array) -> Array:
    """Gather rows. An index outside the array gives the nearest one."""
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.gather(array, index[:, None], numbers, (1, *array.shape[1:]), mode="clip")


def sliced(tree: T, first: Array, size: int, axis: int = 0) -> T:
    """Return the same part of each array."""
    return jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, first, size, axis), tree)


def on_one_thread(gathered: Array, indices: Array) -> Array:
    """Return what a small gather led to as it is, by way of a write in place.

    On a CPU, XLA judges a gather by the size of its source, and would wake a thread for half of it.
    It never splits a write in place. The indices hide from it that the write starts at 0.
    """
    if gathered.size == 0:
        return gathered
    start = lax.min(indices.ravel()[0], jnp.int32(0))
    room = jnp.zeros(gathered.size + 1, gathered.dtype)
    room = lax.dynamic_update_slice(room, gathered.ravel(), (start,), allow_negative_indices=False)
    return room[:-1].reshape(gathered.shape)


def take_few_rows(array: Array, index: Array) -> Array:
    """Do `take_rows` from a large array, on one thread if that is quicker."""
    rows = take_rows(array, index)
    return on_one_thread(rows, index) if rows.size <= _QUICK_GATHER else rows


def nonzero_first(flags: Array) -> tuple[Array, Array]:
    """Return places of which the first `count` are those that are true, in order, and `count`."""
    # An argsort would be slow, and under `shard_map` older versions of XLA get it wrong.
    places, ranks = lax.iota(jnp.int32, len(flags)), jnp.cumsum(flags, dtype=jnp.int32)
    return scatter(places, jnp.where(flags, ranks - 1, len(flags)), places), ranks[-1]


def write_rows(array: Array, rows: Array, start: Array) -> Array:
    """Overwrite rows from `start`, which must exist, dropping those that pass the end."""
    if len(rows) == 1:
        array, rows = on_the_mesh(array, rows)
        return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)
    if len(array) > 4 * len(rows):
        return scatter(array, start + jnp.arange(len(rows), dtype=start.dtype), rows)
    source = jnp.arange(len(array), dtype=start.dtype) - start
    written = (source >= 0) & (source < len(rows))
    return jnp.where(written[:, None], take_rows(rows, source), array)


def scatter(arrays: T, index: Array, rows: T) -> T:
    """Overwrite the same rows in each array of a tree. An index past the end is dropped."""

    def put(array: Array, rows: Array) -> Array:
        numbers = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
        return lax.scatter(array, index[:, None], rows, numbers, mode="drop")

    return jax.tree.map(put, arrays, rows)


def scatter_in_a_loop(arrays: T, index: Array, rows: T) -> T:
    """Do `scatter` for indices that all exist. A CPU would otherwise run a loop for each array."""

    def put(place: Array, arrays: T) -> T:
        at = take_row(index, place)
        return jax.tree.map(
            lambda array, rows: write_rows(array, take_row(rows, place)[None], at), arrays, rows
        )

    return lax.fori_loop(0, len(index), put, arrays)
