"""Dense building blocks that every algorithm shares.

Under `vmap` on a CPU, factorisations run one lane at a time. JAX spreads a batch of them over its
threads and waits, so two batches at once can wait for each other for ever.
"""

from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from psijax._xla import degenerate
from psijax._xla.control_flow import when
from psijax._xla.jit import by_platform
from psijax._xla.mesh import on_the_mesh
from psijax._xla.sparse_rows import Contexts, KroneckerRows, SparseRows
from psijax._xla.vmap import in_any_lane, sequential_vmap_on_cpu

# Gram matrices are fast but square the condition number. A result that amplified rounding errors
# by more than this is thrown away and computed again by orthogonal transformations.
MAX_AMPLIFICATION = 300.0

# Up to this many rows and contexts, loops that XLA fuses beat its library kernels.
_TINY = 16


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision: I − UVᵀ does not survive TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def core_product(a: Float[Array, "n k"], b: Float[Array, "k m"]) -> Float[Array, "n m"]:
    """Do `matmul` for matrices with no long axis. Tiny ones are spelt out, for XLA to fuse."""
    if max(*a.shape, *b.shape) > _TINY:
        return matmul(a, b)
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def products(xs: Contexts, rows: Float[Array, "*rows dim"]) -> Float[Array, "n *rows"]:
    """Multiply contexts by a model's rows.

    Scoring does its long products with this or `project`. Under `vmap` over arms they are then one
    flat product, which streams the stack once. Sparse contexts read only their own columns.
    """
    if isinstance(xs, SparseRows):
        return xs.dot(rows).T
    if len(xs) == 1:
        # Without the barrier, XLA folds the product into a loop that is several times slower.
        return lax.optimization_barrier(matmul(rows, xs[0]))[None]
    return matmul(xs, rows.T)


def project(rows: Float[Array, "*rows dim"], xs: Contexts) -> Float[Array, "*rows n"]:
    """Do `products` with a column for each context, which suits further work on a few numbers."""
    if isinstance(xs, SparseRows):
        return xs.dot(rows)
    count, dim = xs.shape
    if rows.shape == (dim, dim) and max(dim, count) <= _TINY:
        # A batch of tiny products is slow, so they are spelt out.
        return reduce(add, (rows[:, k : k + 1] * xs.T[k : k + 1] for k in range(dim)))
    if count == 1:
        return products(xs, rows)[0][..., None]
    return jnp.inner(rows, xs, precision=lax.Precision.HIGHEST)


def right_multiplied(xs: Contexts, matrix: Float[Array, "dim m"]) -> Float[Array, "n m"]:
    """Return xs · matrix. Sparse contexts read only their own rows of it."""
    if isinstance(xs, SparseRows):
        return jnp.sum(matrix.at[xs.indices].get(mode="clip") * xs.values[..., None], axis=-2)
    return matmul(xs, matrix)


def column_sums(*terms: Float[Array, "rows n"]) -> tuple[Float[Array, " n"], ...]:
    """Sum the columns of several arrays. For a few columns, one pass over all is far faster."""
    if terms[0].shape[1] > _TINY:
        return tuple(jnp.sum(term, axis=0) for term in terms)
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(terms, zeros, lambda sums, more: tuple(map(add, sums, more)), (0,))


def column_norms(columns: Float[Array, "dim n"]) -> Float[Array, " n"]:
    """Return ‖column‖² for each column."""
    return jnp.sum(columns * columns, axis=0)


def squared_norms(rows: Contexts | KroneckerRows) -> Float[Array, "*batch"]:
    """Return ‖row‖² along the last axis."""
    if isinstance(rows, KroneckerRows):
        return squared_norms(rows.xs) * squared_norms(rows.zs)
    rows = rows.values if isinstance(rows, SparseRows) else rows
    return jnp.sum(rows * rows, axis=-1)


