"""Among many arms, a rough pass picks the few that get true scores.

A rough score takes the shared part's width to be in proportion to the arm's length. The best groups
by that are joined by a sample, which changes with each row learnt. It gives a chance to arms that
the rough score underrates, and to all of those that tie.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from psijax import selection
from psijax._inputs.padding import even_size
from psijax._xla.hashing import mix
from psijax._xla.indexing import sliced, take_few_rows, take_rows
from psijax._xla.vmap import in_any_lane
from psijax.bilinear.forms import Form
from psijax.bilinear.index_codes import CodeBlock, Codes
from psijax.bilinear.matches import Query
from psijax.linalg import matmul, products
from psijax.policy.parts.catalogue import Catalogue

# The groups in a shortlist, the arms in a group, and the arms in the sample.
LENGTH, _GROUP, _SAMPLE = 32, 8, 64
# An index is read so many arms at a time.
_BLOCK_ARMS = 2**15


def is_needed(arms: int, length: int) -> bool:
    """Whether there are too many arms to score them all."""
    return arms > 2 * _GROUP * length


class Search(NamedTuple):
    """What the shared part adds to a rough score. All is None if the arms have no features."""

    catalogue: Catalogue | None
    query: Query | None
    form: Form | None
    weight: Array  # of the width

    def shortlist(self, own: Array, length: int, seed: Array) -> Array:
        """Return distinct arms, and some −1. `own` is the rest of each score, or −inf."""
        catalogue, query, form, weight = self
        if catalogue is None or query is None or form is None:
            best = _best_groups(own, length)
        else:
            rows, dz = catalogue.rows, query.vectors.shape[1]
            own += sum(map(jnp.multiply, form.mean[dz:], query.overlaps(rows.T)))
            mean, reach = form.mean[1:dz], weight * jnp.sqrt(jnp.mean(form.diagonal[:dz]))
            if catalogue.codes is None:
                on_rows = jnp.append(jnp.pad(mean, (1, rows.shape[1] - dz - 1)), reach)
                best = _best_groups(own + products(on_rows[None], rows)[0], length)
            else:
                best = _through_index(catalogue.codes, mean, reach, own, length)
        size, parts = -(-len(own) // _SAMPLE), lax.iota(jnp.int32, _SAMPLE)
        draws = mix((seed * _SAMPLE + parts).astype(jnp.uint32)) % size
        some = parts * size + draws.astype(jnp.int32)
        is_new = jnp.all(some[:, None] != best[None], axis=1) & (some < len(own))
        return jnp.append(best, jnp.where(is_new, some, -1))


def _group_maxima(scores: Array) -> Array:
    """A group takes an arm from each eighth of the scores, so that this is one pass."""
    table = jnp.where(jnp.isnan(scores), -jnp.inf, scores).reshape(_GROUP, -1)
    return functools.reduce(jnp.maximum, table)


def _members(groups: Array, count: int) -> Array:
    return groups[None] + count * lax.iota(jnp.int32, _GROUP)[:, None]


def _best_groups(scores: Array, length: int) -> Array:
    maxima = _group_maxima(jnp.pad(scores, (0, -len(scores) % _GROUP), constant_values=-jnp.inf))
    ids = _members(selection.largest(maxima, length)[1], len(maxima)).ravel()
    return jnp.where(ids < len(scores), ids, -1)


def _through_index(codes: Codes, mean: Array, reach: Array, own: Array, length: int) -> Array:
    """Do `_best_groups` from the codes, longest arms first, until no shorter one can win."""
    segments, arms = codes.places.shape
    most = max(_BLOCK_ARMS, 4 * _GROUP * length) // (segments * codes.group)
    size = codes.group * even_size(arms // codes.group, most)
    blocks, groups = -(-arms // size), segments * size // _GROUP
    starts = len(own) // segments * lax.iota(jnp.int32, segments)[:, None]

    def ids_of(within: Array, starts: Array) -> Array:
        return jnp.where(within >= 0, within + starts, -1)

    def maxima_of(number: Array) -> Array:
        # The last block is moved back to fit, and leaves out what the one before it has read.
        block = CodeBlock(codes, jnp.minimum(number * size, arms - size), size)
        is_fresh = block.first + lax.iota(jnp.int32, size) >= number * size
        ids = ids_of(
            jnp.where(is_fresh[None], sliced(codes.places, block.first, size, 1), -1), starts
        ).ravel()
        scores = block.of(codes.steps) * block.products(mean[None] * codes.sizes[:1])
        scores = scores[0] + reach * block.of(codes.norms)[0] + take_rows(own, ids)
        return _group_maxima(jnp.where(ids >= 0, scores, -jnp.inf))

    def read(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, table, last = carry
        maxima = maxima_of(number)
        # Each of so many parts has an arm that scores at least this.
        parts = maxima[: groups // length * length].reshape(length, -1)
        last = jnp.maximum(last, jnp.min(jnp.max(parts, axis=1)))
        return number + 1, lax.dynamic_update_index_in_dim(table, maxima, number, 0), last

    scaled = mean * codes.scales[0]
    slope, best_own = jnp.sqrt(matmul(scaled, scaled)) + reach, jnp.max(own)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        norm = jnp.max(sliced(codes.norms, carry[0] * size, 1, axis=1))
        return (carry[0] < blocks) & in_any_lane(
            jnp.maximum(slope, 0) * norm + best_own >= carry[2]
        )

    first = jnp.int32(0), jnp.full((blocks, groups), -jnp.inf, own.dtype), best_own - jnp.inf
    heights, best = selection.largest(lax.while_loop(goes_on, read, first)[1].ravel(), length)
    number, group = jnp.divmod(best, groups)
    segment, at = jnp.divmod(_members(group, groups), size)
    at += jnp.minimum(number * size, arms - size)[None]
    is_found = (heights > -jnp.inf)[None] & (at >= (number * size)[None])
    ids = take_few_rows(codes.places.ravel(), (segment * arms + at).ravel())
    return ids_of(jnp.where(is_found.ravel(), ids, -1), len(own) // segments * segment.ravel())
