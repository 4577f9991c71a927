"""The projector-splitting integrator (PSI) on a matrix D = uᵀv, and the increments it takes.

Factors are held as rows, (rank, dim), so the long axis is contiguous. Only the public `psi_step`
takes columns, as the paper does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from psijax import linalg
from psijax._inputs import checks
from psijax._xla import degenerate
from psijax._xla.control_flow import when
from psijax.linalg import MAX_AMPLIFICATION, cholesky, invert_lower, matmul, qr, squared_norms


def psi_step(
    u: ArrayLike, v: ArrayLike, delta_u: ArrayLike, delta_v: ArrayLike
) -> tuple[Array, Array]:
    """Advance D = u vᵀ by ΔD = delta_u delta_vᵀ at fixed rank, in O(dim · rank · (rank + B)).

    This is the projector-splitting integrator of Lubich and Oseledets, in the closed form
    U₁ = orth((D + ΔD)v), D₁ = U₁U₁ᵀ(D + ΔD). It cannot see an increment orthogonal to `v`.

    Only `variant="paper"` compresses by this step, which it takes through `integrator.advance`.
    The default variant takes its symmetric form on one basis, `basis.integrator_rotation`. The
    adaptive and calibrated variants do not use it: they keep the top eigenvectors.

    Args:
        u: Left factor, (dim, rank).
        v: Right factor with orthonormal columns, (dim, rank).
        delta_u: Left factor of the increment, (dim, B).
        delta_v: Right factor of the increment, (dim, B).

    Returns:
        The new `u` and the new orthonormal `v`.

    Raises:
        ValueError: If the shapes do not fit each other.

    Examples:
        >>> import psijax as pj
        >>> e1 = [[1.0], [0.0]]
        >>> u, v = pj.psi_step(e1, e1, [[2.0], [0.0]], e1)
        >>> float((u @ v.T)[0, 0])
        3.0

    References:
        Shustova, Sheshukova, Samsonov and Frolov, "Scalable LinUCB: Low-Rank Design Matrix Updates
        for Recommenders with Large Action Spaces".
    """
    named = {"u": u, "v": v, "delta_u": delta_u, "delta_v": delta_v}
    return _psi_step(*(checks.numeric(name, value) for name, value in named.items()))


@jax.jit
def _psi_step(u: Array, v: Array, delta_u: Array, delta_v: Array) -> tuple[Array, Array]:
    dtype = u.dtype if u.dtype == jnp.float64 else jnp.float32
    u = checks.floats("u", u, dtype, ("dim", "rank"))
    if u.shape[1] > u.shape[0]:
        raise ValueError(f"u must have shape (dim, rank) with rank ≤ dim, got {u.shape}")
    v = checks.floats("v", v, dtype, u.shape)
    delta_u = checks.floats("delta_u", delta_u, dtype, (u.shape[0], "B"))
    delta_v = checks.floats("delta_v", delta_v, dtype, delta_u.shape)
    # Unlike that of `linalg`, this QR can be differentiated in reverse mode.
    new_u, new_v = _step_by_qr(degenerate.qr, u.T, v.T, delta_u.T, delta_v.T)
    return new_u.T, new_v.T


def _step_by_qr(
    qr: Callable[[Array], Any], u: Array, v: Array, delta_u: Array, delta_v: Array
) -> tuple[Array, Array]:
    """The paper's algorithm "PSI"."""
    # K₁ = U + ΔD V, and Ũ₁ = orth(K₁).
    left, _ = qr((u + matmul(matmul(v, delta_v.T), delta_u)).T)
    # L₁ = V S̃₀ᵀ + ΔDᵀŨ₁, in which S̃₀ = S̃₁ − Ũ₁ᵀΔD V = Ũ₁ᵀU.
    projected = matmul(matmul(u, left).T, v) + matmul(matmul(delta_u, left).T, delta_v)
    # Ṽ₁S₁ᵀ = L₁, and the new factors are Ũ₁S₁ and Ṽ₁.
    right, core = qr(projected.T)
    return matmul(core, left.T), right.T


