"""Centring and scaling the contexts or the arms' features, so that their units do not matter."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from psijax.state import Pytree

# A column's deviation counts as at least its range over this, or a rare flag would be huge.
_RANGE_IN_DEVIATIONS = 6
# In deviations. A number beyond this is a fault, and would use up a model's precision.
MOST_DEVIATIONS = 1000.0


class Columns(Pytree):
    """The coordinates of one column share a scale, at which their variances add up to 1."""

    centre: Array
    factors: Array

    @classmethod
    def fit(cls, sample: Array, groups: Array, count: int) -> Self:
        """Take them from the finite rows of a sample. `groups` numbers the `count` columns."""
        good = jnp.all(jnp.isfinite(sample), axis=1, keepdims=True)
        rows = jnp.maximum(jnp.sum(good, dtype=sample.dtype), 1)
        high = jnp.max(sample, axis=0, where=good, initial=-jnp.inf)
        low = jnp.min(sample, axis=0, where=good, initial=jnp.inf)
        low, high = (jnp.where(jnp.any(good), each, 0) for each in (low, high))
        # Sums are taken in units of the range, in which nothing can overflow.
        span = jax.ops.segment_max(high - low, groups, count)[groups]
        size = jax.ops.segment_max(jnp.abs(high), groups, count)[groups]
        unit = jnp.where(span > 0, span, jnp.where(size > 0, size, 1))
        shares = jnp.where(good, (sample - low[None]) / unit[None], 0)
        mean = jnp.sum(shares, axis=0) / rows
        variances = jnp.sum((shares - mean[None]) ** 2, axis=0, where=good) / rows
        spread = jnp.sqrt(jax.ops.segment_sum(variances, groups, count))[groups]
        spread = jnp.where(span > 0, jnp.maximum(spread, 1 / _RANGE_IN_DEVIATIONS), 1)
        return cls(centre=low + unit * mean, factors=1 / (unit * spread))

    def __call__(self, rows: Array) -> Array:
        """Centre and scale rows, (n, dim). What would overflow becomes NaN."""
        scaled = (rows - self.centre[None]) * self.factors[None]
        return jnp.where(
            jnp.isfinite(scaled * scaled),
            jnp.clip(scaled, -MOST_DEVIATIONS, MOST_DEVIATIONS),
            jnp.nan,
        )


def with_constant(rows: Array) -> Array:
    """Put a 1 before each row."""
    return jnp.pad(rows, ((0, 0), (1, 0)), constant_values=1)


def finite_rows(rows: Array) -> Array:
    """Replace each row that is not finite by zeros."""
    return jnp.where(jnp.all(jnp.isfinite(rows), axis=1, keepdims=True), rows, 0)
