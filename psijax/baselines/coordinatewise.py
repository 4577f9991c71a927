"""LinUCB that keeps only the diagonal of A."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from psijax.entries import Contexts, Entries
from psijax.linalg import matmul
from psijax.state import State, common_fields, per_coordinate


class Diagonal(State):
    """Keeps D = λ + Σx² and b, coordinate by coordinate."""

    _kind = "diagonal"
    _gathers = True

    design: Array = per_coordinate()
    moment: Array = per_coordinate()

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        zeros = jnp.zeros(common["dim"], dtype)
        return cls(**common, design=zeros + common["ridge"], moment=zeros)

    def _breadth(self) -> int:
        return 2

    def _conditioning(self) -> Array:
        # Coordinates never mix, so nothing cancels.
        return jnp.ones_like(self.ridge)

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        if isinstance(xs, Entries):
            solved = xs.values / xs.picked(self.design)
            return xs.holding(solved).times(self.moment), jnp.sum(solved * xs.values, axis=-1)
        return matmul(xs, self.moment / self.design), matmul(xs * xs, 1 / self.design)

    def _solve(self, x: Array) -> Array:
        return x / self.design

    def _noise(self, key: Array) -> Array:
        return jax.random.normal(key, (self.dim,), self.dtype) * lax.rsqrt(self.design)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        return self._replace(design=self.design + x * x, moment=self.moment + reward * x)

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        return self._replace(
            design=self.design + jnp.sum(xs * xs, axis=0), moment=self.moment + matmul(rewards, xs)
        )

    def _forget(self, factor: Array) -> Self:
        design = self.ridge + factor * (self.design - self.ridge)
        return self._replace(design=design, moment=factor * self.moment)


def diagonal(dim: int, ridge: ArrayLike = 1.0, dtype: DTypeLike = jnp.float32) -> State:
    """Create Diag-LinUCB, which keeps D = λ + Σx² for A, in O(dim).

    θ = b/D and the squared width is Σx²/D. It is exact for one-hot contexts.

    Args:
        dim: Length of a context.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Examples:
        >>> import psijax as pj
        >>> pj.baselines.diagonal(dim=3)
        Diagonal(dim=3, dtype=float32)

    References:
        Yi et al., 2023.
    """
    return Diagonal._blank(ridge, dtype, dim=dim)