def identity_like(square: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the identity of the same shape and dtype."""
    return identity(square.shape[0], square.dtype)


def identity(size: int, dtype: DTypeLike) -> Array:
    """Return the identity. A small one is a constant, which takes no kernel to compile."""
    return jnp.asarray(np.eye(size, dtype=dtype)) if size <= 128 else jnp.eye(size, dtype=dtype)


def diagonal_of(matrix: Array) -> Array:
    """Return the diagonal by a slice, which compiles faster than the gather of `jnp.diagonal`."""
    step = matrix.shape[1] + 1
    return lax.slice(matrix.ravel(), (0,), ((min(matrix.shape) - 1) * step + 1,), (step,))


@sequential_vmap_on_cpu
def cholesky(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the lower factor, which is NaN unless `gram` is numerically positive definite."""
    return lax.linalg.cholesky(gram, symmetrize_input=False)


@sequential_vmap_on_cpu
def qr(tall: Array) -> tuple[Array, Array]:
    """Return orthonormal columns and the upper triangle that make up a matrix."""
    return degenerate.qr(tall)


@sequential_vmap_on_cpu
def complete_qr(tall: Array) -> tuple[Array, Array]:
    """Do `qr` with the columns completed to a square."""
    return degenerate.complete_qr(tall)


@sequential_vmap_on_cpu
def qr_triangle(tall: Array) -> Array:
    """Return the triangle of `qr` alone."""
    return jnp.linalg.qr(tall, mode="r")


@sequential_vmap_on_cpu
def right_singular(square: Array) -> tuple[Array, Array]:
    """Return the singular values, largest first, and their right vectors as rows."""
    return degenerate.right_singular(square)


@sequential_vmap_on_cpu
def eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, smallest first, and their vectors as columns."""
    return degenerate.eigenpairs(symmetric)


@sequential_vmap_on_cpu
def orthonormal_factors(tall: Array) -> tuple[Array, Array]:
    """Do `qr` for a caller who needs no triangle. Columns that are dependent keep a derivative."""
    return degenerate.orthonormal_factors(tall)


def invert_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert a triangle, so that applying it to long rows is one matrix product."""
    if 32 <= lower.shape[0] <= 128:
        return by_platform(_invert_by_doubling, _invert_by_solving, lower)
    return _invert_by_solving(lower)


@sequential_vmap_on_cpu
def _invert_by_solving(lower: Array) -> Array:
    return lax.linalg.triangular_solve(lower, identity_like(lower), left_side=True, lower=True)


def _invert_by_doubling(lower: Array) -> Array:
    # From 32 rows on, the CPU's BLAS wakes its own threads for a solve, and they spin against
    # XLA's. So diagonal blocks are inverted by products, doubling in size at each level.
    index = np.arange(len(lower))
    levels = np.frexp(index[:, None] ^ index[None, :])[1]
    # Entry (i, j) joins two blocks at the level of the highest bit in which i and j differ.
    joins = np.tril(levels).astype(np.int32)

    def double(level: Array, inverse: Array) -> Array:
        corners = jnp.where(level == joins, lower, 0)
        return inverse - matmul(inverse, matmul(corners, inverse))

    start = identity_like(lower) / diagonal_of(lower)[None, :]
    return lax.fori_loop(np.int32(1), joins.max() + np.int32(1), double, start)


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

    def failed(lower: Array) -> Array:
        return ~jnp.all(jnp.diagonal(lower) > 0)

    def retry(_: Array, gram: Array) -> Array:
        diagonal = jnp.maximum(jnp.diagonal(gram), info.tiny)
        lower = cholesky(gram + jnp.diag(diagonal) * (16 * gram.shape[0] * info.eps))
        return jnp.where(failed(lower), jnp.diag(jnp.sqrt(diagonal)), lower)

    first = cholesky(gram)
    return when(failed(first), retry, first, gram)


def rank1_root_update(root: Array, z: Array, residual: Array) -> tuple[Array, Array]:
    """Learn one row, given an inverse root T of A and the whitened row z = Tx.

    With q = √(1 + ‖z‖²) and β = 1/(q(1 + q)), return the new root (I − βzzᵀ)T and the change of θ,
    Tᵀz · residual/q².
    """
    q = jnp.sqrt(1 + squared_norms(z))
    solved = matmul(z, root)  # A⁻¹x
    return root - (z / (q * (1 + q)))[:, None] * solved[None, :], solved * (residual / (q * q))


def batch_root_update(root: Array, zs: Array, residuals: Array) -> tuple[Array, Array]:
    """Do `rank1_root_update` for the rows of Z at once. The new root is G⁻¹T, for GGᵀ = I + ZᵀZ.

    Residuals with a column for each of several θ give a row of changes for each.
    """
    # A QR of [I, 0; Z, residuals] gives both G and G⁻¹Zᵀ residuals.
    size = root.shape[0]
    data = jnp.column_stack([zs, residuals])
    system = jnp.vstack([identity(data.shape[1], root.dtype)[:size], data])
    triangle = qr_triangle(system)[:size]
    # Signs are fixed so that coordinates not in use keep the identity.
    triangle = triangle * jnp.sign(diagonal_of(triangle))[:, None]
    root = matmul(invert_lower(triangle[:, :size].T), root)
    return root, matmul(triangle[:, size] if residuals.ndim == 1 else triangle[:, size:].T, root)


def retriangularise(root: Float[Array, "n n"], mass: Array, added: Array) -> Float[Array, "n n"]:
    """Make an inverse root triangular if its mass, in ridges, passed a power of two with `added`.

    Rank-1 updates mix the directions that have data with those that have none, in every entry,
    until a row's change rounds to nothing. In a triangle each row of the root has its own scale.
    """
    passed = (mass > MAX_AMPLIFICATION) & (jnp.exp2(jnp.floor(jnp.log2(mass))) > mass - added)
    return _triangle_if(passed, root)


@jax.custom_jvp
def _triangle_if(condition: Array, root: Array) -> Array:
    return when(condition, qr_triangle, root)


@_triangle_if.defjvp
def _turn_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The triangle is the root, turned. Turning the tangent alike also serves reverse mode."""
    condition, root = primals
    turn = when(condition, lambda _, root: qr(root)[0].T, identity_like(root), root)
    turned = lax.cond(in_any_lane(condition), matmul, lambda _, tangent: tangent, turn, tangents[1])
    return _triangle_if(*primals), turned


def decay_root(root: Float[Array, "n n"], share: Array) -> Float[Array, "n n"]:
    """Given an inverse root of I + M, return one of I + share · M. `share` must not be tiny."""
    eye = identity_like(root)
    mixed = eye - (1 - share) * (eye - matmul(root, root.T))
    return matmul(invert_lower(cholesky(mixed)), root)


def safe_sqrt(squares: Array) -> Array:
    """Return the square root clamped at 0, with a zero gradient there. NaN stays NaN."""
    zero = squares <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def finite_ratio(top: Array, bottom: Array) -> Array:
    """Divide what is not negative, with a finite result and derivative even where `bottom` is 0."""
    info = jnp.finfo(top.dtype)
    least = jnp.maximum(top * float(info.eps) ** 2, float(info.tiny) ** 0.5)
    return jnp.fmin(top / jnp.maximum(bottom, least), float(info.eps) ** -2)


def pad_rows(matrix: Array, total: int) -> Array:
    """Append rows of zeros up to `total`."""
    extra = [(0, total - len(matrix), 0)] + [(0, 0, 0)] * (matrix.ndim - 1)
    return lax.pad(matrix, np.zeros((), matrix.dtype), extra) if total > len(matrix) else matrix


def pad_identity(square: Array, total: int) -> Array:
    """Extend a square matrix by an identity block up to `total` rows and columns."""
    if len(square) == total:
        return square
    whole, square = on_the_mesh(identity(total, square.dtype), square)
    return lax.dynamic_update_slice(whole, square, (0, 0))