def advance(
    u: Float[Array, "rank dim"],
    v: Float[Array, "rank dim"],
    delta_u: Float[Array, "extra dim"],
    delta_v: Float[Array, "extra dim"],
) -> tuple[Float[Array, "rank dim"], Float[Array, "rank dim"]]:
    """Take the step of `psi_step`, where it is safe with small Cholesky factors for the tall QRs.

    With K = (D + ΔD)V, the result is K Wᵀ for W = V + (ΔD(I − VVᵀ))ᵀK(KᵀK)⁻¹. Only the part of
    the increment outside V meets the inverse, so a subspace that fits is carried over unharmed.
    """
    overlap = matmul(delta_v, v.T)
    k = u + matmul(overlap.T, delta_u)
    k_gram = matmul(k, k.T)
    k_inverse = invert_lower(cholesky(k_gram))
    mix = matmul(k_inverse.T, matmul(k_inverse, matmul(k, delta_u.T)))
    w = v + matmul(mix, delta_v - matmul(overlap, v))
    w_gram = matmul(w, w.T)
    w_factor = cholesky(w_gram)
    w_inverse = invert_lower(w_factor)
    worst = jnp.maximum(
        linalg.amplification(jnp.diagonal(k_gram), k_inverse),
        linalg.amplification(jnp.diagonal(w_gram), w_inverse),
    )
    fast = matmul(w_factor.T, k), matmul(w_inverse, w)
    factors = u, v, delta_u, delta_v
    return when(worst > MAX_AMPLIFICATION, lambda _, parts: _step_by_qr(qr, *parts), fast, factors)


def truncate(
    u: Float[Array, "rows dim"], v: Float[Array, "rows dim"], rank: int
) -> tuple[Float[Array, "rank dim"], Float[Array, "rank dim"], Bool[Array, ""]]:
    """Return the best factors of this rank, `v` orthonormal, and whether their rank is full."""
    basis, triangle = linalg.orthonormal_factors(v.T)
    left = matmul(triangle, u)  # D = leftᵀ basisᵀ
    values, rotation = linalg.right_singular(linalg.orthonormal_factors(left.T)[1])
    rotation = rotation[:rank]
    full = values[rank - 1] > values[0] * float(jnp.finfo(u.dtype).eps) ** 0.5
    return matmul(rotation, left), matmul(rotation, basis.T), full


def batch_increment(
    zs: Float[Array, "n dim"],
) -> tuple[Float[Array, "n dim"], Float[Array, "n dim"]]:
    """For whitened rows Z, return the factors of F = I − leftᵀright with FᵀF = (I + ZᵀZ)⁻¹.

    With GGᵀ = I + ZZᵀ and G lower triangular, F = I − Zᵀ(G + I)⁻ᵀG⁻¹Z. This is the product of the
    rank-1 factors I − βzzᵀ, so a batch gives the same root as its rows one by one. It stands
    for the paper's I − QCQᵀ from Calculate_C_and_Q, and needs no QR of the rows.
    """
    gram = matmul(zs, zs.T)
    eye = linalg.identity_like(gram)
    factor = cholesky(gram + eye)
    inverse = invert_lower(factor)
    fast = matmul(invert_lower(factor + eye), zs), matmul(inverse, zs)
    # F shrinks a row z by a factor of ‖z‖, which magnifies its errors as much again.
    sizes = 1 + jnp.diagonal(gram)
    worst = linalg.amplification(sizes, inverse) * jnp.sqrt(jnp.max(sizes))
    return when(worst > MAX_AMPLIFICATION, lambda _, zs: _increments_by_reflection(zs), fast, zs)


def _increments_by_reflection(zs: Array) -> tuple[Array, Array]:
    """The same row by row: a Householder QR of [I; Zᵀ], safe on large collinear rows."""
    positions = jnp.arange(zs.shape[0])

    def reflect(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = carry
        z = left[row]
        q = jnp.sqrt(1 + squared_norms(z))
        beta = 1 / (q * (1 + q))
        overlaps = matmul(left, z)
        pulled = z - matmul(jnp.where(positions < row, overlaps, 0), right)
        later = jnp.where(positions > row, overlaps, 0)
        return left - (beta * later)[:, None] * z[None, :], right.at[row].set(beta * pulled)

    return lax.fori_loop(0, zs.shape[0], reflect, (zs, jnp.zeros_like(zs)))
