"""The rewards' level, scale and noise, and the limits that keep one wild reward from mattering.

All parts of a policy learn y = (reward − `origin`)/`unit`. The first reward is the origin, and the
first that differs from it sets the unit.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax.state import Pytree

# A reward may lie one range below all earlier ones, and above them the root of the rows over this.
# Too high a reward corrects itself, since its arm gets played, but too low a one starves its arm.
# Each reward that is cut back widens the range, so a scale that is real is soon learnt in full.
_ROWS_A_RANGE = 16
# In ranges: how far outside a reward is when it is counted as an outlier.
_OUTLYING = 100.0
# Of y. Beyond it, sums of squares could overflow.
_MOST = 1e12
_FORGOTTEN = "weight", "squares", "errors", "count", "heavy_errors"


def needs_offset(level: float, spread: float) -> bool:
    """Whether float32 would blur rewards that lie so close together."""
    return 1024 * abs(spread) < abs(level)


class RewardScale(Pytree):
    """The sums are of y, and are forgotten as the models' rows are."""

    offset: Array  # which the caller has taken off each reward, for the sake of precision
    origin: Array
    unit: Array
    ends: Array  # the lowest and the highest reward
    at_ends: Array  # the rows at each of those, or infinity once a third value has come
    trusted: Array  # the range that rewards are known to have, or 0
    outliers: Array
    weight: Array
    mean: Array
    squares: Array  # about the mean
    errors: Array  # squared residuals, less what the models' own uncertainty explains
    count: Array  # of the rows, whatever their weights
    heavy_errors: Array  # as `errors`, with each row's weight squared

    @classmethod
    def blank(cls, trusted: Array) -> Self:
        """Return that of no rewards."""
        dtype = trusted.dtype
        sums = ("offset", "origin", "mean", *_FORGOTTEN)
        return cls(
            **{name: jnp.zeros((), dtype) for name in sums},
            trusted=trusted,
            unit=jnp.ones((), dtype),
            ends=jnp.zeros(2, dtype),
            at_ends=jnp.zeros(2, dtype),
            outliers=jnp.zeros((), jnp.int32),
        )

    @property
    def spread(self) -> Array:
        """The standard deviation of y. While all rewards are equal, any will do."""
        return self._deviation(self.squares)

    @property
    def noise(self) -> Array:
        """The standard deviation of y about its expectation."""
        return self._deviation(self.errors)

    @property
    def limits(self) -> Array:
        """The lowest and the highest y."""
        return (self.ends - self.origin) / self.unit

    @property
    def has_scale(self) -> Array:
        """Whether any two rewards have differed."""
        return self.ends[1] > self.ends[0]

    @property
    def usual_weight(self) -> Array:
        """The deviation of a weight times its residual, over the noise. It is 1 if all are."""
        heavy = jnp.where(self.errors > 0, self.heavy_errors / self.errors, 1)
        return jnp.sqrt(heavy * (self.weight / self.count))

    def _deviation(self, total: Array) -> Array:
        has_scale = self.has_scale & (total > 0)
        return jnp.sqrt(jnp.where(has_scale, total, 1) / jnp.where(has_scale, self.weight, 1))

    def counted_from(self, offset: float) -> Self:
        """Take an offset off all rewards, on the host. So far, each must have been equal to it."""
        zeros = {name: np.zeros_like(getattr(self, name)) for name in ("origin", "ends")}
        return self._replace(offset=np.asarray(offset, self.unit.dtype), **zeros)

    def admit(self, reward: Array) -> tuple[Self, Array]:
        """Take a reward into the range. Return also its y, which may have been cut back."""
        is_first = self.at_ends[0] == 0
        origin, ends = (jnp.where(is_first, reward, each) for each in (self.origin, self.ends))
        state = self._replace(origin=origin, ends=ends)._without_early_outlier(reward)
        (low, high), span = state.ends, state.ends[1] - state.ends[0]
        beyond = jnp.maximum(low - reward, reward - high)
        reach = jnp.where(span > 0, jnp.maximum(span, self.trusted), jnp.inf)
        above = jnp.sqrt(jnp.maximum(self.weight / _ROWS_A_RANGE, 1))
        reward = jnp.clip(reward, low - reach, high + above * reach)
        ends = jnp.stack([jnp.minimum(low, reward), jnp.maximum(high, reward)])
        is_second = (span == 0) & (reward != low)
        unit = jnp.where(is_second, ends[1] - ends[0], state.unit)

        is_new = ends != state.ends
        counts = jnp.where(is_new, 1, state.at_ends + (ends == reward).astype(reward.dtype))
        is_third = (span > 0) & (reward != low) & (reward != high)
        return state._replace(
            unit=unit,
            ends=ends,
            at_ends=jnp.where(is_third, jnp.inf, counts),
            outliers=state.outliers + (beyond > _OUTLYING * reach).astype(jnp.int32),
        ), jnp.clip((reward - state.origin) / unit, -_MOST, _MOST)

    def _without_early_outlier(self, reward: Array) -> Self:
        """Cut back a reward that came before there was a range to judge it by.

        While y has taken only two values, the origin and the unit alone say what those stand for.
        So when a third reward shows that a lone one of them is far off, that is moved exactly.
        """
        span, gaps = self.ends[1] - self.ends[0], jnp.abs(reward - self.ends[::-1])
        is_off = (self.at_ends == 1) & (gaps > 0) & (4 * gaps < span) & (self.trusted < span)
        moved = self.ends[::-1] + jnp.array([-1, 1], reward.dtype) * gaps
        ends = jnp.where(is_off, moved, self.ends)
        origin = jnp.where(self.origin == self.ends[0], ends[0], ends[1])
        return self._replace(
            origin=jnp.where(jnp.any(is_off), origin, self.origin),
            unit=jnp.where(jnp.any(is_off), ends[1] - ends[0], self.unit),
            ends=ends,
            outliers=self.outliers + jnp.sum(is_off & (_OUTLYING * gaps < span), dtype=jnp.int32),
        )

    def add(self, y: Array, error: Array, weight: Array) -> Self:
        """Count a row, and its squared residual."""
        total, gap = self.weight + weight, y - self.mean
        return self._replace(
            weight=total,
            mean=self.mean + gap * weight / total,
            squares=self.squares + gap * gap * weight * (self.weight / total),
            errors=self.errors + error,
            count=self.count + 1,
            heavy_errors=self.heavy_errors + weight * error,
        )

    def forget(self, factor: Array) -> Self:
        """Lower the weight of all rows."""
        sums = {name: factor * getattr(self, name) for name in _FORGOTTEN}
        return self._replace(**sums)
