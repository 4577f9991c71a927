"""Exact top-k in one pass over the arms, which leaves out most of the widths.

A score is at most mean · z + reach · ‖z‖, in a norm that all contexts share. The pass keeps the
highest such bound of each group of arms, its ceiling. Each context then scores groups from the
highest ceiling down, until none is left that could beat its k-th best arm.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import selection
from psijax._inputs.padding import even_size
from psijax._xla.control_flow import loop_constant, map_chunks
from psijax._xla.indexing import take_rows
from psijax._xla.sparse_rows import Contexts, dense
from psijax._xla.vmap import sequential_vmap_on_cpu
from psijax.bilinear.all_arms import BLOCK_FLOATS, contexts_at_once, for_all_arms
from psijax.bilinear.features import chunk_of, sliced
from psijax.bilinear.forms import Form, forms_of
from psijax.linalg import matmul
from psijax.selection import Best
from psijax.state import State

_LEAST_GROUP, _MOST_GROUPS = 32, 2**15
_SHORT_STEP, _SHORT_STEPS = 32, 4  # the groups in one, and their number
_FEW_ARMS, _MOST_ARMS_AT_ONCE = 4096, 2**24
_SAMPLE = 256


class _Search(NamedTuple):
    values: Array
    ids: Array
    ceilings: Array  # −inf for the groups that have been scored
    steps: Array


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def top_k(
    state: State, xs: Contexts, zs: Contexts, k: int, alpha: Array, mask: Array | None
) -> Best:
    """Return the k best arms of each context. The mask is (arms,) or (n, arms)."""
    arms, count = zs.shape[-2], contexts_at_once(state, xs)
    scores_all = zs.ndim == 3 or arms <= max(_FEW_ARMS, 64 * k) or not count * k
    count = even_size(len(xs), min(count, BLOCK_FLOATS // max(arms, 1))) if scores_all else count

    def of_contexts(first: Array) -> Best:
        own = sliced(xs, first, count)
        allowed = mask if mask is None or mask.ndim == 1 else sliced(mask, first, count)
        if scores_all:
            own_arms = zs if zs.ndim == 2 else sliced(zs, first, count)
            scores = for_all_arms(partial(Form.ucb_scores, alpha=alpha), state, own, own_arms)
            return selection.top_k(scores, k, allowed)
        forms, group = forms_of(state, dense(own)), max(_LEAST_GROUP, -(-arms // _MOST_GROUPS))
        ceilings = _ceilings(forms, zs, alpha, allowed, group)
        axes = 0, 0, None, None, None if mask is None or mask.ndim == 1 else 0
        search = sequential_vmap_on_cpu(partial(_search, k, group))
        return jax.vmap(search, axes)(forms, ceilings, zs, alpha, allowed)

    return map_chunks(of_contexts, len(xs), count)


@top_k.defjvp
def _differentiate(k: int, primals: Any, tangents: Any) -> Any:
    """The search has no derivative, so the arms that it found are scored again."""
    values, ids = top_k(*primals[:3], k, *primals[3:])
    owners = (jnp.arange(len(ids), dtype=jnp.int32)[:, None],) * (primals[2].ndim - 2)

    def found(state: State, xs: Contexts, zs: Contexts, alpha: Array) -> Array:
        own = jax.tree.map(lambda part: part[*owners, jnp.maximum(ids, 0)], zs)
        return jnp.where(
            ids >= 0, for_all_arms(partial(Form.ucb_scores, alpha=alpha), state, xs, own), 0
        )

    change = jax.jvp(found, primals[:4], tangents[:4])[1]
    return (values, ids), (change, jax.custom_derivatives.zero_from_primal(ids))


def _reach(forms: Form, alpha: Array) -> tuple[Array, Array]:
    """Return weights w and each context's reach, such that alpha · width ≤ reach · √(w · z²)."""
    shares = forms.diagonal / jnp.mean(forms.diagonal, axis=1, keepdims=True)
    eps = float(jnp.finfo(alpha.dtype).eps)
    weights = jnp.maximum(jnp.nanmean(shares, axis=0), eps**2)
    weights = jnp.where(jnp.isnan(weights), 1, weights)
    ratios, (least, most) = forms.diagonal / weights[None], jax.vmap(Form.variance_range)(forms)
    # The bound must hold for the scores as they are rounded.
    most = (most + eps**0.6) * jnp.max(ratios, axis=1)
    least = jnp.maximum(least - eps**0.6, 0) * jnp.min(ratios, axis=1)
    rounding = 16 * eps * jnp.sqrt(jnp.sum(forms.mean**2 / weights[None], axis=1))
    return weights, alpha * jnp.sqrt(jnp.where(alpha > 0, most, least)) + rounding


def _ceilings(forms: Form, zs: Contexts, alpha: Array, mask: Array | None, group: int) -> Array:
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


def _search(
    k: int, group: int, form: Form, ceilings: Array, zs: Contexts, alpha: Array, mask: Array | None
) -> Best:
    """Score the groups of one context: in a few short steps, and if need be in long ones."""

    def is_open(most_steps: int, search: _Search) -> Array:
        highest = jnp.max(search.ceilings)
        return (highest > -jnp.inf) & (highest >= search.values[-1]) & (search.steps < most_steps)

    def step(size: int, search: _Search) -> _Search:
        heights, groups = selection.largest(search.ceilings, size)
        # Equal scores must come in order of id.
        firsts = jnp.sort(jnp.where(heights > -jnp.inf, groups * group, len(zs)))
        ids = (firsts[:, None] + jnp.arange(group, dtype=jnp.int32)[None]).ravel()
        allowed = ids < len(zs) if mask is None else (ids < len(zs)) & take_rows(mask, ids)
        scores = form.ucb_scores(dense(jax.tree.map(lambda part: take_rows(part, ids), zs)), alpha)
        values, ids = selection.best_of(scores[None], jnp.where(allowed, ids, -1)[None], k)
        values, ids = jnp.append(search.values, values), jnp.append(search.ids, ids)
        best = jnp.lexsort((ids, -values, ids < 0))[:k]
        return _Search(
            values[best], ids[best], search.ceilings.at[groups].set(-jnp.inf), search.steps + 1
        )

    none = loop_constant((k,), jnp.int32(-1), ceilings)
    search = _Search(none.astype(alpha.dtype) * jnp.inf, none, ceilings, jnp.int32(0))
    long = min(max(BLOCK_FLOATS // (group * zs.shape[1]), 1), len(ceilings))
    for size, steps in (
        (min(max(_SHORT_STEP, 2 * k), long), _SHORT_STEPS),
        (long, 2 * _MOST_GROUPS),
    ):
        search = lax.while_loop(partial(is_open, steps), partial(step, size), search)
    return search.values, search.ids
