"""SciPy's and JAX's sparse matrices, turned into rows of one width on the host."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from psijax._inputs import checks
from psijax._inputs.padding import padded_width
from psijax._inputs.sparse import Sparse
from psijax._xla.sparse_rows import SparseRows

F = TypeVar("F", bound=Callable[..., Any])

# A matrix is taken in pieces if rows of one width would hold more than this, and mostly padding.
_MOST_ENTRIES = 2**24
_MOST_PADDING = 8


def is_sparse_matrix(value: Any) -> bool:
    """Tell a sparse matrix. Nobody can hold one of a library that has not been imported."""
    scipy, own = sys.modules.get("scipy.sparse"), sys.modules.get("jax.experimental.sparse")
    return bool(scipy and scipy.issparse(value)) or bool(own and isinstance(value, own.JAXSparse))


def _compressed(name: str, matrix: Any) -> Any:
    """Return a matrix as SciPy's rows, with its leading axes as one. It may be the caller's own."""
    import scipy.sparse

    if hasattr(matrix, "tocsr"):
        if matrix.ndim == 2:
            return matrix.tocsr()
        places = matrix.tocoo()
        coordinates, values = places.coords, places.data
    else:
        coordinates, values = _coordinates(name, matrix)
    shape = math.prod(matrix.shape[:-1]), matrix.shape[-1]
    rows = np.ravel_multi_index((0 * coordinates[-1], *coordinates[:-1]), (1, *matrix.shape[:-1]))
    return scipy.sparse.csr_array((values, (rows, coordinates[-1])), shape=shape)


def _coordinates(name: str, matrix: Any) -> tuple[Any, np.ndarray]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrix)):
        raise ValueError(
            f"{name} is a traced {type(matrix).__name__}, whose longest row is not known: inside "
            "jit, vmap or scan, pass psijax.Sparse(indices, values)"
        )
    if not hasattr(matrix, "n_batch") or not matrix.shape:
        raise ValueError(f"{name} must be a BCOO or a BCSR with an axis, got {matrix!r}")
    with jax.ensure_compile_time_eval():
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
    places, values = np.asarray(matrix.indices), np.asarray(matrix.data)
    # BCOO pads with places past the end.
    stored = (places < np.array(matrix.shape)).all(axis=1)
    dtype = np.float32 if values.dtype.itemsize < 4 else values.dtype
    return (places[stored] % np.array(matrix.shape)).T, values[stored].astype(dtype)


def matrix_to_sparse_rows(name: str, matrix: Any) -> SparseRows:
    """Return the rows of a matrix, padded to the longest."""
    rows, dim = _compressed(name, matrix), matrix.shape[-1]
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    lengths = np.diff(rows.indptr)
    used = np.arange(padded_width(lengths.max(initial=0))) < lengths[:, None]
    data = checks.numeric_view(name, rows.data[: rows.nnz])
    indices = np.full(used.shape, dim, np.int32)
    values = np.zeros(used.shape, np.result_type(data.dtype, np.float32))
    indices[used], values[used] = rows.indices[: rows.nnz], data
    shape = (*matrix.shape[:-1], used.shape[1])
    return SparseRows(indices.reshape(shape), values.reshape(shape), dim)  # type: ignore[arg-type]


def _pieces(starts: np.ndarray, low: int, high: int) -> Iterator[slice]:
    """Halve a run of rows until a long one no longer pads too many others."""
    entries = (high - low) * int(np.diff(starts[low : high + 1]).max(initial=0))
    if entries <= max(_MOST_ENTRIES, _MOST_PADDING * int(starts[high] - starts[low])):
        yield slice(low, high)
    else:
        middle = low + (1 << (high - low - 1).bit_length() - 1)
        yield from _pieces(starts, low, middle)
        yield from _pieces(starts, middle, high)


def split_large_matrix(*per_row: str, learns: bool = False) -> Callable[[F], F]:
    """Let a function take its `xs` in pieces, if that is a large matrix with a few long rows.

    The arguments named are cut alike, and so is a `mask` with a row for each context. A function
    that `learns` gets each result as its first argument, and the results of any other are joined.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        names = list(signature.parameters)
        position = names.index("xs")

        @functools.wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            xs: Any = args[position] if position < len(args) else named.get("xs")
            if not is_sparse_matrix(xs) or xs.ndim != 2 or math.prod(xs.shape) <= _MOST_ENTRIES:
                return function(*args, **named)
            given = signature.bind(*args, **named).arguments
            given["xs"] = rows = _compressed("xs", xs)
            pieces = list(_pieces(rows.indptr, 0, xs.shape[0]))
            if len(pieces) == 1:
                return function(**given)
            cut = [name for name in per_row if given.get(name) is not None]
            cut += ["mask"] * (np.ndim(given.get("mask")) == 2)  # type: ignore[arg-type]
            whole = {"xs": rows} | {name: _rows(name, given[name], xs.shape[0]) for name in cut}
            results = []
            for piece in pieces:
                result = function(**given | {name: part[piece] for name, part in whole.items()})
                if learns:
                    given[names[0]] = result
                else:
                    results.append(result)
            return result if learns else jax.tree.map(lambda *all_: jnp.concatenate(all_), *results)

        return call  # type: ignore[return-value]

    return decorate


def _rows(name: str, value: Any, count: int) -> Any:
    """Return an argument in a form that can be cut into rows."""
    if is_sparse_matrix(value):
        value = matrix_to_sparse_rows(name, value)
    elif not isinstance(value, Sparse | SparseRows):
        value = (checks.indices if name == "arm_ids" else checks.numeric_view)(name, value)
    if (found := np.shape(jax.tree.leaves(value)[0])[:1]) != (count,):
        raise ValueError(
            f"{name} must have {count} rows, as xs has, got {found[0] if found else 0}"
        )
    return value
