"""Converts and checks contexts, dense or sparse, and splits many sparse ones into windows."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks, host_arrays, scipy_sparse
from psijax._inputs.padding import even_size, padded_width
from psijax._inputs.sparse import Sparse, to_sparse_rows
from psijax._xla.sparse_rows import Contexts, SparseRows, dense
from psijax.linalg import pad_rows

T = TypeVar("T")

# SciPy's matrices and JAX's BCOO are taken too, outside traced code.
ContextsLike = ArrayLike | Sparse | SparseRows

# The numbers that a window of sparse contexts may gather or be spread over.
_WINDOW_FLOATS = 2**22


def convert(name: str, value: Any, to_array: Callable[[str, Any], Any] = checks.numeric) -> Any:
    """Do `checks.numeric` for contexts. Sparse ones on the host are padded to a few widths."""
    if isinstance(value, Sparse):
        return jax.tree.map(_widened if _on_host(value) else host_arrays.private_copy, value)
    if isinstance(value, SparseRows):
        return value
    if type(value) is not np.ndarray and scipy_sparse.is_sparse_matrix(value):
        return scipy_sparse.matrix_to_sparse_rows(name, value)
    return to_array(name, value)


def convert_row(name: str, value: Any) -> Any:
    """Do `convert` for one context, which SciPy gives as a matrix of one row."""
    row = convert(name, value)
    return row[0] if isinstance(row, SparseRows) and row.shape[:-1] == (1,) else row


def _on_host(sparse: Sparse) -> bool:
    return isinstance(sparse.indices, np.ndarray) and isinstance(sparse.values, np.ndarray)


def _widened(part: np.ndarray) -> np.ndarray:
    wide = np.zeros((*part.shape[:-1], padded_width(part.shape[-1])), part.dtype)
    wide[..., : part.shape[-1]] = part
    return wide


def leading_axes(xs: Any) -> tuple[int, ...]:
    """Return the shape of contexts without their last axis."""
    return np.shape(xs.values if isinstance(xs, Sparse) else xs)[:-1]


def check_shape(name: str, value: Any, *allowed: tuple[Any, ...]) -> None:
    """Do `checks.shape` for contexts. A `Sparse` has no length, so only its axes are counted."""
    if not isinstance(value, Sparse):
        checks.shape(name, value, *allowed)
    elif (axes := np.ndim(value.indices)) not in map(len, allowed):
        shapes = " or ".join(str((*shape[:-1], "nnz")).replace("'", "") for shape in allowed)
        raise ValueError(f"{name} must have shape {shapes}, got a Sparse with ndim {axes}")


def check(name: str, value: Any, dtype: DTypeLike, *allowed: tuple[Any, ...]) -> Contexts:
    """Do `checks.floats` for contexts. All the shapes allowed end in their length."""
    if isinstance(value, Sparse):
        check_shape(name, value, *allowed)
        value = to_sparse_rows(name, value, allowed[0][-1], dtype)
    if not isinstance(value, SparseRows):
        return checks.floats(name, value, dtype, *allowed)
    checks.shape(name, value, *allowed)
    value = jax.tree.map(jax.numpy.asarray, value)
    return value.with_values(value.values.astype(dtype))


def in_windows(score: Callable[..., T], xs: Contexts, gathered: int | None, *per_row: Any) -> T:
    """Return `score(xs, *per_row)`, taking sparse contexts a window of rows at a time.

    `score` gathers this many numbers for each entry. With None, it gets dense windows.
    """
    if not isinstance(xs, SparseRows):
        return score(xs, *per_row)

    def window(parts: tuple[Any, ...]) -> T:
        return score(parts[0] if gathered else dense(parts[0]), *parts[1:])

    floats = gathered * xs.nnz if gathered else math.prod(xs.shape[1:])
    size = even_size(len(xs), _WINDOW_FLOATS // max(floats, 1))
    if size == len(xs):
        return window((xs, *per_row))
    count = -(-len(xs) // size)
    windows = jax.tree.map(
        lambda part: pad_rows(part, count * size).reshape(count, size, *part.shape[1:]),
        (xs, *per_row),
    )
    scores = lax.map(window, windows)
    return jax.tree.map(lambda part: lax.collapse(part, 0, 2)[: len(xs)], scores)
