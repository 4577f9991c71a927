"""Noticing that the level of the rewards has moved, and learning by how much for each arm.

Without this, the arms that are played after a rise would look better than those played before it.
A CUSUM test (Page, 1954) watches the residuals. At an alarm, all arms get one new offset that they
share, and each gets a smaller one of its own, in case the change was only some arms'. Both are
learnt exactly, by a two-stage Kalman filter (Friedland, 1969).
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from psijax.state import Pytree

# The shifts that are tested for, in standard deviations of the noise.
_SIZES = np.array([0.5, -0.5, 0.25, -0.25, 0.125, -0.125])
# An alarm takes odds of e to this power. After so many rows they rise, so that false ones stay few.
_THRESHOLD, _THRESHOLD_ROWS = 9.5, 3000
# The prior variances of the two offsets, over the square of the shift that raised the alarm.
_SHARED, _OWN = 4.0, 0.1


class ArmShift(NamedTuple):
    """Since the start, an arm has moved by `settled` + `offset` + `share` · `level`."""

    offset: Array
    variance: Array  # of the offset, over the noise
    share: Array  # which falls from 1 as the arm's own rows settle the matter


class Shift(Pytree):
    """The shared level, and the tests."""

    settled: Array  # the sum of the levels before the last alarm
    level: Array
    variance: Array
    odds: Array  # their logarithms, for each of the sizes
    played: Array  # the arm of the last row

    @classmethod
    def blank(cls, dtype: DTypeLike) -> Self:
        """Return that of rewards that have never moved."""
        zeros = {name: jnp.zeros((), dtype) for name in ("settled", "level", "variance")}
        return cls(**zeros, odds=jnp.zeros(len(_SIZES), dtype), played=jnp.int32(-1))

    def mean(self, arms: ArmShift) -> Array:
        """Return how far these arms have moved."""
        return self.settled + arms.offset + arms.share * self.level

    def total_variance(self, arms: ArmShift) -> Array:
        """Return the variance of that."""
        return arms.variance + arms.share * arms.share * self.variance

    def learn(self, arm: ArmShift, residual: Array, precision: Array) -> tuple[Self, ArmShift]:
        """Learn a residual, to which all else adds a variance of 1/`precision`."""
        own = precision * arm.variance / (1 + precision * arm.variance)
        gain = precision * arm.share * self.variance / (1 + precision * self.total_variance(arm))
        offset = arm.offset + own * (residual + arm.share * self.level)
        return self._replace(
            level=self.level + gain * residual, variance=self.variance * (1 - gain * arm.share)
        ), ArmShift(offset, arm.variance * (1 - own), arm.share * (1 - own))

    def watch(self, surprise: Array, played: Array) -> Self:
        """Test a residual that has been scaled to a variance of 1."""
        sizes = _SIZES.astype(surprise.dtype)
        # This form (Delyon, 2009) holds for any distribution, so rare large rewards raise no alarm.
        gain = sizes * surprise - (sizes * surprise) ** 2 / 6 - sizes**2 / 3
        return self._replace(odds=jnp.maximum(self.odds + gain, 0), played=played)

    def is_alarmed(self, rows: Array) -> Array:
        """Whether the level has moved, after so many rows."""
        return jnp.max(self.odds) > _THRESHOLD + jnp.log1p(rows / _THRESHOLD_ROWS)

    def restarted(self, arms: ArmShift, noise: Array, known: Array) -> tuple[Self, ArmShift]:
        """Answer an alarm. `known` is the share of each arm's prior that its rows have removed.

        The arm that was `played` has taken in some of the change, so it says nothing of the level.
        """
        size = jnp.asarray(_SIZES, noise.dtype)[jnp.argmax(self.odds)]
        share = (lax.iota(jnp.int32, len(known)) != self.played).astype(noise.dtype)
        own = jnp.where(share > 0, _OWN * known, _SHARED) * size**2
        # An arm that is wrongly thought better gets corrected, but not one that is thought worse.
        jump = jnp.maximum(size, 0) * noise
        offset = arms.offset + (arms.share - 1) * self.level - (1 - share) * jump
        shift = self.blank(noise.dtype)._replace(
            settled=self.settled + self.level + jump, variance=_SHARED * size**2
        )
        return shift, ArmShift(offset, jnp.maximum(arms.variance, own), share)

    def faded(self, arms: ArmShift, kept: Array) -> tuple[ArmShift, Array]:
        """Keep this share of how far each arm has moved apart from all. Return also the rest."""
        lost = (1 - kept) * (arms.offset + (arms.share - 1) * self.level)
        return arms._replace(offset=arms.offset - lost), lost
