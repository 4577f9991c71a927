"""Exact top-k through an index, in two stages: the *head*, which has the largest norms, then all.

Where norms have a long tail, the head settles it. Otherwise the head gives a k-th score, and the
direction in which the best arms lie. The second stage reads only as far as a norm can beat that
score, with bounds that are tightest in that direction.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._inputs.padding import even_size
from psijax._xla.control_flow import loop_constant, once_if, tree_where
from psijax._xla.indexing import sliced, take_few_rows, take_rows
from psijax._xla.vmap import in_any_lane
from psijax.bilinear.all_arms import BLOCK_FLOATS
from psijax.bilinear.bounds import shared_weights
from psijax.bilinear.groups import Groups, RankingTask, score_open
from psijax.bilinear.index_bounds import Bound, bound, by_decoded_norms, by_members, by_stored_norms
from psijax.bilinear.index_codes import CodeBlock, Codes
from psijax.selection import Best

# The head has this share of the arms, within these limits, in groups of this size.
_HEAD_SHARE, _HEAD_ARMS, _HEAD_GROUP = 1 / 128, (1024, 2**17), 4
# So few contexts can afford the memory of smaller groups, in which fewer arms are scored in vain.
_FEW_CONTEXTS, _MOST_GROUPS = 8, 2**16
# One product reads so many arms between two looks at the norms.
_BLOCK_ARMS = 2**17
# A costlier bound pays if the cheapest leaves this share of the arms above the head's k-th score.
_LOOSE = 0.1

_Method = Callable[[Bound, Array, CodeBlock], Array]


class _Stage(NamedTuple):
    """The arms that it takes from the start of each segment, and the size of its groups."""

    length: int
    size: int

    def ids(self, arms: int, places: Array, groups: Array) -> Array:
        segment, group = jnp.divmod(groups, self.length // self.size)
        rows = segment * (places.shape[1] // self.size) + group
        own = take_few_rows(places.reshape(-1, self.size), rows)
        return jnp.where(own >= 0, own + segment[:, None] * (arms // len(places)), -1)


def search(request: RankingTask, codes: Codes, none: Best) -> Best:
    """Fill each context's empty places with its best arms."""
    (forms, alpha, zs, _), (count, k) = request, none[0].shape
    head, whole = _stages(codes, count)
    stored, weighted = codes.scales[0].astype(alpha.dtype), lax.rsqrt(shared_weights(forms))
    costly = by_members if forms.members.shape[1] else by_decoded_norms

    def score(stage: _Stage, ceilings: Array, best: Best, hurry: Array | None = None) -> Best:
        groups = Groups(stage.size, partial(stage.ids, len(zs)))
        return score_open(groups, request, ceilings, best, codes.places, hurry)

    def second_stage(best: Best) -> Best:
        # The other contexts are left out as if they were NaN.
        reach = _Reach(jnp.where(goes_on, slopes, jnp.nan), best[0][:, -1])
        assert isinstance(zs, Array)
        arms = take_rows(zs, best[1].ravel()).reshape(count, k, -1).astype(alpha.dtype)
        arms = jnp.where(best[1][..., None] >= 0, arms, 0)
        cheap = jax.vmap(bound, (0, None, None, 0))(forms, alpha, stored, arms)
        read = partial(_ceilings, whole, request, codes, reach)
        trial = by_stored_norms(cheap, stored, _middle(codes, reach, head.length))
        left_open = (trial >= reach.last[:, None]) & goes_on[:, None]
        ceilings = lax.cond(
            in_any_lane(jnp.sum(left_open) > int(count * 2 * k + _LOOSE * trial.size)),
            lambda: read(costly, first, weighted),
            lambda: read(by_stored_norms, cheap, stored),
        )
        return score(whole, ceilings, tree_where(goes_on[:, None], none, best))

    first = jax.vmap(bound, (0, None, None))(forms, alpha, weighted)
    slopes = jnp.nan_to_num(jax.vmap(Bound.slope, (0, None))(first, stored / weighted), nan=jnp.inf)
    slopes = jnp.where(jnp.any(jnp.isnan(forms.mean), axis=1), jnp.nan, slopes)
    reach = _Reach(slopes, none[0][:, -1])
    ceilings = _ceilings(head, request, codes, reach, costly, first, weighted)
    if head.length == whole.length:
        return score(head, ceilings, none)
    beyond = jnp.max(codes.norms[:, head.length])
    # If no score in the head can settle it, one step gives all that the second stage needs.
    hurry = reach._replace(last=jnp.max(ceilings, axis=1)).covers(beyond)
    best = score(head, ceilings, none, hurry)
    goes_on = hurry | reach._replace(last=best[0][:, -1]).covers(beyond)
    return once_if(in_any_lane(jnp.any(goes_on)), second_stage, best)


