"""Upper bounds of scores, from an index's codes.

Here z is an arm divided by some scales, and its variance is zᵀMz. For α > 0, an *edge* e is at
least M's largest eigenvalue, and otherwise at most its smallest. So α · width ≤ α√e · ‖z‖. That
holds in any scales, but is tight only in those that make M nearly a multiple of the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from psijax import selection
from psijax.bilinear.forms import Form, eigenvalue_range, squared_spectral_norm
from psijax.bilinear.index_codes import CodeBlock
from psijax.linalg import matmul

# In codes: a half for rounding to one, and a little for the rounding of floats.
_CODE_ERROR = 0.52
# The rounding error of a variance, over the largest that it could be.
_VARIANCE_ERROR = float(jnp.finfo(jnp.float32).eps) ** 0.6
_SPIKES = 16


class Bound(NamedTuple):
    """What is known of one context's scores. Each is at most `query` · z + `reach` · ‖z‖."""

    form: Form  # in the scales
    alpha: Array
    edge: Array  # without the ensemble's members
    spread: Array  # the most that they add to it
    error: Array  # of the variance of a unit z
    query: Array
    reach: Array

    def slope(self, ratios: Array) -> Array:
        """Return the most that a score can be, if z / `ratios` has a norm of 1 or less."""
        width = jnp.sqrt(self.edge + self.spread) * jnp.max(ratios)
        mean = jnp.linalg.norm(self.form.mean * ratios)
        return (mean + jnp.maximum(self.alpha, 0) * width) * (1 + _VARIANCE_ERROR)


def bound(form: Form, alpha: Array, scales: Array, arms: Array | None = None) -> Bound:
    """Return a bound for all arms. Given some, it is tightest in their mean direction, u.

    With g = (M − e)u and t² = e + g · u, α · width ≤ α(g · z + e‖z‖)/t for any u of norm 1 or less.
    That is the Cauchy–Schwarz inequality for the semidefinite matrix ±(M − e).
    """
    rows, members = form.rows * scales[None], form.members * scales[None]
    form = Form(form.mean * scales, form.diagonal * scales**2, rows, form.core, members)
    spikes = 0 if arms is None else min(_SPIKES, len(scales) - 1, len(rows))
    least, most = _edges(form, alpha, spikes)
    spread = squared_spectral_norm(members)
    error = _VARIANCE_ERROR * (jnp.maximum(jnp.max(form.diagonal), most) + spread)
    base = jnp.where(alpha > 0, most + error, jnp.maximum(least - error, 0))
    edge = base + jnp.where(alpha > 0, spread, 0)
    centre = jnp.zeros_like(scales) if arms is None else _mean_direction(arms / scales[None])
    # For α > 0 it is M + `error` that is bounded, so that the rounded variance is too.
    tilt = form.times(centre) - (edge - jnp.where(alpha > 0, error, 0)) * centre
    squared = jnp.maximum(edge + matmul(tilt, centre), error)
    weight = jnp.where(squared > 0, alpha * lax.rsqrt(squared), 0)
    reach = weight * edge + _pessimists_margin(alpha, error)
    return Bound(form, alpha, base, spread, error, form.mean + weight * tilt, reach)


def _edges(form: Form, alpha: Array, spikes: int) -> tuple[Array, Array]:
    """Return edges of M without its members. Only the one for this α holds.

    The diagonal is flattened to its most extreme entry, but for so many spikes, which join the
    rows. A large entry of the diagonal is often one that the rows cancel.
    """
    sign = jnp.where(alpha > 0, 1, -1).astype(alpha.dtype)
    extremes, columns = selection.largest(sign * form.diagonal, spikes + 1)
    units = columns[:-1, None] == lax.iota(jnp.int32, len(form.mean))[None]
    level, rows = sign * extremes[-1], jnp.vstack([form.rows, units.astype(alpha.dtype)])
    core = block_diag(form.core, jnp.diag(sign * extremes[:-1] - level))
    least, most = eigenvalue_range(rows, core)
    return level + least, level + most


def _mean_direction(arms: Array) -> Array:
    arms /= jnp.max(jnp.abs(arms), axis=1, keepdims=True)  # so that no square can overflow
    return jnp.mean(jnp.nan_to_num(arms / jnp.linalg.norm(arms, axis=1, keepdims=True)), axis=0)


def _pessimists_margin(alpha: Array, error: Array) -> Array:
    """For α < 0, a variance that is rounded down raises the score."""
    return jnp.maximum(-alpha, 0) * jnp.sqrt(error)


def by_stored_norms(bounds: Bound, scales: Array, block: CodeBlock) -> Array:
    """Bound each arm's score for n contexts, (n, arms), by one product in the index's scales."""
    norms = block.of(block.codes.norms).astype(scales.dtype)
    return _products(bounds.query, scales, block) + bounds.reach[:, None] * norms


def by_decoded_norms(bounds: Bound, scales: Array, block: CodeBlock) -> Array:
    """Do `by_stored_norms` in any scales, which takes a second pass over the codes."""
    norms, doubt = _norms(scales, block)
    reach = bounds.reach[:, None]
    return _products(bounds.query, scales, block) + reach * norms + jnp.abs(reach) * doubt


def by_members(bounds: Bound, scales: Array, block: CodeBlock) -> Array:
    """Do `by_decoded_norms` with a product for each member of the ensemble too.

    Their part of a variance is far below `spread` for most arms, and no one product shows which.
    """
    (steps, units), (norms, doubt), form = _sizes(scales, block), _norms(scales, block), bounds.form
    alpha, edge, spread, error = (each[:, None] for each in bounds[1:5])
    queries = jnp.concatenate([form.mean[None], form.members.swapaxes(0, 1)]) * units[None]

    def mean_and_squares(part: CodeBlock) -> tuple[Array, Array]:
        means, *misses = part.products(lax.collapse(queries, 0, 2)).reshape(*queries.shape[:2], -1)
        return means, sum((each * each for each in misses), jnp.zeros_like(means))

    means, squares = block.in_parts(mean_and_squares, floats=queries.shape[0] * queries.shape[1])
    means += _CODE_ERROR * jnp.sum(jnp.abs(queries[0]), axis=1, keepdims=True)
    widths = jnp.sqrt(edge * norms * norms + steps * steps * squares)
    rounding = jnp.abs(alpha) * jnp.sqrt(edge + spread) * doubt
    return steps * means + alpha * widths + rounding + _pessimists_margin(alpha, error) * norms


def _sizes(scales: Array, block: CodeBlock) -> tuple[Array, Array]:
    """Return each arm's step and each column's unit, as rows."""
    steps, sizes = block.of(block.codes.steps), block.codes.sizes[:1]
    return steps.astype(scales.dtype), sizes.astype(scales.dtype) / scales[None]


def _products(queries: Array, scales: Array, block: CodeBlock) -> Array:
    """Return the most that each query · z can be."""
    steps, units = _sizes(scales, block)
    slack = _CODE_ERROR * jnp.sum(jnp.abs(queries) * units, axis=1, keepdims=True)
    return steps * (block.products(queries * units) + slack)


def _norms(scales: Array, block: CodeBlock) -> tuple[Array, Array]:
    """Return the norms of the decoded arms, and how far those can be from the true arms."""
    steps, units = _sizes(scales, block)
    norms = jnp.sqrt(block.products(units * units, squared=True))
    return steps * norms, steps * (_CODE_ERROR * jnp.linalg.norm(units))
