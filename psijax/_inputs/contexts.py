"""Contexts of either kind, dense or sparse: from a caller, through the checks, to be scored."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks, host_arrays, scipy_sparse
from psijax._inputs.padding import padded_width
from psijax._inputs.sparse import Sparse, entries_of
from psijax._xla.sparse_rows import Contexts, Entries, dense
from psijax.linalg import pad_rows

T = TypeVar("T")

# SciPy's matrices and JAX's BCOO are taken too, outside traced code.
ContextsLike = ArrayLike | Sparse | Entries

# The numbers that a window of sparse contexts may gather or be spread over.
_WINDOW_FLOATS = 2**22


def given(name: str, value: Any, convert: Callable[[str, Any], Any] = checks.numeric) -> Any:
    """Do `checks.numeric` for contexts. Sparse ones on the host are padded to a few widths."""
    if isinstance(value, Sparse):
        return jax.tree.map(_widened if _on_host(value) else host_arrays.private, value)
    if isinstance(value, Entries):
        return value
    if type(value) is not np.ndarray and scipy_sparse.is_matrix(value):
        return scipy_sparse.as_entries(name, value)
    return convert(name, value)


def _on_host(sparse: Sparse) -> bool:
    return isinstance(sparse.indices, np.ndarray) and isinstance(sparse.values, np.ndarray)


def _widened(part: np.ndarray) -> np.ndarray:
    wide = np.zeros((*part.shape[:-1], padded_width(part.shape[-1])), part.dtype)
    wide[..., : part.shape[-1]] = part
    return wide


def leading_axes(xs: Any) -> tuple[int, ...]:
    """Return the shape of contexts without their last axis."""
    return np.shape(xs.values if isinstance(xs, Sparse) else xs)[:-1]


def checked(name: str, value: Any, dtype: DTypeLike, *allowed: tuple[Any, ...]) -> Contexts:
    """Do `checks.floats` for contexts. All the shapes allowed end in their length."""
    if isinstance(value, Sparse):
        if (axes := np.ndim(value.indices)) not in map(len, allowed):
            shapes = " or ".join(str((*shape[:-1], "nnz")).replace("'", "") for shape in allowed)
            raise ValueError(f"{name} must have shape {shapes}, got a Sparse with ndim {axes}")
        value = entries_of(name, value, allowed[0][-1], dtype)
    if not isinstance(value, Entries):
        return checks.floats(name, value, dtype, *allowed)
    checks.shape(name, value, *allowed)
    value = jax.tree.map(jax.numpy.asarray, value)
    return value.holding(value.values.astype(dtype))


def in_windows(score: Callable[..., T], xs: Contexts, gathered: int | None, *per_row: Any) -> T:
    """Return `score(xs, *per_row)`, taking sparse contexts a window of rows at a time.

    `score` gathers this many numbers for each entry. With None, it gets dense windows.
    """
    if not isinstance(xs, Entries):
        return score(xs, *per_row)

    def window(parts: tuple[Any, ...]) -> T:
        return score(parts[0] if gathered else dense(parts[0]), *parts[1:])

    floats = gathered * xs.width if gathered else math.prod(xs.shape[1:])
    count = -(-len(xs) // max(_WINDOW_FLOATS // max(floats, 1), 1))
    if count <= 1:
        return window((xs, *per_row))
    size = -(-len(xs) // count)
    windows = jax.tree.map(
        lambda part: pad_rows(part, count * size).reshape(count, size, *part.shape[1:]),
        (xs, *per_row),
    )
    scores = lax.map(window, windows)
    return jax.tree.map(lambda part: lax.collapse(part, 0, 2)[: len(xs)], scores)
