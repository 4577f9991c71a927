"""Adaptive PSI-LinUCB: the stable variant with a ridge for each coordinate, as `scaled` keeps it.

Without the correlations that were cut, A claims to know more than the rows have shown, and θ would
settle too early. So `boost` tracks by how much, and lengthens θ's steps along the cut directions.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from psijax.linalg import matmul, pad_rows
from psijax.psi.dense import DenseAdaptivePSI
from psijax.psi.scaled import ScaledPSI
from psijax.state import clip_theta

_MOST_BOOST = 1e4


class AdaptivePSI(ScaledPSI):
    """The error of θ is taken to have the covariance κA⁻¹."""

    _kind = "psi-adaptive"
    _dense = DenseAdaptivePSI
    variant = "adaptive"

    boost: Array  # κ
    steps: Array  # the change of θ since the last compression, in the basis

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        return super()._factors(dim, rank, buffer, ridge) | {
            "boost": jnp.ones((), ridge.dtype),
            "steps": jnp.zeros(rank + buffer, ridge.dtype),
        }

    def _resize(self, rows: int) -> Self:
        return super()._resize(rows)._replace(steps=pad_rows(self.steps[:rows], rows))

    def _move_theta(self, step: Array) -> Self:
        def moved(total: Array) -> Array:
            return clip_theta(self, pad_rows(total, len(step)) + step, self._reach())

        return self._replace(shift=moved(self.shift), steps=moved(self.steps))

    def _compress(self, afresh: bool = True) -> Self:
        spectrum = self._spectrum()
        directions, _, strengths, is_cut = spectrum
        extra = jnp.where(is_cut, (self.boost - 1) / (1 + self.boost * strengths), 0)
        shift = self.shift + matmul(directions, extra * matmul(self.steps, directions))
        both = matmul(jnp.concatenate([directions.T, shift[None]]), self.basis)
        state, _, gained = self._cut(spectrum, both[:-1])
        # log det A rises by `gained`, which no row accounts for. The longer steps made up for some.
        change = (2 * gained - matmul(extra, strengths)) / jnp.maximum(jnp.sum(1 - state.scales), 1)
        return state._replace(
            theta=clip_theta(self, self.theta + both[-1]),
            shift=jnp.zeros_like(self.shift),
            steps=jnp.zeros_like(self.steps),
            boost=jnp.clip(self.boost * jnp.exp(change), 1, _MOST_BOOST),
        )

    def _decay(self, factor: Array) -> Self:
        return super()._decay(factor)._replace(boost=self.boost**factor, steps=self.steps * factor)
