"""SOFUL and CBSCFD: LinUCB on one Frequent Directions sketch."""

from typing import Any, Self

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax.baselines.sketch import Block, Sketch
from psijax.state import State, common_fields


class FrequentDirections(Sketch):
    """Room for 2m rows. A shrink subtracts δ = σ_m² from every squared singular value."""

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        # dim + 1 already loses nothing.
        size = min(checks.integer("size", settings["size"]), common["dim"] + 1)
        return cls(**common, **cls._empty(2 * size, common["dim"], common["ridge"]), size=size)

    def _blocks(self) -> list[Block]:
        return [Block(0, 2 * self.size, keep=self.size - 1)]


class SOFUL(FrequentDirections):
    """μ stays λ, so A − (Σδ)I ⪯ Â ⪯ A."""

    _kind = "soful"
    _compensates = False


class CBSCFD(FrequentDirections):
    """μ rises by each δ, so A ⪯ Â ⪯ A + (Σδ)I."""

    _kind = "cbscfd"
    _compensates = True


def soful(dim: int, size: int, ridge: ArrayLike = 1.0, dtype: DTypeLike = jnp.float32) -> State:
    """Create SOFUL: LinUCB with ZᵀZ + λI for A, where Z is a Frequent Directions sketch.

    It is exact for data of rank below `size`.

    Args:
        dim: Length of a context.
        size: m. The sketch has room for 2m rows, and is shrunk when they are full.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Raises:
        ValueError: If a size is not a positive integer, `ridge` is not positive, or `dtype` is not
            available.

    Examples:
        >>> import psijax as pj
        >>> pj.baselines.soful(dim=9, size=3)
        SOFUL(dim=9, size=3, dtype=float32)

    References:
        Kuzborskij, Cella and Cesa-Bianchi, 2019.
    """
    return SOFUL._blank(ridge, dtype, dim=dim, size=size)


def cbscfd(dim: int, size: int, ridge: ArrayLike = 1.0, dtype: DTypeLike = jnp.float32) -> State:
    """Create CBSCFD: LinUCB with ZᵀZ + μI for A, where μ rises by what the sketch Z loses.

    It is exact for data of rank below `size`.

    Args:
        dim: Length of a context.
        size: m. The sketch has room for 2m rows, and is shrunk when they are full.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Raises:
        ValueError: If a size is not a positive integer, `ridge` is not positive, or `dtype` is not
            available.

    Examples:
        >>> import psijax as pj
        >>> pj.baselines.cbscfd(dim=9, size=3)
        CBSCFD(dim=9, size=3, dtype=float32)

    References:
        Chen, Luo, Zhang, Yu and Lian, 2020.
    """
    return CBSCFD._blank(ridge, dtype, dim=dim, size=size)
