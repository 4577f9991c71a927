"""Scores groups of arms from the highest ceiling down, until none could beat the k-th best arm."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from psijax import selection
from psijax._inputs.padding import even_size
from psijax._xla.control_flow import fold, loop_constant, once_if
from psijax._xla.indexing import nonzero_first, sliced, take_few_rows, take_rows
from psijax._xla.sparse_rows import Contexts, dense
from psijax._xla.vmap import sequential_vmap_on_cpu
from psijax.bilinear.all_arms import BLOCK_FLOATS
from psijax.bilinear.forms import Form
from psijax.selection import Best

_LEAST_GROUP, _MOST_GROUPS = 32, 2**15
# A step scores this many of the highest groups, or this share of them if that is more.
_STEP, _STEP_SHARE = 32, 2e-3
# So many steps come before a sweep. If so few would cover all groups, no sweep is compiled.
_FIRST_STEPS, _FEW_STEPS = 3, 128
_SWEEP_FLOATS = BLOCK_FLOATS // 4
# If more of the arms than this are open, it is quicker to score all in order than to gather them.
_MOST_OPEN = 0.4


class RankingTask(NamedTuple):
    """What is to be ranked, for n contexts."""

    forms: Form
    alpha: Array
    zs: Contexts
    mask: Array | None  # (arms,) or (n, arms)


class Groups(NamedTuple):
    """How the arms are grouped: `ids(table, groups)` is (groups, size), with −1 for no arm."""

    size: int
    ids: Callable[[Any, Array], Array]

    @classmethod
    def in_order(cls, size: int, arms: int) -> "Groups":
        """Return groups that follow one another in `zs`, and need no table."""

        def ids(_table: None, groups: Array) -> Array:
            each = groups[:, None] * size + jnp.arange(size, dtype=jnp.int32)[None]
            return jnp.where(each < arms, each, -1)

        return cls(size, ids)


class _Search(NamedTuple):
    best: Best
    ceilings: Array  # −inf for the groups that have been scored
    steps: Array
    is_open: Array


def size_for(arms: int) -> int:
    """Return the number of arms in a group, which bounds the memory that ceilings take."""
    return _LEAST_GROUP * -(-arms // (_LEAST_GROUP * _MOST_GROUPS))


def cast(zs: Contexts, dtype: DTypeLike) -> Contexts:
    """Cast an index's arms, which keep a dtype of their own until they are read."""
    return zs.astype(dtype) if isinstance(zs, Array) else zs


def none_found(k: int, request: RankingTask) -> Best:
    """Return k empty places for each context."""
    ids = loop_constant((len(request.forms.mean), k), jnp.int32(-1), request)
    return ids.astype(request.alpha.dtype) * jnp.inf, ids


def score_open(
    groups: Groups,
    request: RankingTask,
    ceilings: Array,
    best: Best,
    table: Array | None = None,
    hurry: Array | None = None,
) -> Best:
    """Improve on the best arms of n contexts, given ceilings of (n, groups).

    A context that is in a `hurry` scores only its highest groups, and may miss its best arms.
    """
    has_own_mask = request.mask is not None and request.mask.ndim == 2
    axes = 0, None, None, 0 if has_own_mask else None, 0, 0, None, 0
    search = sequential_vmap_on_cpu(partial(_search, groups))
    return jax.vmap(search, axes)(*request, ceilings, best, table, hurry)


def _search(
    groups: Groups,
    form: Form,
    alpha: Array,
    zs: Contexts,
    mask: Array | None,
    ceilings: Array,
    best: Best,
    table: Array | None,
    hurry: Array | None,
) -> Best:
    """Score one context's highest groups in a few steps, and then sweep those still open."""
    (arms, dz), k = zs.shape, len(best[0])
    in_step = min(max(_STEP, 2 * k, int(_STEP_SHARE * len(ceilings))), len(ceilings))

    def are_open(ceilings: Array, best: Best) -> Array:
        return (ceilings > -jnp.inf) & (ceilings >= best[0][-1])

    def merged(best: Best, ids: Array, own: Contexts) -> Best:
        ids = ids if mask is None else jnp.where(take_rows(mask, ids), ids, -1)
        scores = form.ucb_scores(dense(cast(own, alpha.dtype)), alpha)
        return selection.best_by_id(jnp.append(best[0], scores), jnp.append(best[1], ids), k)

    def score(best: Best, chosen: Array, are_wanted: Array) -> Best:
        ids = jnp.where(are_wanted[:, None], groups.ids(table, chosen), -1).ravel()
        return merged(best, ids, jax.tree.map(lambda part: take_few_rows(part, ids), zs))

    def step(search: _Search) -> _Search:
        heights, chosen = selection.largest(search.ceilings, in_step)
        best = score(search.best, chosen, heights > -jnp.inf)
        left = search.ceilings.at[chosen].set(-jnp.inf)
        is_open = are_open(jnp.max(left), best)
        return _Search(best, left, search.steps + 1, is_open if hurry is None else is_open & ~hurry)

    def sweep(best: Best) -> Best:
        places, count = nonzero_first(is_open)
        at_once = max(_SWEEP_FLOATS // (groups.size * dz), 1)

        def turn(index: Array, best: Best) -> Best:
            at = index * at_once + jnp.arange(at_once, dtype=jnp.int32)
            return score(best, take_rows(places, at), at < count)

        return lax.fori_loop(jnp.int32(0), -(-count // at_once), turn, best)

    def score_all(best: Best) -> Best:
        size = even_size(arms, BLOCK_FLOATS // dz)

        def visit(best: Best, first: Array, fresh: Array) -> Best:
            ids = jnp.where(fresh, first + jnp.arange(size, dtype=jnp.int32), -1)
            return merged(best, ids, sliced(zs, first, size))

        return fold(arms, size, visit, (jnp.full_like(best[0], -jnp.inf), best[1] * 0 - 1))

    search = _Search(best, ceilings, jnp.int32(0), are_open(jnp.max(ceilings), best))
    if len(ceilings) <= _FEW_STEPS * in_step:
        return lax.while_loop(lambda search: search.is_open, step, search).best
    search = lax.while_loop(lambda each: each.is_open & (each.steps < _FIRST_STEPS), step, search)
    is_open = are_open(search.ceilings, search.best)
    is_most = search.is_open & (jnp.sum(is_open) > int(_MOST_OPEN * arms / groups.size))
    return once_if(is_most, score_all, once_if(search.is_open & ~is_most, sweep, search.best))
