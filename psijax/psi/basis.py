"""An orthonormal basis, held as rows, that grows with the data and is cut back to a fixed rank.

Rows of a basis from `count` on are zero, and a core matrix is the identity there.

Given `scales` s, it is the rows times 1/√s that are orthonormal, and the contexts times √s that
they span. Held like that, a basis multiplies contexts as they come.
"""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from psijax import linalg
from psijax._xla.control_flow import repeat, when
from psijax._xla.indexing import nonzero_first, take_row, write_rows
from psijax._xla.sparse_rows import Contexts, SparseRows, dense, squares
from psijax.linalg import diagonal_of, identity_like, matmul, pad_rows, project, squared_norms

# A basis of up to this many numbers is rewritten whole for less than an indexed write costs.
SMALL_BASIS = 4096
# An accelerator does about this many multiply-adds in the time of a trip to the host.
_CHEAP_PRODUCTS = 2**22
# A sparse context never reads a whole basis of more numbers than this.
_LARGE_BASIS = 2**15

Scales = Float[Array, " dim"] | None


def scale(rows: Array, scales: Scales) -> Array:
    """Multiply each coordinate by its scale, if there are any."""
    return rows if scales is None else rows * jnp.broadcast_to(scales, rows.shape)


def unscale(rows: Array, scales: Scales) -> Array:
    """Divide each coordinate by its scale, if there are any."""
    return rows if scales is None else rows / jnp.broadcast_to(scales, rows.shape)


def scaled_norms(rows: Array, scales: Scales) -> Array:
    """Return the squared length of rows that are held as those of the basis are."""
    return jnp.sum(unscale(rows, scales) * rows, axis=-1)


def rounding_share(dtype: DTypeLike) -> float:
    """Return the share of a row's squared length below which its rest is no new direction."""
    return (16 * float(jnp.finfo(dtype).eps)) ** 2


def extend_by_row(
    basis: Float[Array, "rows dim"], count: Int[Array, ""], x: Float[Array, " dim"], scales: Scales
) -> tuple[Float[Array, "rows dim"], Int[Array, ""], Float[Array, " rows"]]:
    """Extend the basis to span `x`. Return it, the new count and the coordinates of `x`.

    This is Gram–Schmidt done twice, which keeps the basis orthogonal however close `x` is to it.
    Only a small basis may be full.
    """
    first = matmul(basis, x)
    rest = scale(x, scales) - matmul(first, basis)
    second = matmul(basis, unscale(rest, scales))
    rest = rest - matmul(second, basis)
    size = scaled_norms(rest, scales)
    new = size > squared_norms(first) * rounding_share(x.dtype)
    size = jnp.where(new, size, 1)  # whose root would have no derivative at 0
    row = jnp.where(new, rest * lax.rsqrt(size), 0)
    slot = new & (jnp.arange(basis.shape[0], dtype=count.dtype) == count)
    if basis.size <= SMALL_BASIS:
        basis += slot.astype(x.dtype)[:, None] * row[None]
    else:
        basis = write_rows(basis, row[None], count)
    return basis, count + new.astype(count.dtype), jnp.where(slot, jnp.sqrt(size), first + second)


