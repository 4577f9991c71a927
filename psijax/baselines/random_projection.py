"""Exact LinUCB on a random projection of the contexts."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks, host_arrays
from psijax._xla.sparse_rows import Contexts
from psijax.baselines.exact import InverseModel
from psijax.linalg import matmul, right_multiplied
from psijax.state import PER_STACK, STATIC, State, common_fields


class CBRAP(InverseModel):
    """Sherman–Morrison on Mx. A stack of arms holds M once."""

    _kind = "cbrap"

    size: int = dataclasses.field(metadata=STATIC)
    projection: Array = dataclasses.field(metadata=PER_STACK)  # Mᵀ, (dim, size)

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        size = checks.integer("size", settings["size"])
        projection = jnp.eye(common["dim"], size, dtype=dtype)
        return cls(**common, **cls._prior(size, common["ridge"]), size=size, projection=projection)

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        return super()._moments(right_multiplied(xs, self.projection))

    def _solve(self, x: Array) -> Array:
        return matmul(self.projection, super()._solve(matmul(x, self.projection)))

    def _noise(self, key: Array) -> Array:
        return matmul(self.projection, super()._noise(key))

    def _learn_row(self, x: Array, reward: Array) -> Self:
        return super()._learn_row(matmul(x, self.projection), reward)

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        return super()._learn_window(matmul(xs, self.projection), rewards, count)


def cbrap(
    key: Array, dim: int, size: int, ridge: ArrayLike = 1.0, dtype: DTypeLike = jnp.float32
) -> State:
    """Create CBRAP: exact LinUCB on Mx, for a random M of N(0, 1/size) entries.

    Args:
        key: Draws M. Arms of one stack must have the same.
        dim: Length of a context.
        size: Length of a projected context.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Raises:
        ValueError: If a size is not a positive integer, `ridge` is not positive, or `dtype` is not
            available.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> pj.baselines.cbrap(jax.random.key(0), dim=9, size=3)
        CBRAP(dim=9, size=3, dtype=float32)

    References:
        Yu, Lyu and King, 2017.
    """
    state = CBRAP._blank(ridge, dtype, dim=dim, size=size)
    normal = jax.random.normal(host_arrays.private_copy(key), state.projection.shape, state.dtype)
    return state._replace(projection=normal * state.size**-0.5)
