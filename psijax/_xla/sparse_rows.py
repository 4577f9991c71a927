"""Sparse contexts inside traced code, and what can be done with them in time free of `dim`."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._xla.indexing import on_one_thread

# So few numbers are gathered in less time than it takes to wake a thread.
FEW_GATHERS = 2**13


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """Contexts whose indices are distinct within a row. An entry not in use has the index `dim`.

    It has the shape of the dense array that it stands for. A bad row has a value that is NaN.
    """

    indices: Array
    values: Array
    dim: int = dataclasses.field(metadata={"static": True})
    num_arms: int = dataclasses.field(default=1, metadata={"static": True})  # that read them

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array."""
        return (*self.values.shape[:-1], self.dim)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self.values.ndim

    @property
    def nnz(self) -> int:
        """The number of entries in a row."""
        return self.values.shape[-1]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "SparseRows":
        return jax.tree.map(lambda part: part[rows], self)

    def with_values(self, values: Array) -> "SparseRows":
        """Return other values at the same indices."""
        return dataclasses.replace(self, values=values)

    def gather(self, rows: Array) -> Array:
        """Gather the columns of (..., dim) that the entries point to."""
        return jnp.take(rows, self.indices, axis=-1, mode="clip")

    def dot(self, rows: Array) -> Array:
        """Multiply (..., dim) by each context. The axes of the contexts come last."""
        picked = self.gather(rows)
        if picked.size * self.num_arms > FEW_GATHERS:
            # A product runs a long gather at twice the speed of a loop that also sums.
            axes = "abcdefgh"[: self.ndim - 1]
            formula = f"...{axes}k,{axes}k->...{axes}"
            return jnp.einsum(formula, picked, self.values, precision="highest")
        sums = jnp.sum(picked * jnp.broadcast_to(self.values, picked.shape), axis=-1)
        return on_one_thread(sums, self.indices)


Contexts = Array | SparseRows
C = TypeVar("C", bound=Contexts)


class KroneckerRows(NamedTuple):
    """The rows x ⊗ z of a batch, held as their two factors."""

    xs: Contexts
    zs: Contexts


def dense(xs: Contexts | KroneckerRows) -> Array:
    """Return contexts as an array."""
    if isinstance(xs, KroneckerRows):
        return lax.collapse(dense(xs.xs)[:, :, None] * dense(xs.zs)[:, None, :], 1)
    if not isinstance(xs, SparseRows):
        return xs
    flat = flattened(xs)
    numbers = lax.ScatterDimensionNumbers((), (1,), (1,), (0,), (0,))
    blank = jnp.zeros(flat.shape, xs.values.dtype)
    # Clipping keeps the NaN of a bad row, and adds the zeros of padding to the last coordinate.
    rows = lax.scatter_add(blank, flat.indices[..., None], flat.values, numbers, mode="clip")
    return rows.reshape(xs.shape)


def flattened(xs: C) -> C:
    """Return contexts as the rows of a matrix."""
    return jax.tree.map(lambda part: part.reshape(-1, part.shape[-1]), xs)


def squares(xs: C) -> C:
    """Square each coordinate."""
    return xs.with_values(xs.values**2) if isinstance(xs, SparseRows) else xs * xs  # type: ignore[return-value]
