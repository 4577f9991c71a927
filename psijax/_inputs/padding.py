"""Padding a batch on the host, so that batches of all lengths share a few compilations."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from psijax._inputs import checks, host_arrays
from psijax._inputs.sparse import Sparse
from psijax._xla.sparse_rows import Entries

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
    copy = host_arrays.aligned_zeros(
        (length, *values.shape[1:]), values.dtype if dtype is None else dtype
    )
    with np.errstate(over="ignore"):
        copy[: len(values)] = values
    return copy


def padded_batch(
    dim: int, dtype: DTypeLike, xs: Any, rewards: Any, weights: Any, keep: int
) -> tuple[Any, ...]:
    """Check a batch, and pad it with weight 0 unless it has at most `keep` rows."""
    if not isinstance(xs, Sparse | Entries):
        xs = checks.borrowed("xs", np.asarray(xs))
        xs = xs.reshape(0, dim) if xs.shape == (0,) else xs
    if not isinstance(xs, Sparse):
        checks.shape("xs", xs, ("n", dim))
    elif xs.values.ndim != 2:
        raise ValueError(f"xs must have shape (n, nnz), got a Sparse with ndim {xs.values.ndim}")
    rows, width = jax.tree.leaves(xs)[0].shape
    parts = {"rewards": rewards, "weights": np.ones(rows) if weights is None else weights}
    for name, part in parts.items():
        checks.shape(name, part, (rows,))
    length = rows if rows <= keep else padded_length(rows, width)
    if isinstance(xs, np.ndarray):
        xs = padded(xs, length, dtype)
    else:
        xs = jax.tree.map(lambda part: padded(part, length), xs)
    return xs, *(
        padded(checks.borrowed(name, np.asarray(part)), length, dtype)
        for name, part in parts.items()
    )
