"""Dyadic Block Sketching: a sketch that doubles when it would exceed its error budget."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax.baselines.sketch import Block, Sketch
from psijax.state import STATIC, State, common_fields


def _dyadic_blocks(dim: int, size: int, max_size: int) -> list[Block]:
    """⌊log₂(dim/size + 1)⌋ doubling blocks, then one of size `dim` that loses nothing."""
    doubling = [size << level for level in range((dim // size + 1).bit_length() - 1)]
    blocks: list[Block] = []
    for keep in [*(keep for keep in doubling if keep < dim), dim]:
        start = blocks[-1].stop if blocks else 0
        if keep <= max_size:
            blocks.append(Block(start, start + 2 * keep, keep))
    return blocks


class DBSL(Sketch):
    """A block of size l has room for 2l rows, and a shrink subtracts σ_(l+1)².

    Whether to freeze is decided when a block is full. Rows are exact until a shrink, so waiting
    adds no error, and a frozen block uses all the rows allocated to it.
    """

    _kind = "dbsl"
    _compensates = True

    max_size: int = dataclasses.field(metadata=STATIC)
    budget: Array  # ε
    block_mass: Array  # Σ‖x‖² over the active block

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        dim, cap = common["dim"], settings["max_size"]
        size = min(checks.integer("size", settings["size"]), dim)
        cap = min(max(8 * size, 64) if cap is None else checks.integer("max_size", cap, size), dim)
        return cls(
            **common,
            **cls._empty(_dyadic_blocks(dim, size, cap)[-1].stop, dim, common["ridge"]),
            size=size,
            max_size=cap,
            budget=jnp.ones((), dtype),
            block_mass=jnp.zeros((), dtype),
        )

    @property
    def live_nbytes(self) -> Array:
        """The part of `nbytes` that the blocks opened so far take, for one model."""
        rows, allocated = self._stop().astype(self.dtype), self.sketch.shape[0]
        unused = (allocated - rows) * (self.dim + 1) + (float(allocated) ** 2 - rows**2)
        return self.nbytes - unused * self.dtype.itemsize

    def _blocks(self) -> list[Block]:
        return _dyadic_blocks(self.dim, self.size, self.max_size)

    def _grow(self, count: Array, mass: Array) -> Self:
        return Sketch._grow(self._replace(block_mass=self.block_mass + mass), count, mass)

    def _freezes(self, block: Block, energies: Array) -> Array | bool:
        if block == self._blocks()[-1]:
            return False
        lossy = energies[block.keep] > self._noise_level(energies[0])
        return lossy & (self.block_mass >= self.budget * self.size)

    def _freeze(self) -> Self:
        return self._replace(block_mass=jnp.zeros_like(self.block_mass))


def dbsl(
    dim: int,
    size: int,
    budget: ArrayLike,
    ridge: ArrayLike = 1.0,
    max_size: int | None = None,
    dtype: DTypeLike = jnp.float32,
) -> State:
    """Create DBSLinUCB, whose sketch Z grows so that ‖XᵀX − ZᵀZ‖₂ ≤ 2 · budget.

    Args:
        dim: Length of a context.
        size: Size of the first block.
        budget: The error budget ε. May be traced.
        ridge: λ. May be traced.
        max_size: The largest block, by default max(8 · size, 64). Shapes are static, so all
            blocks are allocated at once: `nbytes` counts them, and `live_nbytes` those in use.
            The last block never freezes. It shrinks as CBSCFD does, and the bound then lapses.
            With `max_size=dim` the last block is exact and the bound always holds.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Raises:
        ValueError: If a size is not a positive integer, `ridge` or `budget` is not positive, or
            `dtype` is not available.

    Examples:
        >>> import psijax as pj
        >>> pj.baselines.dbsl(dim=200, size=3, budget=10.0)
        DBSL(dim=200, size=3, max_size=64, dtype=float32)

    References:
        Wen et al., 2024. This is written from public implementations and summaries, not from that
        paper's text.
    """
    state = DBSL._blank(ridge, dtype, dim=dim, size=size, max_size=max_size)
    return state._replace(budget=checks.positive("budget", budget, state.dtype))
