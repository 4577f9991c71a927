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
    """The mean is `mean` · z. The variance is `diagonal` · z² + cᵀ `core` c + ‖`members` z‖².

    There, c = `rows` z. Only a model with an ensemble has any members.
    """

    mean: Array  # (dz,)
    diagonal: Array  # (dz,)
    rows: Array  # (m, dz)
    core: Array  # (m, m)
    members: Array  # (ensemble, dz)

    def means(self, zs: Array) -> Array:
        """Return the mean of each arm."""
        return matmul(zs, self.mean)

    def predict(self, zs: Array) -> tuple[Array, Array]:
        """Return the mean and the width of each arm."""
        stacked = jnp.vstack([self.mean, self.rows, self.members])
        both = jnp.inner(stacked, zs, precision=lax.Precision.HIGHEST)
        (mean,), c, misses = jnp.split(both, [1, 1 + len(self.rows)])
        change = _sum_of_rows(c * matmul(self.core, c)) + _sum_of_rows(misses * misses)
        return mean, safe_sqrt(matmul(zs * zs, self.diagonal) + change)

    def ucb_scores(self, zs: Array, alpha: Array) -> Array:
        """Return the score of each arm."""
        mean, width = self.predict(zs)
        return mean + alpha * width

    def times(self, z: Array) -> Array:
        """Multiply a vector by the matrix of the variance."""
        low_rank = matmul(matmul(self.core, matmul(self.rows, z)), self.rows)
        return self.diagonal * z + low_rank + matmul(matmul(self.members, z), self.members)

    def variance_range(self) -> tuple[Array, Array]:
        """Return the least and the most that the variance can be, over `diagonal` · z²."""
        scales = jnp.where(self.diagonal > 0, lax.rsqrt(self.diagonal), 0)[None]
        least, most = eigenvalue_range(self.rows * scales, self.core)
        return 1 + least, 1 + most + squared_spectral_norm(self.members * scales)


def _sum_of_rows(terms: Array) -> Array:
    """Sum along the first axis. Under `vmap`, XLA's own sum takes five times as long."""
    return sum(terms, jnp.zeros((), terms.dtype)) if len(terms) <= _FEW_ROWS else terms.sum(axis=0)


def eigenvalue_range(rows: Array, core: Array) -> tuple[Array, Array]:
    """Return the least and the greatest among 0 and the eigenvalues of `rows`ᵀ `core` `rows`."""
    if not len(rows):
        return (jnp.zeros((), rows.dtype),) * 2
    triangle = linalg.qr_triangle(rows.T)
    values = linalg.eigenpairs(matmul(matmul(triangle, core), triangle.T))[0]
    return jnp.minimum(values[0], 0), jnp.maximum(values[-1], 0)


def squared_spectral_norm(rows: Array) -> Array:
    """Return the most that ‖`rows` z‖² can be for a unit z."""
    if not len(rows):
        return jnp.zeros((), rows.dtype)
    return linalg.eigenpairs(matmul(rows, rows.T))[0][-1]


def forms_of(state: State, xs: Array) -> Form:
    """Return the form of each context, along a first axis."""
    if isinstance(state, CanFactor):
        return jax.vmap(partial(_contract, state._factored(), len(xs) == 1))(xs)
    return lax.map(partial(_probe, state), xs)


def weighted_form(model: Factored, weights: Array) -> Form:
    """Return the form of rows with the entries `weights[i, j]` · z[j], for a model with no members.

    For x ⊗ z, each column of the weights is x.
    """

    def contracted(rows: Array, weights: Array) -> Array:
        terms = rows.reshape(len(rows), *weights.shape) * weights[None]
        return _sum_of_rows(jnp.moveaxis(terms, 1, 0))

    (mean,), rows = contracted(model.theta[None], weights), contracted(model.rows, weights)
    (diagonal,) = contracted(jnp.broadcast_to(model.diagonal, (1, weights.size)), weights**2)
    return _assembled(mean, diagonal, rows, model.core, rows[:0])


def rows_in_form(state: State, dz: int) -> int:
    """Return about how many rows of dz numbers it takes to make a form."""
    if not isinstance(state, CanFactor):
        return dz
    model = jax.eval_shape(state._factored)
    return 2 + len(model.rows) + (0 if model.members is None else len(model.members.errors))


def _contract(model: Factored, is_alone: bool, x: Array) -> Form:
    shape = len(x), len(model.theta) // len(x)

    def contracted(rows: Array) -> Array:
        matrices = rows.reshape(len(rows), *shape)
        # For one product XLA would first transpose the matrices, which only many contexts repay.
        each = jnp.broadcast_to(x, (len(matrices), 1, len(x)))
        return matmul(each, matrices)[:, 0] if is_alone else matmul(x, matrices)

    mean, rows = matmul(x, model.theta.reshape(shape)), contracted(model.rows)
    if model.diagonal.ndim:
        diagonal = matmul(x * x, model.diagonal.reshape(shape))
    else:
        diagonal = jnp.broadcast_to(model.diagonal * linalg.squared_norms(x), mean.shape)
    members = rows[:0]
    if model.members is not None:
        errors, shifts, scale = model.members
        members = scale * (contracted(errors) + matmul(shifts, rows))
    return _assembled(mean, diagonal, rows, model.core, members)


def _assembled(
    mean: Array, diagonal: Array, rows: Array, core: Array | None, members: Array
) -> Form:
    if core is None and len(rows):
        return _from_matrix(mean, jnp.diag(diagonal) + matmul(rows.T, rows))
    return Form(mean, diagonal, rows, rows[:, :0] if core is None else core, members)


def _probe(state: State, x: Array) -> Form:
    """For any other algorithm: ask it about the dz rows x ⊗ e, for each unit vector e."""
    eye = linalg.identity(state.dim // len(x), x.dtype)
    rows = dense(KroneckerRows(x[None], eye))
    return _from_matrix(state._moments(rows)[0], matmul(jax.vmap(state._solve)(rows), rows.T))


def _from_matrix(mean: Array, matrix: Array) -> Form:
    diagonal = linalg.diagonal_of(matrix)
    rows = linalg.identity_like(matrix)
    return Form(mean, diagonal, rows, matrix - jnp.diag(diagonal), rows[:0])
