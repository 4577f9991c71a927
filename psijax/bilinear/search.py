"""Exact top-k in one pass over the arms, which leaves out most of the widths.

The pass gives each group of arms a ceiling. Each context then scores groups from the highest
ceiling down, until none is left that could beat its k-th best arm.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import selection
from psijax._inputs.padding import even_size
from psijax._xla.control_flow import loop_constant, map_chunks
from psijax._xla.indexing import sliced, take_rows
from psijax._xla.sparse_rows import Contexts, dense
from psijax._xla.vmap import sequential_vmap_on_cpu
from psijax.bilinear.all_arms import BLOCK_FLOATS, contexts_at_once, for_all_arms
from psijax.bilinear.bounds import group_ceilings
from psijax.bilinear.forms import Form, forms_of
from psijax.selection import Best
from psijax.state import State

_LEAST_GROUP, _MOST_GROUPS = 32, 2**15
_SHORT_STEP, _SHORT_STEPS = 32, 4  # the groups in one, and their number
_FEW_ARMS = 4096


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
        ceilings = group_ceilings(forms, zs, alpha, allowed, group)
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
        scores = for_all_arms(partial(Form.ucb_scores, alpha=alpha), state, xs, own)
        return jnp.where(ids >= 0, scores, 0)

    change = jax.jvp(found, primals[:4], tangents[:4])[1]
    return (values, ids), (change, jax.custom_derivatives.zero_from_primal(ids))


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
        left = search.ceilings.at[groups].set(-jnp.inf)
        return _Search(values[best], ids[best], left, search.steps + 1)

    none = loop_constant((k,), jnp.int32(-1), ceilings)
    search = _Search(none.astype(alpha.dtype) * jnp.inf, none, ceilings, jnp.int32(0))
    long = min(max(BLOCK_FLOATS // (group * zs.shape[1]), 1), len(ceilings))
    short = min(max(_SHORT_STEP, 2 * k), long)
    for size, steps in ((short, _SHORT_STEPS), (long, _SHORT_STEPS + len(ceilings))):
        search = lax.while_loop(partial(is_open, steps), partial(step, size), search)
    return search.values, search.ids
