"""Padding a batch on the host, so that batches of all lengths share a few compilations."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from psijax._inputs import host_arrays

LENGTHS = (64, 512, 4096)
# Beyond this, padding costs more than the compilation that it saves.
_MOST_ADDED_FLOATS = 2**26


def worth_padding(batch: Array) -> bool:
    """Whether a batch that JAX already holds is short, and was not placed on purpose."""
    return batch.ndim > 0 and len(batch) <= LENGTHS[-1] and not batch.committed


def padded_length(rows: int, dim: int) -> int:
    """Return the length that a batch of rows this long is padded to."""
    length = next((size for size in LENGTHS if rows <= size), 1 << (rows - 1).bit_length())
    return length if (length - rows) * dim <= _MOST_ADDED_FLOATS else rows


def padded_width(entries: int) -> int:
    """Return the width of sparse rows that hold this many entries."""
    return max(1 << (int(entries) - 1).bit_length(), 8)


def padded(values: Any, length: int, dtype: DTypeLike | None = None) -> np.ndarray:
    """Return a copy with rows of zeros added. A JAX operation would compile for each length."""
    values = np.asarray(values)
    dtype = values.dtype if dtype is None else dtype
    copy = host_arrays.aligned_zeros((length, *values.shape[1:]), dtype)
    with np.errstate(over="ignore"):
        copy[: len(values)] = values
    return copy


def even_size(total: int, most: int) -> int:
    """The smallest size that covers `total` in as few parts as a size of `most` does."""
    parts = -(-total // max(most, 1))
    return -(-total // max(parts, 1))
