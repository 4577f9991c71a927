"""A model as the terms of its A: a diagonal, plus or minus a few uuᵀ. And the way back.

To build a model from terms, start with the diagonal, and learn each row u with the reward uᵀθ. That
gives A⁻¹ Σ (term · θ) without the cancellation of that formula.
"""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._xla.control_flow import when
from psijax.baselines.exact import LinUCB, ShermanMorrison
from psijax.linalg import matmul
from psijax.psi import basis as bases
from psijax.psi.dense import DenseAdaptivePSI
from psijax.psi.stable import StablePSI

P = TypeVar("P", bound=StablePSI)


class SignedRows(NamedTuple):
    """Σ ±uuᵀ."""

    rows: Array
    is_added: Array


def rows_of_root(root: Array) -> SignedRows:
    """Return the rows for which (TᵀT)⁻¹ = I + Σ ±uuᵀ."""
    values, directions = linalg.right_singular(root)
    strengths = 1 / jnp.maximum(values, jnp.finfo(root.dtype).eps ** 1.5) ** 2 - 1
    return SignedRows(linalg.safe_sqrt(jnp.abs(strengths))[:, None] * directions, strengths > 0)


def unit_root(state: Any) -> Array:
    """Return a T with TᵀT = λA⁻¹, for a model that keeps all of A."""
    if isinstance(state, ShermanMorrison):
        return linalg.safe_cholesky(state.inverse * state.ridge).T
    return state.root * jnp.sqrt(state.ridge) if isinstance(state, LinUCB) else state.root


def with_unit_root(state: Any, root: Array) -> Any:
    """Undo `unit_root`, in a model that has its new mass."""
    if isinstance(state, ShermanMorrison):
        return state._replace(inverse=matmul(root.T, root) / state.ridge)
    if isinstance(state, DenseAdaptivePSI):
        return state._replace(root=root, load=state.mass / state.ridge)
    return state._replace(root=root * lax.rsqrt(state.ridge) if isinstance(state, LinUCB) else root)


def low_rank_part(state: StablePSI) -> SignedRows:
    """Return what A has beside its diagonal.

    The stable variant's μ can have risen above a direction that it kept, whose row is taken away.
    """
    rows, is_added = rows_of_root(state.root)
    rows = matmul(rows, bases.unscale(state.basis, state._scales)) * jnp.sqrt(state.floor)
    return SignedRows(rows, is_added)


def add_rows(state: P, terms: SignedRows, residuals: Array) -> tuple[P, Array]:
    """Add rows to a model that has only its diagonal, making room for them all.

    Each column of `residuals` is that of one θ. Return the model, and the change of each θ.
    """
    size = len(terms.rows)
    basis, count, cs = bases.extend_by_rows(
        state._resize(1).basis, state.count, terms.rows, jnp.int32(size), size + 1, state._scales
    )
    zs = cs * lax.rsqrt(state.floor)
    added, taken = (jnp.where(own[:, None], zs, 0) for own in (terms.is_added, ~terms.is_added))
    root, steps = linalg.batch_root_update(linalg.identity(size + 1, state.dtype), added, residuals)
    whitened = matmul(taken, root.T)
    lower = linalg.safe_cholesky(linalg.identity_like(root) - matmul(whitened.T, whitened))
    root = matmul(linalg.invert_lower(lower), root)
    steps -= matmul(matmul(matmul(residuals.T - matmul(steps, taken.T), taken), root.T), root)
    state = state._resize(size + 1)._replace(basis=basis, count=count, root=root)
    return state, matmul(steps * lax.rsqrt(state.floor), basis)


def compressed(state: Any) -> Any:
    """Bring what `add_rows` returned back to its own size."""
    # The integrator's step needs directions to start from, which only a first compression picks.
    state = when(state._is_full(), lambda full: full._compress(afresh=True), state)
    return state._resize(state._capacity)