def extend_by_rows(
    basis: Float[Array, "before dim"],
    count: Int[Array, ""],
    xs: Float[Array, "n dim"],
    live: Int[Array, ""],
    rows: int,
    scales: Scales,
) -> tuple[Float[Array, "rows dim"], Int[Array, ""], Float[Array, "n rows"]]:
    """Do `extend_by_row` for the first `live` of `xs`, the rest being zero, padding to `rows`.

    Rows that are clearly independent take one Cholesky factorisation. Others go one by one.
    """
    inside = matmul(xs, basis.T)
    rest = scale(xs, scales) - matmul(inside, basis)
    positions = jnp.arange(xs.shape[0], dtype=count.dtype)
    gram = matmul(unscale(rest, scales), rest.T)
    factor = linalg.cholesky(jnp.where((positions >= live)[None], identity_like(gram), gram))
    inverse = linalg.invert_lower(factor)
    sizes = squared_norms(inside) + diagonal_of(gram)
    sound = linalg.amplification(sizes, inverse) < linalg.MAX_AMPLIFICATION

    new = jnp.where(sound, matmul(inverse, rest), 0)
    basis = write_rows(pad_rows(basis, rows), new, count)
    factor = jnp.where(sound & (positions < live)[:, None], factor, 0)
    added = write_rows(jnp.zeros((rows, xs.shape[0]), xs.dtype), factor.T, count)
    coordinates = pad_rows(inside.T, rows) + added

    def one(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, count, own = extend_by_row(carry[0], carry[1], take_row(xs, row), scales)
        return basis, count, write_rows(carry[2], own[None], row)

    done = jnp.where(sound, live, 0)
    return lax.fori_loop(done, live, one, (basis, count + done, coordinates.T))


def integrator_rotation(
    root: Float[Array, "rows rows"], count: Int[Array, ""], rank: int, restart: Bool[Array, ""]
) -> Float[Array, "rows rows"]:
    """Return an orthogonal matrix whose first `rank` columns are the directions to keep.

    This is the K-step of the projector-splitting integrator, V₁ = orth(C V₀), on the symmetric
    correction C = I − rootᵀroot, with V₀ the first `rank` coordinates. The step is blind to what
    is orthogonal to V₀, so an SVD stands in if C V₀ is rank-deficient, and on `restart`.
    """
    eye = identity_like(root)
    rotation, triangle = linalg.complete_qr(eye[:, :rank] - matmul(root.T, root[:, :rank]))
    pivots = jnp.abs(diagonal_of(triangle))
    full = jnp.min(pivots) > 1e-3 * jnp.max(pivots) + 100 * float(jnp.finfo(root.dtype).eps)

    def by_svd(_: Array, root: Array, count: Array) -> Array:
        # Coordinates that are not in use get the largest singular values, so they are never kept.
        unused = jnp.arange(root.shape[0], dtype=count.dtype) >= count
        weights = jnp.where(unused, 2 * jnp.linalg.norm(root), 1)
        return linalg.right_singular(root * weights[None, :])[1][::-1].T

    return when(restart | ~full, by_svd, rotation, root, count)


def rotate(
    basis: Float[Array, "rows dim"],
    directions: Float[Array, "rank rows"],
    coordinates: Float[Array, " rows"],
) -> tuple[Float[Array, "rank dim"], Float[Array, " dim"]]:
    """Return the basis of these directions and, from the same product, the vector at `coordinates`.

    A Newton step towards orthonormal rows stops rounding errors from piling up.
    """
    both = matmul(jnp.concatenate([directions, coordinates[None]]), basis)
    new = both[:-1]
    gram = matmul(new, new.T)
    return new + matmul(0.5 * (identity_like(gram) - gram), new), both[-1]


def outside_norms(
    basis: Array, scales: Scales, xs: Contexts, inside: Array, spanned: Array, known: Array
) -> Array:
    """Return the squared length of each row outside the basis, given its coordinates as a column.

    Taking it as ‖x‖² − `spanned` is off by about eps · ‖x‖². That matters only for a context that
    the model knows very well, which has a small `known` and gets the explicit residue instead.
    That reads the whole basis, so a sparse context gets it only from a small one.
    """
    total = squared_norms(xs) if scales is None else project(scales, squares(xs))
    outside = total - spanned
    if isinstance(xs, SparseRows) and basis.size > _LARGE_BASIS:
        return jnp.maximum(outside, 0)
    coarse = outside + known < total * float(jnp.finfo(basis.dtype).eps) ** 0.4

    # The two forms have the same derivative, so the cheap one supplies it.
    fixed, *parts = lax.stop_gradient((outside, basis, scales, xs, inside))
    cheap = _CHEAP_PRODUCTS // max(basis.size * len(xs), 1)
    refine = _explicit_outside_sparse if isinstance(xs, SparseRows) else _explicit_outside
    parts = [coarse, *parts] if isinstance(xs, SparseRows) else parts
    precise = when(jnp.any(coarse), refine, fixed, *parts, cheap=cheap)
    return jnp.where(coarse, precise + (outside - fixed), outside)


def _explicit_outside(_: Array, basis: Array, scales: Scales, xs: Array, inside: Array) -> Array:
    return scaled_norms(scale(xs, scales) - matmul(inside.T, basis), scales)


def _explicit_outside_sparse(
    norms: Array, coarse: Array, basis: Array, scales: Scales, xs: SparseRows, inside: Array
) -> Array:
    order, count = nonzero_first(coarse)

    def refine(place: Array, norms: Array) -> Array:
        row = take_row(order, place)
        norm = _explicit_outside(row, basis, scales, dense(xs[row]), inside[:, row])
        return norms.at[row].set(norm)

    return repeat(count, len(xs), refine, norms)
