"""Sparse contexts as a caller gives them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax._xla.sparse_rows import SparseRows

# Up to this many entries in a row, comparing all pairs is faster than sorting.
_PAIRWISE = 128
# The most pairs that are compared at once.
_PAIRS = 2**22


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Sparse:
    """Contexts as their non-zeros: x[indices[k]] += values[k]. Taken wherever `x` or `xs` is.

    It is a pytree of fixed shape, so rows of different lengths are padded with values of 0, at any
    index. Repeated indices add up. Any other value at an index outside 0..dim − 1 makes a bad row
    in an update, and a NaN score. Indexing it picks rows.

    Attributes:
        indices: The coordinates, (..., nnz) integers.
        values: The values there, of the same shape.

    Examples:
        >>> import psijax as pj
        >>> state = pj.init(dim=1000, rank=0, variant="adaptive")
        >>> xs = pj.Sparse(indices=[[7, 7], [900, 0]], values=[[1, 1], [3, 0]])
        >>> pj.ucb_scores(state, xs).tolist()
        [2.0, 3.0]
        >>> state = pj.rank1_update(state, xs[0], reward=5.0)
        >>> round(float(pj.predict(state, xs[0])[0]), 5)
        4.0
    """

    indices: Array
    values: Array

    def __init__(self, indices: ArrayLike, values: ArrayLike) -> None:
        vars(self).update(
            indices=checks.indices("indices", indices), values=checks.numeric("values", values)
        )
        if not np.shape(self.indices) or np.shape(self.indices) != np.shape(self.values):
            raise ValueError(
                "indices and values must have one shape (..., nnz), got "
                f"{np.shape(self.indices)} and {np.shape(self.values)}"
            )

    def __len__(self) -> int:
        if self.values.ndim < 2:
            raise TypeError("a Sparse that is one context has no rows")
        return len(self.values)

    def __getitem__(self, rows: Any) -> Self:
        rows = (*(rows if isinstance(rows, tuple) else (rows,)), slice(None))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in rows)
        return jax.tree.map(lambda part: (jnp.asarray(part) if traced else part)[rows], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[row] for row in range(len(self)))


def _assemble(_: None, leaves: Any) -> Sparse:
    """JAX's leaves need not be arrays, so they are not checked."""
    sparse = object.__new__(Sparse)
    vars(sparse).update(zip(("indices", "values"), leaves, strict=True))
    return sparse


jax.tree_util.register_pytree_with_keys(
    Sparse,
    lambda sparse: ([(GetAttrKey(name), leaf) for name, leaf in vars(sparse).items()], None),
    _assemble,
    lambda sparse: ((sparse.indices, sparse.values), None),
)


def to_sparse_rows(name: str, sparse: Sparse, dim: int, dtype: DTypeLike) -> SparseRows:
    """Add up repeated indices, and mark the rows that point outside a context."""
    indices = jnp.asarray(checks.indices(f"{name}.indices", sparse.indices))
    values = checks.floats(f"{name}.values", sparse.values, dtype, indices.shape)
    inside = (indices >= 0) & (indices < dim)
    values = jnp.where(inside | (values == 0), values, jnp.nan)
    indices = jnp.where(inside, indices, dim)
    width = indices.shape[-1]
    if indices.size == 0:
        shape = (*indices.shape[:-1], max(width, 1))
        return SparseRows(jnp.full(shape, dim, jnp.int32), jnp.zeros(shape, dtype), dim)

    rows = indices.reshape(-1, width), values.reshape(-1, width)
    merge = _merge_pairs if width <= _PAIRWISE else _merge_sorted
    at_once = _PAIRS // width**2 if width <= _PAIRWISE else len(rows[0])
    if len(rows[0]) <= at_once:
        places, sums, counted = jax.vmap(merge)(rows)
    else:
        places, sums, counted = lax.map(merge, rows, batch_size=at_once)
    places, sums = jnp.where(counted, places, dim), jnp.where(counted, sums, 0)
    return SparseRows(places.reshape(indices.shape), sums.reshape(indices.shape), dim)


def _merge_pairs(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Return the indices, the sum of the values at each, and a mark on one of each index."""
    indices, values = row
    places = jnp.arange(len(indices), dtype=jnp.int32)
    same = indices[:, None] == indices[None, :]
    first = jnp.min(jnp.where(same, places[:, None], len(places)), axis=0)
    return indices, jnp.sum(jnp.where(same, values[:, None], 0), axis=0), first == places


def _merge_sorted(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    indices, values = lax.sort(row, num_keys=1)
    first = jnp.append(True, indices[1:] != indices[:-1])
    runs = jnp.cumsum(first, dtype=jnp.int32) - 1
    return indices, jnp.zeros_like(values).at[runs].add(values)[runs], first
