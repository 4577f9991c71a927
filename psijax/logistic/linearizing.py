"""A click as the reward and the weight of a linear row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from psijax._inputs import checks
from psijax.linalg import safe_sqrt

# That of a rate of 0.1%. A row that the model was sure of, and wrong about, then stays moderate.
_LEAST_WEIGHT = 1e-3
# A click moves log-odds as if their variance were at most this. A wider row's weight falls by this
# power of the excess: at 0 the model grows sure too soon, and at 1 it stays wide for long.
_MOST_VARIANCE, _CAUTION = 2.0, 0.75
# Each grid of log-odds covers what the one before found to have a density above e^−`_DEPTH`.
_NODES, _GRIDS, _DEPTH = 64, 3, 16.0


def linearize(
    means: ArrayLike, clicks: ArrayLike, widths: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Turn clicks into the rewards and weights that any update function takes.

    With m the mean and p = sigmoid(m), the weight is w = max(p(1 − p), 0.001), and the reward of a
    click y is m + (y − p)/w. That is right for a model that is already nearly sure of m.

    Args:
        means: The model's present log-odds for the rows, of any shape.
        clicks: From 0 to 1, of the same shape. Any other value makes a bad row.
        widths: The model's widths for the rows. Give them if it learns one row at a time. The row
            then takes the mean and the width of its log-odds to what Bayes's rule gives, or for
            a width above 1.4, a part of the way.

    Returns:
        The rewards and the weights, each of that shape.

    Raises:
        ValueError: If the shapes differ.

    Examples:
        >>> import psijax as pj
        >>> rewards, weights = pj.logistic.linearize(means=[0, 0], clicks=[1, 0])
        >>> rewards.tolist(), weights.tolist()
        ([2.0, -2.0], [0.25, 0.25])
    """
    widths = None if widths is None else checks.numeric("widths", widths)
    return _linearize(checks.numeric("means", means), checks.numeric("clicks", clicks), widths)


@jax.jit
def _linearize(means: Array, clicks: Array, widths: Array | None) -> tuple[Array, Array]:
    dtype = jnp.float64 if jnp.result_type(means) == jnp.float64 else jnp.float32
    means = checks.floats("means", means, dtype, jnp.shape(means))
    clicks = checks.floats("clicks", clicks, dtype, means.shape)
    if widths is None:
        return at_the_mean(means, clicks)
    widths = checks.floats("widths", widths, dtype, means.shape)
    return jnp.vectorize(matched)(means, widths**2, clicks, jnp.ones_like(means))


def _or_bad(rewards: Array, clicks: Array) -> Array:
    return jnp.where((clicks >= 0) & (clicks <= 1), rewards, jnp.nan)


def at_the_mean(means: Array, clicks: Array) -> tuple[Array, Array]:
    """Expand the likelihood around the means, as Newton's method does."""
    rates = jax.nn.sigmoid(means)
    weights = jnp.fmax(rates * (1 - rates), _LEAST_WEIGHT)
    return _or_bad(means + (clicks - rates) / weights, clicks), weights


def matched(mean: Array, variance: Array, click: Array, count: Array) -> tuple[Array, Array]:
    """Return the row that has the effect of `count` such clicks on the first two moments.

    This is assumed density filtering, with a limit on the variance. A wider prior would move the
    log-odds by hundreds, and a compressed model grows sure before it has found its way back.
    """
    capped = jnp.minimum(variance, _MOST_VARIANCE)
    slope, weight = _site(mean, capped, click, count)
    weight = jnp.fmax(weight, count * _LEAST_WEIGHT / (1 + count * capped))
    share = _MOST_VARIANCE / jnp.fmax(variance, _MOST_VARIANCE)
    weight *= share**_CAUTION
    # The reward that moves the mean by capped · slope.
    reward = mean + slope * (share / weight + capped)
    return _or_bad(reward, click), jnp.where(count > 0, jnp.fmax(weight, 1e-30), count)


def _site(mean: Array, variance: Array, click: Array, count: Array) -> tuple[Array, Array]:
    """Bayes's rule adds variance · slope to the mean, and weight to 1/variance. Return those two.

    The moments are found on a grid of z = (log-odds − mean)/width.
    """
    width, steps = safe_sqrt(variance), np.linspace(0, 1, _NODES, dtype=mean.dtype)

    def log_density(zs: Array) -> Array:
        odds = mean + width * zs
        likelihood = click * jax.nn.log_sigmoid(odds) + (1 - click) * jax.nn.log_sigmoid(-odds)
        own = count * likelihood - zs**2 / 2
        return own - jnp.max(own)

    # The peak lies between the mean and where the likelihood is flat, and its slope is bounded.
    reach = 6 + jnp.fmin(count * width, (jnp.abs(mean) + _DEPTH) / width)
    zs = lax.stop_gradient(reach * (2 * steps - 1))
    for _ in range(_GRIDS - 1):
        near, step = log_density(zs) > -_DEPTH, zs[1] - zs[0]
        low, high = jnp.min(jnp.where(near, zs, zs[-1])), jnp.max(jnp.where(near, zs, zs[0]))
        zs = low - step + (high - low + 2 * step) * steps
    shares = jax.nn.softmax(log_density(zs))

    def moments(values: Array) -> tuple[Array, Array]:
        average = jnp.sum(shares * values)
        return average, jnp.sum(shares * (values - average) ** 2)

    # A small change is taken from the likelihood's derivatives, and a large one from z itself.
    rates = jax.nn.sigmoid(mean + width * zs)
    slope, spread = moments(count * (click - rates))
    bend = jnp.sum(shares * count * rates * (1 - rates)) - spread
    moved, left = moments(zs)
    is_wide = count * variance > 1
    wide = jnp.where(is_wide, variance, 1)
    slope = jnp.where(is_wide, moved * lax.rsqrt(wide), slope)
    left = jnp.maximum(left, (zs[1] - zs[0]) ** 2 / 12)
    return slope, jnp.where(is_wide, (1 / left - 1) / wide, bend / (1 - bend * variance))
