"""Exact top-k, which leaves out most of the widths.

Each group of arms gets a ceiling, from one pass over the arms or from an index. Only the groups
whose ceilings could win are scored.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psijax import selection
from psijax._inputs.padding import even_size
from psijax._xla.control_flow import map_chunks
from psijax._xla.indexing import sliced
from psijax._xla.sparse_rows import Contexts, dense
from psijax.bilinear import groups, index_search
from psijax.bilinear.all_arms import BLOCK_FLOATS, contexts_at_once, for_all_arms
from psijax.bilinear.bounds import group_ceilings
from psijax.bilinear.forms import Form, forms_of
from psijax.bilinear.index_codes import Codes
from psijax.selection import Best
from psijax.state import State

_FEW_ARMS = 4096


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def top_k(
    k: int,
    state: State,
    xs: Contexts,
    zs: Contexts,
    alpha: Array,
    mask: Array | None,
    codes: Codes | None,
) -> Best:
    """Return the k best arms of each context. The mask is (arms,) or (n, arms)."""
    arms, count = zs.shape[-2], contexts_at_once(state, xs)
    scores_all = zs.ndim == 3 or arms <= max(_FEW_ARMS, 64 * k) or not count * k
    count = even_size(len(xs), min(count, BLOCK_FLOATS // max(arms, 1))) if scores_all else count

    def of_contexts(first: Array) -> Best:
        own = sliced(xs, first, count)
        allowed = mask if mask is None or mask.ndim == 1 else sliced(mask, first, count)
        if scores_all:
            own_arms = groups.cast(zs, state.dtype) if zs.ndim == 2 else sliced(zs, first, count)
            scores = for_all_arms(partial(Form.ucb_scores, alpha=alpha), state, own, own_arms)
            return selection.top_k(scores, k, allowed)
        request = groups.RankingTask(forms_of(state, dense(own)), alpha, zs, allowed)
        best = groups.none_found(k, request)
        if codes is not None:
            return index_search.search(request, codes, best)
        size = groups.size_for(arms)
        ceilings = group_ceilings(request.forms, zs, alpha, allowed, size)
        return groups.score_open(groups.Groups.in_order(size, arms), request, ceilings, best)

    return map_chunks(of_contexts, len(xs), count)


@top_k.defjvp
def _differentiate(k: int, primals: Any, tangents: Any) -> Any:
    """The search has no derivative, so the arms that it found are scored again."""
    values, ids = top_k(k, *primals)
    owners = (jnp.arange(len(ids), dtype=jnp.int32)[:, None],) * (primals[2].ndim - 2)

    def found(state: State, xs: Contexts, zs: Contexts, alpha: Array) -> Array:
        own = jax.tree.map(lambda part: part[*owners, jnp.maximum(ids, 0)], zs)
        own = groups.cast(own, state.dtype)
        scores = for_all_arms(partial(Form.ucb_scores, alpha=alpha), state, xs, own)
        return jnp.where(ids >= 0, scores, 0)

    change = jax.jvp(found, primals[:4], tangents[:4])[1]
    return (values, ids), (change, jax.custom_derivatives.zero_from_primal(ids))
