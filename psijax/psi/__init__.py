"""PSI-LinUCB: the inverse root L⁻¹ = (I − UVᵀ)/√μ, with A⁻¹ = L⁻ᵀL⁻¹, kept at low rank."""

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from psijax.psi.base import PSI
from psijax.psi.paper import PaperPSI
from psijax.psi.stable import StablePSI
from psijax.state import State


def init(
    dim: int,
    rank: int,
    ridge: ArrayLike = 1.0,
    variant: str = "stable",
    buffer: int | None = None,
    dtype: DTypeLike = jnp.float32,
) -> State:
    """Create an untrained PSI-LinUCB model.

    It equals exact LinUCB for as long as the contexts seen span at most `rank` dimensions.

    Args:
        dim: Length of a context.
        rank: Number of directions kept. A rank above `dim` means `dim`.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        variant: "stable", or "paper" for the method as printed.
        buffer: Spare directions filled between compressions: `rank` by default. 0 halves the
            memory of a model that learns from batches only.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        A state for the update and score functions.

    Examples:
        >>> import psijax as pj
        >>> pj.init(dim=784, rank=10)
        StablePSI(dim=784, rank=10, buffer=10, dtype=float32)

    References:
        Shustova, Sheshukova, Samsonov and Frolov, "Scalable LinUCB: Low-Rank Design Matrix Updates
        for Recommenders with Large Action Spaces". The stable variant is our own addition.
    """
    variants: dict[str, type[PSI]] = {"stable": StablePSI, "paper": PaperPSI}
    if not isinstance(variant, str) or variant not in variants:
        raise ValueError(f"variant must be 'stable' or 'paper', got {variant!r}")
    return variants[variant]._blank(ridge, dtype, dim=dim, rank=rank, buffer=buffer)
