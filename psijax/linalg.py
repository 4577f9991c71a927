"""Dense building blocks that every algorithm shares."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from psijax.control import when

# Gram matrices are fast but square the condition number. A result that amplified rounding errors
# by more than this is thrown away and computed again by orthogonal transformations.
MAX_AMPLIFICATION = 300.0


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision: I − UVᵀ does not survive TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def squared_norms(rows: Float[Array, "*batch dim"]) -> Float[Array, "*batch"]:
    """Return ‖row‖² along the last axis."""
    return jnp.sum(rows * rows, axis=-1)


def identity_like(square: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the identity of the same shape and dtype."""
    return jnp.eye(square.shape[0], dtype=square.dtype)


def cholesky(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the lower factor, which is NaN unless `gram` is numerically positive definite."""
    return lax.linalg.cholesky(gram, symmetrize_input=False)


def invert_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert a triangle, so that applying it to long rows is one matrix product."""
    size = lower.shape[0]
    if not 32 <= size <= 128:
        return lax.linalg.triangular_solve(lower, identity_like(lower), left_side=True, lower=True)
    # From 32 rows on, the CPU's BLAS wakes its own threads for a solve, and they spin against
    # XLA's. So diagonal blocks are inverted by products, doubling in size at each level.
    index = jnp.arange(size, dtype=jnp.int32)
    distance = index[:, None] ^ index[None, :]

    def double(level: Array, inverse: Array) -> Array:
        corners = jnp.where(distance >> level == 1, jnp.tril(lower), 0)
        return inverse - matmul(inverse, matmul(corners, inverse))

    levels = jnp.int32((size - 1).bit_length())
    return lax.fori_loop(jnp.int32(0), levels, double, jnp.diag(1 / jnp.diagonal(lower)))


def amplification(sizes: Float[Array, " n"], inverse: Float[Array, "n n"]) -> Float[Array, ""]:
    """Estimate the factor by which factorising a Gram matrix amplified rounding errors.

    Given the rows' squared norms and the inverse Cholesky factor, this is the largest of
    size_i · (gram⁻¹)_ii: 1 for orthogonal rows, and infinite if the factorisation broke down.
    """
    each = sizes * squared_norms(inverse.T)
    return jnp.max(jnp.where(jnp.isnan(each), jnp.inf, each))


def safe_cholesky(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Factorise a matrix that is positive definite but for rounding, with a finite result.

    A failed attempt is repeated with the diagonal raised by the size of the rounding error. If
    that fails too, only the diagonal is factorised.
    """
    info = jnp.finfo(gram.dtype)
    diagonal = jnp.maximum(jnp.diagonal(gram), info.tiny)

    def failed(lower: Array) -> Array:
        return ~jnp.all(jnp.diagonal(lower) > 0)

    def retry(_: Array) -> Array:
        lower = cholesky(gram + jnp.diag(diagonal) * (16 * gram.shape[0] * info.eps))
        return jnp.where(failed(lower), jnp.diag(jnp.sqrt(diagonal)), lower)

    first = cholesky(gram)
    return when(failed(first), retry, first)


def regraded(root: Float[Array, "n n"], mass: Array, added: Array) -> Float[Array, "n n"]:
    """Make an inverse root triangular if its mass, in ridges, passed a power of two with `added`.

    Rank-1 updates mix the directions that have data with those that have none, in every entry,
    until a row's change rounds to nothing. In a triangle each row of the root has its own scale.
    """
    passed = (mass > MAX_AMPLIFICATION) & (jnp.exp2(jnp.floor(jnp.log2(mass))) > mass - added)
    return when(passed, lambda root: jnp.linalg.qr(root, mode="r"), root)


def safe_sqrt(squares: Array) -> Array:
    """Return the square root clamped at 0, with a zero gradient there. NaN stays NaN."""
    zero = squares <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def write_rows(matrix: Array, rows: Array, start: Array) -> Array:
    """Overwrite rows from `start`, which must exist, dropping those that pass the end."""
    if rows.shape[0] == 1:
        return lax.dynamic_update_slice_in_dim(matrix, rows, start, axis=0)
    slots = start + jnp.arange(rows.shape[0], dtype=start.dtype)
    return matrix.at[slots].set(rows, mode="drop", unique_indices=True)


def pad_rows(matrix: Array, total: int) -> Array:
    """Append rows of zeros up to `total`."""
    return jnp.pad(matrix, ((0, total - matrix.shape[0]), (0, 0)))


def pad_identity(square: Array, total: int) -> Array:
    """Extend a square matrix by an identity block up to `total` rows and columns."""
    size = square.shape[0]
    return (
        square if size == total else jnp.eye(total, dtype=square.dtype).at[:size, :size].set(square)
    )