class _Reach(NamedTuple):
    """For each context, which norms are large enough to matter."""

    slopes: Array  # the most that a score can be, over the arm's norm. NaN if no arm matters
    last: Array  # a score that k arms are known to reach

    def covers(self, norm: Array) -> Array:
        is_low = self.slopes * norm.astype(self.slopes.dtype) < self.last
        return (norm >= 0) & ~is_low & ~jnp.isnan(self.slopes)


def _stages(codes: Codes, contexts: int) -> tuple[_Stage, _Stage]:
    (segments, length), arms = codes.norms.shape, codes.norms.size
    head = min(max(int(arms * _HEAD_SHARE), _HEAD_ARMS[0]), _HEAD_ARMS[1])
    head = min(codes.group * -(-head // (segments * codes.group)), length)
    sizes = [codes.group // split for split in (8, 4, 2) if contexts <= _FEW_CONTEXTS]
    size = next((each for each in sizes if arms <= _MOST_GROUPS * each), codes.group)
    return _Stage(head, _HEAD_GROUP), _Stage(length, size)


def _middle(codes: Codes, reach: _Reach, length: int) -> CodeBlock:
    """Return so many arms of each segment, from halfway through those that matter."""
    starts = jnp.max(codes.norms[:, : codes.norms.shape[1] - length + 1 : length], axis=0)
    blocks = jnp.sum(jnp.any(jax.vmap(reach.covers)(starts), axis=1), dtype=jnp.int32)
    return CodeBlock(codes, blocks // 2 * length, length)


def _ceilings(
    stage: _Stage,
    request: RankingTask,
    codes: Codes,
    reach: _Reach,
    method: _Method,
    bounds: Bound,
    scales: Array,
) -> Array:
    """Return (n, groups), a block at a time. The blocks that matter to no context get −inf."""
    segments, (count, dz) = len(codes.norms), bounds.query.shape
    arms = _BLOCK_ARMS if count == 1 else BLOCK_FLOATS // (dz + count)
    length = codes.group * even_size(stage.length // codes.group, arms // segments // codes.group)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        norm = jnp.max(sliced(codes.norms, carry[0], 1, axis=1))
        return (carry[0] < stage.length) & in_any_lane(jnp.any(reach.covers(norm)))

    def read(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        block = CodeBlock(codes, jnp.minimum(carry[0], stage.length - length), length)
        allowed = (block.of(codes.norms) >= 0) & ~jnp.isnan(reach.slopes)[:, None]
        if request.mask is not None:
            starts = jnp.arange(segments, dtype=jnp.int32) * (len(request.zs) // segments)
            ids = block.of(codes.places)[0] + jnp.repeat(starts, length)
            allowed &= jnp.take(jnp.atleast_2d(request.mask), ids, axis=1, mode="clip")
        # What cannot be bounded must be scored, and a score of −inf still beats no arm.
        each = jnp.nan_to_num(method(bounds, scales, block), nan=jnp.inf)
        each = jnp.where(allowed, each, -jnp.inf).reshape(count, segments, -1, stage.size)
        at = block.first // stage.size
        return carry[0] + length, lax.dynamic_update_slice_in_dim(carry[1], each.max(3), at, axis=2)

    shape = count, segments, stage.length // stage.size
    blank = loop_constant(shape, jnp.array(-jnp.inf, scales.dtype), reach, codes)
    return lax.while_loop(goes_on, read, (jnp.int32(0), blank))[1].reshape(count, -1)
