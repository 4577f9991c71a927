"""The part of a context that lies outside a basis, which makes up most of its width."""

import jax.numpy as jnp
from jax import Array, lax

from psijax._xla.control_flow import repeat, when
from psijax._xla.indexing import row_of, true_places
from psijax._xla.sparse_rows import Contexts, Entries, dense, squares
from psijax.linalg import matmul, project, squared_norms
from psijax.psi import basis as subspace
from psijax.psi.basis import Scales

# An accelerator does about this many multiply-adds in the time of a trip to the host.
_CHEAP_PRODUCTS = 2**22
# A sparse context never reads a whole basis of more numbers than this.
_LARGE_BASIS = 2**15


def outside_lengths(
    basis: Array, scales: Scales, xs: Contexts, inside: Array, spanned: Array, known: Array
) -> Array:
    """Return the squared length of each row outside the basis, given its coordinates as a column.

    Taking it as ‖x‖² − `spanned` is off by about eps · ‖x‖². That matters only for a context that
    the model knows very well, which has a small `known` and gets the explicit residue instead.
    That reads the whole basis, so a sparse context gets it only from a small one.
    """
    total = squared_norms(xs) if scales is None else project(scales, squares(xs))
    outside = total - spanned
    if isinstance(xs, Entries) and basis.size > _LARGE_BASIS:
        return jnp.maximum(outside, 0)
    coarse = outside + known < total * float(jnp.finfo(basis.dtype).eps) ** 0.4

    # The two forms have the same derivative, so the cheap one supplies it.
    fixed, *parts = lax.stop_gradient((outside, basis, scales, xs, inside))
    cheap = _CHEAP_PRODUCTS // max(basis.size * len(xs), 1)
    if isinstance(xs, Entries):
        precise = when(jnp.any(coarse), _one_at_a_time, fixed, coarse, *parts, cheap=cheap)
    else:
        precise = when(jnp.any(coarse), _explicit, fixed, *parts, cheap=cheap)
    return jnp.where(coarse, precise + (outside - fixed), outside)


def _explicit(_: Array, basis: Array, scales: Scales, xs: Array, inside: Array) -> Array:
    return subspace.lengths(subspace.times(xs, scales) - matmul(inside.T, basis), scales)


def _one_at_a_time(
    lengths: Array, coarse: Array, basis: Array, scales: Scales, xs: Entries, inside: Array
) -> Array:
    order, count = true_places(coarse)

    def mend(place: Array, lengths: Array) -> Array:
        row = row_of(order, place)
        return lengths.at[row].set(_explicit(row, basis, scales, dense(xs[row]), inside[:, row]))

    return repeat(count, len(xs), mend, lengths)
