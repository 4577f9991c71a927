"""Upper bounds of the scores of groups of arms, from one pass over their features.

A score is at most mean · z + reach · ‖z‖, in a norm that all contexts share. A group's ceiling is
the highest such bound among its arms.
"""

import jax
import jax.numpy as jnp
from jax import Array

from psijax import selection
from psijax._inputs.padding import even_size
from psijax._xla.control_flow import map_chunks
from psijax._xla.indexing import sliced
from psijax._xla.sparse_rows import Contexts
from psijax.bilinear.all_arms import BLOCK_FLOATS
from psijax.bilinear.features import chunk_of
from psijax.bilinear.forms import Form
from psijax.linalg import matmul

# Older versions of XLA hold all the terms of a sum, which would be a second copy of the arms.
_MOST_ARMS_AT_ONCE = 2**24 if jax.__version_info__ >= (0, 10) else 0
_SAMPLE = 256


def group_ceilings(
    forms: Form, zs: Contexts, alpha: Array, mask: Array | None, group: int
) -> Array:
    """Return (n, groups). The arms that fill no whole group get a last one, with no ceiling."""
    (weights, reach), (count, dz) = _reach(forms, alpha), forms.mean.shape
    groups = len(zs) // group
    size = even_size(groups, BLOCK_FLOATS // ((count + dz) * group))

    def highest(bounds: Array, first: Array) -> Array:
        allowed = ~jnp.isnan(bounds)
        if mask is not None:
            allowed &= sliced(jnp.atleast_2d(mask), first, len(bounds), axis=1).T
        return jnp.max(jnp.where(allowed, bounds, -jnp.inf).reshape(-1, group, count), axis=1)

    def of_groups(first: Array) -> Array:
        own = chunk_of(zs, first * group, size * group)
        norms = jnp.sqrt(jnp.sum(own * own * weights[None], axis=1, keepdims=True))
        return highest(matmul(own, forms.mean.T) + norms * reach[None], first * group)

    if count == 1 and isinstance(zs, Array) and len(zs) <= _MOST_ARMS_AT_ONCE:
        sums, constant = _bounds_by_one_sum(forms.mean[0], weights, reach[0], zs)
        # Added any sooner, the constant is merged into the sum, which is then far slower.
        ceilings = highest(sums[: groups * group, None], jnp.int32(0)) + constant
    else:
        ceilings = map_chunks(of_groups, groups, size)
    return jnp.pad(ceilings.T, ((0, 0), (0, 1)), constant_values=jnp.inf)


def shared_weights(forms: Form) -> Array:
    """Return positive weights w, to which each context's diagonal is nearly proportional."""
    shares = forms.diagonal / jnp.mean(forms.diagonal, axis=1, keepdims=True)
    weights = jnp.maximum(jnp.nanmean(shares, axis=0), float(jnp.finfo(shares.dtype).eps) ** 2)
    return jnp.where(jnp.isnan(weights), 1, weights)


def _reach(forms: Form, alpha: Array) -> tuple[Array, Array]:
    """Return weights w and each context's reach, such that alpha · width ≤ reach · √(w · z²)."""
    weights, eps = shared_weights(forms), float(jnp.finfo(alpha.dtype).eps)
    ratios, (least, most) = forms.diagonal / weights[None], jax.vmap(Form.variance_range)(forms)
    # The bound must hold for the scores as they are rounded.
    most = (most + eps**0.6) * jnp.max(ratios, axis=1)
    least = jnp.maximum(least - eps**0.6, 0) * jnp.min(ratios, axis=1)
    rounding = 16 * eps * jnp.sqrt(jnp.sum(forms.mean**2 / weights[None], axis=1))
    return weights, alpha * jnp.sqrt(jnp.where(alpha > 0, most, least)) + rounding


def _bounds_by_one_sum(mean: Array, weights: Array, reach: Array, zs: Array) -> tuple[Array, Array]:
    """For one context, reading the arms is all the cost, and XLA reads them once for each sum.

    So the norm goes into the mean's sum, by ‖z‖ ≤ (τ + ‖z‖²/τ)/2. That is tight for ‖z‖ = τ, which
    is taken among the larger norms, as those of the best arms are.
    """
    sample = zs[:: len(zs) // _SAMPLE]
    squares = jnp.nan_to_num(jnp.sum(sample * sample * weights[None], axis=1), posinf=0)
    tau = jnp.sqrt(selection.largest(squares, _SAMPLE // 64)[0][-1])
    tau, half = jnp.where(tau > 0, tau, 1), jnp.maximum(reach, 0) / 2
    return jnp.sum(zs * (mean[None] + (half / tau * weights)[None] * zs), axis=1), half * tau
