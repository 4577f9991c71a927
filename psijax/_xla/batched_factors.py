"""Factorisations that an accelerator runs for all the lanes of `vmap` at once.

On a GPU, JAX loops over the lanes to form the Q of a QR, for an SVD above 32 × 32, and before
version 0.7.2 for eigenvectors above that size too. A CPU gets JAX's own in every case.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._xla.jit import by_platform

_MOST_BATCHED = 32
_BATCHES_EIGH = jax.__version_info__ >= (0, 7, 2)
_MOST_SWEEPS = 40

_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def qr(tall: Array, mode: str = "reduced") -> tuple[Array, Array]:
    """Do `jnp.linalg.qr`, in the mode "reduced" or "complete"."""

    def own(tall: Array) -> tuple[Array, Array]:
        basis, triangle = jnp.linalg.qr(tall, mode)
        return basis, triangle

    size = len(tall) if mode == "complete" else min(tall.shape)
    return by_platform(own, partial(_qr_by_products, size), tall) if tall.size else own(tall)


def _qr_by_products(size: int, tall: Array) -> tuple[Array, Array]:
    """Reflections I − τvvᵀ multiply to I − V(I + τN)⁻¹τVᵀ, for N the strict upper part of VᵀV."""
    packed, taus = jnp.linalg.qr(tall, mode="raw")
    eye = jnp.eye(len(tall), size, dtype=tall.dtype)
    vectors = jnp.tril(packed.T, -1)[:, : len(taus)] + eye[:, : len(taus)]
    coupling = taus[:, None] * _matmul(vectors.T, vectors)
    weighted = taus[:, None] * vectors[:size].T
    solved = lax.linalg.triangular_solve(coupling, weighted, left_side=True, unit_diagonal=True)
    return eye - _matmul(vectors, solved), jnp.triu(packed.T[:size])


def right_singular(square: Array) -> tuple[Array, Array]:
    """Return the singular values, largest first, and their right vectors as rows."""

    def own(square: Array) -> tuple[Array, Array]:
        _, values, vectors = jnp.linalg.svd(square, full_matrices=False)
        return values, vectors

    if max(square.shape) <= _MOST_BATCHED:
        return own(square)
    return by_platform(own, _by_rotations, square)


def eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, smallest first, and their vectors as columns."""

    def own(symmetric: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(symmetric, symmetrize_input=False)
        return values, vectors

    def shifted(symmetric: Array) -> tuple[Array, Array]:
        # With no negative eigenvalue left, the singular vectors are the eigenvectors.
        shift = jnp.max(jnp.sum(jnp.abs(symmetric), axis=1))
        eye = jnp.eye(len(symmetric), dtype=symmetric.dtype)
        vectors = _by_rotations(symmetric + shift * eye)[1][::-1]
        return jnp.sum(_matmul(vectors, symmetric) * vectors, axis=1), vectors.T

    if _BATCHES_EIGH or len(symmetric) <= _MOST_BATCHED:
        return own(symmetric)
    return by_platform(own, shifted, symmetric)


def _by_rotations(matrix: Array) -> tuple[Array, Array]:
    """Do `right_singular` by Hestenes's method: turn pairs of columns until all are orthogonal.

    Each column travels with its column of V. The two halves of them face each other, and move
    round as in a tournament, so that one sweep makes every pair meet.
    """
    (height, count), info = matrix.shape, jnp.finfo(matrix.dtype)
    scale = jnp.maximum(jnp.max(jnp.abs(matrix)), info.tiny)
    columns = jnp.hstack([matrix.T / scale, jnp.eye(count, dtype=matrix.dtype)])
    halves = tuple(jnp.split(jnp.pad(columns, ((0, count % 2), (0, 0))), 2))
    tolerance = float(info.eps) * height**0.5

    def meet(halves: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        u, v = (half[:, :height] for half in halves)
        a, b, overlap = (jnp.sum(p * q, axis=1, keepdims=True) for p, q in ((u, u), (v, v), (u, v)))
        turns = jnp.abs(overlap) > tolerance * jnp.sqrt(a) * jnp.sqrt(b) + info.tiny**0.75
        gap = (b - a) / 2
        tangent = jnp.where(turns, overlap / (gap + jnp.copysign(jnp.hypot(gap, overlap), gap)), 0)
        cosine = lax.rsqrt(1 + tangent * tangent)
        u, v = halves
        u, v = cosine * (u - tangent * v), cosine * (v + tangent * u)
        return (jnp.vstack([u[:1], v[:1], u[1:-1]]), jnp.vstack([v[1:], u[-1:]])), jnp.any(turns)

    def sweep(carry: tuple) -> tuple:
        halves, turned = lax.scan(meet, carry[0], length=2 * len(carry[0][0]) - 1)
        return halves, jnp.any(turned), carry[2] + 1

    first = halves, scale > 0, 0
    halves = lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_SWEEPS), sweep, first)[0]
    turned, vectors = jnp.split(jnp.vstack(halves)[:count], [height], axis=1)
    lengths = jnp.linalg.norm(vectors, axis=1)
    values = scale * jnp.linalg.norm(turned, axis=1) / lengths
    order = jnp.argsort(-values)[: min(height, count)]
    return values[order], (vectors / lengths[:, None])[order]
