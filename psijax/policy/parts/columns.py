"""Centring and scaling the contexts or the arms' features, so that their units do not matter."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from psijax import linalg
from psijax.linalg import matmul, squared_norms
from psijax.state import Pytree

# A column's deviation counts as at least its range over this, or a rare flag would be huge.
_RANGE_IN_DEVIATIONS = 6
# In deviations. A number beyond this is a fault, and would use up a model's precision.
MOST_DEVIATIONS = 1000.0
# A sample this small has no centre to speak of, and its spread says little.
_FEW_ROWS = 10
_SAMPLED_ROWS, _POWER_STEPS = 2048, 3


class Columns(Pytree):
    """The coordinates of one column share a scale, at which their variances add up to 1.

    Where there are too many for the shared part, the wide columns are reduced to principal axes.
    They then have one prior, that of the first of them, which is their *home*.
    """

    centre: Array
    factors: Array
    groups: Array  # the column of each coordinate
    axes: Array | None  # (axes, dim)
    axis_groups: Array  # the column of each axis, or `groups` if there are none
    homes: Array  # of each column

    @classmethod
    def of(cls, centre: Array, factors: Array, groups: Array, count: int) -> Self:
        """Return `count` columns that are not reduced."""
        same = {"groups": groups, "axis_groups": groups, "homes": lax.iota(jnp.int32, count)}
        return cls(centre=centre, factors=factors, axes=None, **same)

    @classmethod
    def fit(cls, sample: Array, groups: Array, count: int, is_standard: bool) -> Self:
        """Take them from the finite rows of a sample. `groups` numbers the `count` columns.

        If it `is_standard`, its numbers are of about unit size, which a few rows do not overrule.
        """
        if is_standard and len(sample) < _FEW_ROWS:
            squares = jnp.sum(sample * sample, axis=0) / max(len(sample), 1)
            sizes = jnp.sqrt(jax.ops.segment_sum(squares, groups, count))[groups]
            return cls.of(0 * sizes, 1 / jnp.maximum(sizes, 1), groups, count)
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
        return cls.of(low + unit * mean, 1 / (unit * spread), groups, count)

    def with_axes(
        self, sample: Array, count: int | None, is_kept: np.ndarray | None = None
    ) -> Self:
        """Reduce them to so many. Narrow columns stay whole, and so does what `is_kept`."""
        if count is None:
            return self
        groups, columns = self.groups, len(self.homes)
        is_kept = np.zeros(len(groups), bool) if is_kept is None else is_kept
        widths = jax.ops.segment_sum(jnp.asarray(~is_kept, jnp.int32), groups, columns)[groups]
        widths = jnp.where(is_kept, 0, widths)
        is_whole = (
            jnp.searchsorted(jnp.sort(widths), widths, "right") <= (count + is_kept.sum()) // 2
        )
        whole, order = jnp.sum(is_whole, dtype=jnp.int32), jnp.argsort(~is_whole)[:count]
        scaled = finite_rows(self(sampled(sample, _SAMPLED_ROWS)))
        main = _principal_axes(scaled, ~is_whole, count - int(is_kept.sum()))
        at, home = lax.iota(jnp.int32, count), groups[jnp.argmin(is_whole)]
        picks = jax.nn.one_hot(order, len(groups), dtype=scaled.dtype)
        is_cut = jax.ops.segment_max((~is_whole).astype(jnp.int32), groups, columns) > 0
        return self._replace(
            axes=jnp.where((at < whole)[:, None], picks, main[jnp.maximum(at - whole, 0)]),
            axis_groups=jnp.where(at < whole, groups[order], home),
            homes=jnp.where(is_cut, home, self.homes),
        )

    def joined(self, more: Self) -> Self:
        """Return these columns, followed by more."""
        numbered = {
            name: jnp.append(getattr(self, name), getattr(more, name) + len(self.homes))
            for name in ("groups", "axis_groups", "homes")
        }
        axes = None
        if self.axes is not None or more.axes is not None:
            axes = block_diag(
                *(
                    linalg.identity(len(each.centre), each.centre.dtype)
                    if each.axes is None
                    else each.axes
                    for each in (self, more)
                )
            )
        centre, factors = (
            jnp.append(self.centre, more.centre),
            jnp.append(self.factors, more.factors),
        )
        return self._replace(centre=centre, factors=factors, axes=axes, **numbered)

    def __call__(self, rows: Array) -> Array:
        """Centre and scale rows, (n, dim). What would overflow becomes NaN."""
        scaled = (rows - self.centre[None]) * self.factors[None]
        return jnp.where(
            jnp.isfinite(scaled * scaled),
            jnp.clip(scaled, -MOST_DEVIATIONS, MOST_DEVIATIONS),
            jnp.nan,
        )

    def reduced(self, scaled: Array) -> Array:
        """Return what the shared part takes of scaled rows."""
        return scaled if self.axes is None else matmul(scaled, self.axes.T)


def _principal_axes(xs: Array, is_used: Array, count: int) -> Array:
    """Return them roughly, as rows, strongest first. Random ones fill up a sample with too few."""
    xs = jnp.where(is_used[None], xs, 0)
    axes = jax.random.normal(jax.random.key(0), (xs.shape[1], count), xs.dtype)
    axes, least = jnp.where(is_used[:, None], axes, 0), jnp.maximum(jnp.sum(squared_norms(xs)), 1)
    for _ in range(_POWER_STEPS):
        axes = linalg.qr(matmul(xs.T, matmul(xs, axes)) + 1e-4 * least / count * axes)[0]
    projected = matmul(xs, axes)
    axes = matmul(axes, linalg.eigenpairs(matmul(projected.T, projected))[1]).T[::-1]
    return jnp.where(is_used[None], axes, 0)


def sampled(rows: Array, most: int) -> Array:
    """Return at most so many rows, evenly spread."""
    return rows[:: max(-(-len(rows) // most), 1)]


def with_constant(rows: Array) -> Array:
    """Put a 1 before each row."""
    return jnp.pad(rows, ((0, 0), (1, 0)), constant_values=1)


def finite_rows(rows: Array) -> Array:
    """Replace each row that is not finite by zeros."""
    return jnp.where(jnp.all(jnp.isfinite(rows), axis=1, keepdims=True), rows, 0)
