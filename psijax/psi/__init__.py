"""PSI-LinUCB: the inverse root L⁻¹ = (I − UVᵀ)/√μ, with A⁻¹ = L⁻ᵀL⁻¹, kept at low rank.

With the paper open, read `paper`, which has its Update_arm and its rank-1 update, and
`integrator`, which has its PSI step and its batch increment. The rest are our own variants:
`stable` is the default. `scaled` gives it a ridge for each coordinate, and `adaptive`, `calibrated`
and `rank_zero` learn with that. `dense` is what they become when nothing needs compressing.
"""

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax.psi.adaptive import AdaptivePSI
from psijax.psi.base import PSI
from psijax.psi.calibrated import ENSEMBLE, CalibratedPSI
from psijax.psi.paper import PaperPSI
from psijax.psi.rank_zero import RankZeroPSI
from psijax.psi.stable import StablePSI
from psijax.state import State

_VARIANTS: dict[str, type[PSI]] = {
    "stable": StablePSI,
    "adaptive": AdaptivePSI,
    "calibrated": CalibratedPSI,
    "paper": PaperPSI,
}


def init(
    dim: int,
    rank: int,
    ridge: ArrayLike = 1.0,
    variant: str = "stable",
    buffer: int | None = None,
    dtype: DTypeLike = jnp.float32,
    *,
    ensemble: int | None = None,
) -> State:
    """Create an untrained PSI-LinUCB model.

    It equals exact LinUCB for as long as the contexts seen span at most `rank` dimensions.

    Args:
        dim: Length of a context.
        rank: Number of directions kept. A rank above `dim` means `dim`. The adaptive variant
            also takes 0, and then has no buffer.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        variant: "stable"; "adaptive", with a ridge for each coordinate, for categories, words and
            unscaled numbers; "calibrated", which adds to that what keeps means and widths right
            on long runs; or "paper" for the method as printed.
        buffer: Spare directions filled between compressions: `rank` by default. 0 halves the
            memory of a model that learns from batches only.
        dtype: float32, or float64 in JAX's 64-bit mode.
        ensemble: For the calibrated variant, the number of members that measure its error: 16 by
            default. Each takes 2 · dim numbers, and fewer give noisier widths.

    Returns:
        A state for the update and score functions.

    Raises:
        ValueError: If `variant` is unknown, a size or `ridge` is out of range, `dtype` is not
            available, or another variant is given `ensemble`.

    Examples:
        >>> import psijax as pj
        >>> pj.init(dim=784, rank=10)
        StablePSI(dim=784, rank=10, buffer=10, dtype=float32)

    References:
        Shustova, Sheshukova, Samsonov and Frolov, "Scalable LinUCB: Low-Rank Design Matrix Updates
        for Recommenders with Large Action Spaces". The other variants are our own additions. The
        ridge for each coordinate is that of LoFi: Chang and others, 2023. The ensemble follows Lu
        and Van Roy, "Ensemble Sampling", 2017.
    """
    if not isinstance(variant, str) or variant not in _VARIANTS:
        raise ValueError(
            f"variant must be 'stable', 'adaptive', 'calibrated' or 'paper', got {variant!r}"
        )
    if ensemble is not None and variant != "calibrated":
        raise ValueError(f"ensemble is a setting of the calibrated variant, not of {variant!r}")
    if variant == "adaptive" and checks.integer("rank", rank, minimum=0) == 0:
        checks.integer("buffer", 0 if buffer is None else buffer, minimum=0)
        return RankZeroPSI._blank(ridge, dtype, dim=dim)
    sizes = {"rank": rank, "buffer": buffer, "ensemble": ENSEMBLE if ensemble is None else ensemble}
    return _VARIANTS[variant]._blank(ridge, dtype, dim=dim, **sizes)
