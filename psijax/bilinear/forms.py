"""The model for one context: a mean that is linear in z, and a variance that is quadratic in it.

θ and each row of the model's factors are read as dx × dz matrices, and multiplied by x once. An arm
then costs O(dz · rank), where its row x ⊗ z would cost dx times as much.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._xla.sparse_rows import KroneckerRows, dense
from psijax.linalg import matmul, safe_sqrt
from psijax.state import CanFactor, Factored, State

_FEW_ROWS = 64


class Form(NamedTuple):
    """The mean is `mean` · z. With c = `rows` z, the variance is `diagonal` · z² + cᵀ `core` c."""

    mean: Array  # (dz,)
    diagonal: Array  # (dz,)
    rows: Array  # (m, dz)
    core: Array  # (m, m)

    def means(self, zs: Array) -> Array:
        """Return the mean of each arm."""
        return matmul(zs, self.mean)

    def predict(self, zs: Array) -> tuple[Array, Array]:
        """Return the mean and the width of each arm."""
        both = jnp.inner(jnp.vstack([self.mean, self.rows]), zs, precision=lax.Precision.HIGHEST)
        mean, c = both[0], both[1:]
        terms = c * matmul(self.core, c)
        # Under vmap, XLA's sum over a middle axis takes five times as long as this spelt-out one.
        change = sum(terms) if len(terms) <= _FEW_ROWS else jnp.sum(terms, axis=0)
        return mean, safe_sqrt(matmul(zs * zs, self.diagonal) + change)

    def ucb_scores(self, zs: Array, alpha: Array) -> Array:
        """Return the score of each arm."""
        mean, width = self.predict(zs)
        return mean + alpha * width

    def variance_range(self) -> tuple[Array, Array]:
        """Return the least and the most that the variance can be, over `diagonal` · z²."""
        if not len(self.rows):
            return (jnp.ones((), self.mean.dtype),) * 2
        scales = jnp.where(self.diagonal > 0, lax.rsqrt(self.diagonal), 0)
        triangle = linalg.qr_triangle(self.rows.T * scales[:, None])
        values = linalg.eigenpairs(matmul(matmul(triangle, self.core), triangle.T))[0]
        return 1 + jnp.minimum(values[0], 0), 1 + jnp.maximum(values[-1], 0)


def forms_of(state: State, xs: Array) -> Form:
    """Return the form of each context, along a first axis."""
    if isinstance(state, CanFactor):
        return jax.vmap(partial(_contract, state._factored(), len(xs) == 1))(xs)
    return lax.map(partial(_probe, state), xs)


def rows_in_form(state: State, dz: int) -> int:
    """Return about how many rows of dz numbers it takes to make a form."""
    return len(jax.eval_shape(state._factored).rows) + 2 if isinstance(state, CanFactor) else dz


def _contract(model: Factored, is_alone: bool, x: Array) -> Form:
    shape = len(x), len(model.theta) // len(x)
    mean = matmul(x, model.theta.reshape(shape))
    if model.diagonal.ndim:
        diagonal = matmul(x * x, model.diagonal.reshape(shape))
    else:
        diagonal = jnp.broadcast_to(model.diagonal * linalg.squared_norms(x), mean.shape)
    matrices = model.rows.reshape(len(model.rows), *shape)
    # For one product XLA would first transpose all the matrices, which only many contexts repay.
    each = jnp.broadcast_to(x, (len(matrices), 1, len(x)))
    rows = matmul(each, matrices)[:, 0] if is_alone else matmul(x, matrices)
    if model.core is not None or not len(rows):
        return Form(mean, diagonal, rows, rows[:, :0] if model.core is None else model.core)
    return _from_matrix(mean, jnp.diag(diagonal) + matmul(rows.T, rows))


def _probe(state: State, x: Array) -> Form:
    """For any other algorithm: ask it about the dz rows x ⊗ e, for each unit vector e."""
    eye = linalg.identity(state.dim // len(x), x.dtype)
    rows = dense(KroneckerRows(x[None], eye))
    return _from_matrix(state._moments(rows)[0], matmul(jax.vmap(state._solve)(rows), rows.T))


def _from_matrix(mean: Array, matrix: Array) -> Form:
    diagonal = linalg.diagonal_of(matrix)
    return Form(mean, diagonal, linalg.identity_like(matrix), matrix - jnp.diag(diagonal))
