"""Weighs training rows, leaves out bad ones, and reads a batch window by window.

A row is live if it can teach anything: it is finite, not all zero, and has a positive weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psijax._xla.indexing import take_rows
from psijax._xla.sparse_rows import Contexts, KroneckerRows, SparseRows, dense
from psijax.linalg import safe_sqrt, squared_norms

# So few rows are learnt faster one by one than by a factorisation, if the model is small.
FEW_ROWS = 8


class Screening(NamedTuple):
    """The verdict on each row. Rows that are left out have 0 in all but `skipped`."""

    scale: Array  # √weight: a weighted row is a plain row scaled by this
    mass: Array  # weight · ‖x‖²
    reward_mass: Array  # weight · reward²
    skipped: Array  # 1 for a bad row, 0 for a good one and for padding

    @property
    def live(self) -> Array:
        """Whether the row can teach anything."""
        return self.mass > 0


def screen(xs: Contexts | KroneckerRows, rewards: Array, weights: Array, ridge: Array) -> Screening:
    """Judge one row or a batch. A row so large that its square overflows counts as non-finite."""
    mass = weights * squared_norms(xs)
    reward_mass = weights * rewards * rewards
    good = (weights > 0) & jnp.isfinite(mass / ridge + reward_mass)
    live = good & (mass > 0)
    return Screening(
        scale=safe_sqrt(jnp.where(live, weights, 0)),
        mass=jnp.where(live, mass, 0),
        reward_mass=jnp.where(live, reward_mass, 0),
        skipped=(~good & (weights != 0)).astype(jnp.int32),
    )


def without_bad_rows(
    xs: Contexts, rewards: Array, weights: Array, ridge: Array
) -> tuple[Contexts, Array, Array]:
    """Make bad rows 0 throughout. Padding and rows of zeros stay, since they have a derivative."""
    size = squared_norms(xs) / ridge + rewards * rewards
    good = (screen(xs, rewards, weights, ridge).skipped == 0) & ((weights > 0) | jnp.isfinite(size))
    values = jnp.where(good[:, None], xs.values if isinstance(xs, SparseRows) else xs, 0)
    xs = xs.with_values(values) if isinstance(xs, SparseRows) else values
    return xs, jnp.where(good, rewards, 0), jnp.where(good, weights, 0)


def scaled(values: Array, scale: Array) -> Array:
    """Multiply rows by their scale, giving exact zeros for scale 0 even from NaN."""
    scale = scale.reshape(scale.shape + (1,) * (values.ndim - scale.ndim))
    return jnp.where(scale > 0, values * scale, 0)


class TrainingRows(NamedTuple):
    """The live rows `order[start:stop]` of a batch, which is never copied whole."""

    xs: Contexts | KroneckerRows
    rewards: Array
    scale: Array
    order: Array
    start: Array
    stop: Array
    limit: int  # a static bound on the number of rows

    @property
    def remaining(self) -> Array:
        """The number of rows not yet read."""
        return self.stop - self.start

    def window(self, size: int, count: Array) -> tuple[Array, Array]:
        """Return the next `count` weighted rows, dense and padded with zeros to `size`."""
        offsets = jnp.arange(size, dtype=jnp.int32)
        index = take_rows(self.order, self.start + offsets)
        scale = jnp.where(offsets < count, take_rows(self.scale, index), 0)
        xs = dense(jax.tree.map(lambda part: take_rows(part, index), self.xs))
        return scaled(xs, scale), scaled(take_rows(self.rewards, index), scale)
