"""An orthonormal basis, held as rows, that grows with the data and is cut back to a fixed rank.

Rows of a basis from `count` on are zero, and a core matrix is the identity there.

Given `scales` s, it is the rows times 1/√s that are orthonormal, and the contexts times √s that
they span. Held like that, a basis multiplies contexts as they come.
"""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from psijax._xla.control_flow import when
from psijax._xla.indexing import row_of, write_rows
from psijax.linalg import (
    MAX_AMPLIFICATION,
    amplification,
    cholesky,
    complete_qr,
    diagonal_of,
    identity_like,
    invert_lower,
    matmul,
    pad_rows,
    right_singular,
    squared_norms,
)

# A basis of up to this many numbers is rewritten whole for less than an indexed write costs.
SMALL = 4096


Scales = Float[Array, " dim"] | None


def times(rows: Array, scales: Scales) -> Array:
    """Multiply each coordinate by its scale, if there are any."""
    return rows if scales is None else rows * jnp.broadcast_to(scales, rows.shape)


def over(rows: Array, scales: Scales) -> Array:
    """Divide each coordinate by its scale, if there are any."""
    return rows if scales is None else rows / jnp.broadcast_to(scales, rows.shape)


def lengths(rows: Array, scales: Scales) -> Array:
    """Return the squared length of rows that are held as those of the basis are."""
    return jnp.sum(over(rows, scales) * rows, axis=-1)


def rounding(dtype: DTypeLike) -> float:
    """Return the share of a row's squared length below which its rest is no new direction."""
    return (16 * float(jnp.finfo(dtype).eps)) ** 2


def add_row(
    basis: Float[Array, "rows dim"], count: Int[Array, ""], x: Float[Array, " dim"], scales: Scales
) -> tuple[Float[Array, "rows dim"], Int[Array, ""], Float[Array, " rows"]]:
    """Extend the basis to span `x`. Return it, the new count and the coordinates of `x`.

    This is Gram–Schmidt done twice, which keeps the basis orthogonal however close `x` is to it.
    Only a small basis may be full.
    """
    first = matmul(basis, x)
    rest = times(x, scales) - matmul(first, basis)
    second = matmul(basis, over(rest, scales))
    rest = rest - matmul(second, basis)
    size = lengths(rest, scales)
    new = size > squared_norms(first) * rounding(x.dtype)
    row = jnp.where(new, rest * lax.rsqrt(size), 0)
    slot = new & (jnp.arange(basis.shape[0], dtype=count.dtype) == count)
    if basis.size <= SMALL:
        basis += slot.astype(x.dtype)[:, None] * row[None]
    else:
        basis = write_rows(basis, row[None], count)
    return basis, count + new.astype(count.dtype), jnp.where(slot, jnp.sqrt(size), first + second)


def add_rows(
    basis: Float[Array, "before dim"],
    count: Int[Array, ""],
    xs: Float[Array, "n dim"],
    live: Int[Array, ""],
    rows: int,
    scales: Scales,
) -> tuple[Float[Array, "rows dim"], Int[Array, ""], Float[Array, "n rows"]]:
    """Do `add_row` for the first `live` of `xs`, the rest being zero, in a basis of `rows` rows.

    Rows that are clearly independent take one Cholesky factorisation. Others go one by one.
    """
    inside = matmul(xs, basis.T)
    rest = times(xs, scales) - matmul(inside, basis)
    positions = jnp.arange(xs.shape[0], dtype=count.dtype)
    gram = matmul(over(rest, scales), rest.T)
    factor = cholesky(jnp.where((positions >= live)[None], identity_like(gram), gram))
    inverse = invert_lower(factor)
    sound = amplification(squared_norms(inside) + diagonal_of(gram), inverse) < MAX_AMPLIFICATION

    new = jnp.where(sound, matmul(inverse, rest), 0)
    basis = write_rows(pad_rows(basis, rows), new, count)
    factor = jnp.where(sound & (positions < live)[:, None], factor, 0)
    coordinates = pad_rows(inside.T, rows) + write_rows(
        jnp.zeros((rows, xs.shape[0]), xs.dtype), factor.T, count
    )

    def one(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, count, own = add_row(carry[0], carry[1], row_of(xs, row), scales)
        return basis, count, write_rows(carry[2], own[None], row)

    done = jnp.where(sound, live, 0)
    return lax.fori_loop(done, live, one, (basis, count + done, coordinates.T))


def split(
    root: Float[Array, "rows rows"], count: Int[Array, ""], rank: int, restart: Bool[Array, ""]
) -> Float[Array, "rows rows"]:
    """Return an orthogonal matrix whose first `rank` columns are the directions to keep.

    This is the K-step of the projector-splitting integrator, V₁ = orth(C V₀), on the symmetric
    correction C = I − rootᵀroot, with V₀ the first `rank` coordinates. The step is blind to what
    is orthogonal to V₀, so an SVD stands in if C V₀ is rank-deficient, and on `restart`.
    """
    eye = identity_like(root)
    rotation, triangle = complete_qr(eye[:, :rank] - matmul(root.T, root[:, :rank]))
    pivots = jnp.abs(diagonal_of(triangle))
    full = jnp.min(pivots) > 1e-3 * jnp.max(pivots) + 100 * float(jnp.finfo(root.dtype).eps)

    def by_svd(_: Array, root: Array, count: Array) -> Array:
        # Coordinates that are not in use get the largest singular values, so they are never kept.
        unused = jnp.arange(root.shape[0], dtype=count.dtype) >= count
        weights = jnp.where(unused, 2 * jnp.linalg.norm(root), 1)
        return right_singular(root * weights[None, :])[1][::-1].T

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
