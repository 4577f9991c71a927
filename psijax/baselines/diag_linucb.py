"""LinUCB that keeps only the diagonal of A."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psijax._xla.sparse_rows import Contexts, SparseRows
from psijax.baselines.per_coordinate import PER_COORDINATE, PerCoordinate
from psijax.linalg import matmul
from psijax.state import State


class Diagonal(PerCoordinate):
    """Keeps D and b, coordinate by coordinate."""

    _kind = "diagonal"

    moment: Array = dataclasses.field(metadata=PER_COORDINATE)

    @property
    def theta(self) -> Array:
        """θ = b/D."""
        return self.moment / self.design

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        if isinstance(xs, SparseRows):
            solved = xs.values / xs.gather(self.design)
            return xs.with_values(solved).dot(self.moment), jnp.sum(solved * xs.values, axis=-1)
        return matmul(xs, self.theta), matmul(xs * xs, 1 / self.design)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        return self._replace(design=self.design + x * x, moment=self.moment + reward * x)

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        design = self.design + jnp.sum(xs * xs, axis=0)
        return self._replace(design=design, moment=self.moment + matmul(rewards, xs))

    def _forget(self, factor: Array) -> Self:
        return self._decay(factor)._replace(moment=factor * self.moment)


def diagonal(dim: int, ridge: ArrayLike = 1.0, dtype: DTypeLike = jnp.float32) -> State:
    """Create Diag-LinUCB, which keeps D = λ + Σx² for A, in O(dim).

    θ = b/D and the squared width is Σx²/D. It is exact for one-hot contexts.

    Args:
        dim: Length of a context.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Raises:
        ValueError: If a size is not a positive integer, `ridge` is not positive, or `dtype` is not
            available.

    Examples:
        >>> import psijax as pj
        >>> pj.baselines.diagonal(dim=3)
        Diagonal(dim=3, dtype=float32)

    References:
        Yi et al., 2023.
    """
    return Diagonal._blank(ridge, dtype, dim=dim)
