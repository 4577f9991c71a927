"""Factorisations whose derivatives stay finite where values tie, or columns are dependent.

JAX's own divide by zero there, and one-hot rows do that all the time. Vectors with equal values can
be turned among themselves at will, so these tangents leave them as they are.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._xla import batched_factors

_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def _reciprocal(values: Array, scale: Array) -> Array:
    """Return 1/values, and 0 where they are no more than the rounding of that scale."""
    counts = jnp.abs(values) > 100 * float(jnp.finfo(values.dtype).eps) * scale
    return jnp.where(counts, 1 / jnp.where(counts, values, 1), 0)


@jax.custom_jvp
def eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, smallest first, and their vectors as columns."""
    return batched_factors.eigenpairs(symmetric)


@eigenpairs.defjvp
def _eigenpairs(primals: Any, tangents: Any) -> Any:
    values, vectors = eigenpairs(*primals)
    change = _matmul(_matmul(vectors.T, tangents[0]), vectors)
    turn = change * _reciprocal(values[None, :] - values[:, None], jnp.max(jnp.abs(values)))
    return (values, vectors), (jnp.diagonal(change), _matmul(vectors, turn))


@jax.custom_jvp
def right_singular(square: Array) -> tuple[Array, Array]:
    """Return the singular values, largest first, and their right vectors as rows."""
    return batched_factors.right_singular(square)


@right_singular.defjvp
def _right_singular(primals: Any, tangents: Any) -> Any:
    values, vectors = right_singular(*primals)
    half = _matmul(_matmul(vectors, primals[0].T), _matmul(tangents[0], vectors.T))
    gaps, sums = values[:, None] - values[None, :], values[:, None] + values[None, :]
    turn = (half + half.T) * _reciprocal(gaps, values[0]) * _reciprocal(sums, values[0])
    change = jnp.diagonal(half) * _reciprocal(values, values[0])
    return (values, vectors), (change, _matmul(turn, vectors))


@jax.custom_jvp
def orthonormal_factors(tall: Array) -> tuple[Array, Array]:
    """Return orthonormal columns Q, and R with QR = `tall`. R's tangent is not a triangle."""
    return batched_factors.qr(tall)


@orthonormal_factors.defjvp
def _orthonormal_factors(primals: Any, tangents: Any) -> Any:
    basis, rest = orthonormal_factors(*primals)
    inside = _matmul(basis.T, tangents[0])
    outside = tangents[0] - _matmul(basis, inside)
    return (basis, rest), (_divided(outside, rest), inside)


def _divided(rows: Array, square: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return _matmul(rows, jnp.linalg.pinv(square))


@jax.custom_jvp
def qr(tall: Array) -> tuple[Array, Array]:
    """Return Q and the triangle R. This alone has JAX's derivative, so it needs a full rank."""
    return batched_factors.qr(tall)


qr.defjvp(partial(jax.jvp, lambda tall: tuple(jnp.linalg.qr(tall))))


@jax.custom_jvp
def complete_qr(tall: Array) -> tuple[Array, Array]:
    """Return a square Q and a tall R. Older versions of JAX have no derivative for these at all."""
    return batched_factors.qr(tall, "complete")


@complete_qr.defjvp
def _complete_qr(primals: Any, tangents: Any) -> Any:
    (basis, triangle), (rows, columns) = complete_qr(*primals), primals[0].shape
    inside = _matmul(basis.T, tangents[0])
    lower = jnp.tril(_divided(inside, triangle[:columns]), -1)
    turn = jnp.pad(lower, [(0, 0), (0, rows - columns)])
    turn -= turn.T
    return (basis, triangle), (_matmul(basis, turn), inside - _matmul(turn, triangle))
