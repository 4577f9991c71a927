"""Among many arms, a rough pass picks the few that get true scores.

A rough score takes the shared part's width to be in proportion to the arm's length. The best groups
by that are joined by a sample, which changes with each row learnt. It gives a chance to arms that
the rough score underrates, and to all of those that tie.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from psijax import selection
from psijax._xla.hashing import mix
from psijax.bilinear.forms import Form
from psijax.bilinear.index_codes import CodeBlock
from psijax.bilinear.matches import Query
from psijax.linalg import products
from psijax.policy.parts.catalogue import Catalogue

# The groups in a shortlist, the arms in a group, and the arms in the sample.
LENGTH, _GROUP, _SAMPLE = 32, 8, 64


def is_needed(arms: int) -> bool:
    """Whether there are too many arms to score them all."""
    return arms > 2 * _GROUP * LENGTH


def rough_shared_scores(catalogue: Catalogue, query: Query, form: Form, weight: Array) -> Array:
    """Return what the shared part adds to each arm's rough score. `weight` is that of the width."""
    rows, codes, dz = catalogue.rows, catalogue.codes, query.vectors.shape[1]
    overlaps = sum(map(jnp.multiply, form.mean[dz:], query.overlaps(rows.T)))
    mean, reach = form.mean[1:dz], weight * jnp.sqrt(jnp.mean(form.diagonal[:dz]))
    if codes is None:
        on_rows = jnp.append(jnp.pad(mean, (1, rows.shape[1] - dz - 1)), reach)
        return overlaps + products(on_rows[None], rows)[0]
    coded = CodeBlock(codes, jnp.int32(0), codes.steps.size).products(mean[None])
    return overlaps + (codes.steps * coded + reach * codes.norms)[0, : len(rows)]


def pick(rough: Array, seed: Array) -> Array:
    """Return distinct arms, and some −1. An arm that is not allowed has a rough score of −inf."""
    # A group takes an arm from each eighth of the scores, so that this is one pass.
    table = jnp.pad(rough, (0, -len(rough) % _GROUP), constant_values=-jnp.inf).reshape(_GROUP, -1)
    maxima = functools.reduce(jnp.maximum, jnp.where(jnp.isnan(table), -jnp.inf, table))
    groups = selection.largest(maxima, LENGTH)[1]
    best = (groups[None] + len(maxima) * lax.iota(jnp.int32, _GROUP)[:, None]).ravel()
    size, parts = -(-len(rough) // _SAMPLE), lax.iota(jnp.int32, _SAMPLE)
    draws = mix((seed * _SAMPLE + parts).astype(jnp.uint32)) % size
    some = parts * size + draws.astype(jnp.int32)
    is_new = jnp.all(some[:, None] % len(maxima) != groups[None], axis=1)
    ids = jnp.append(best, jnp.where(is_new, some, -1))
    return jnp.where(ids < len(rough), ids, -1)
