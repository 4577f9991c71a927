"""How far a model's A⁻¹ is from the true one."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import psijax as pj
from psijax import registry

COMPARED = ("psi", "psi-paper", "cbscfd")


def relative_errors(
    name: str, rank: int, ridge: float, row_sets: Sequence[np.ndarray], truths: Sequence[np.ndarray]
) -> list[float]:
    """Return ‖Â⁻¹ − A⁻¹‖ / ‖A⁻¹‖, in the Frobenius norm, after learning each set of rows."""
    longest = max(map(len, row_sets))
    errors = []
    for rows, truth in zip(row_sets, truths, strict=True):
        state = registry.build(name, jax.random.key(0), rows.shape[1], rank, ridge)
        # Rows of zeros teach nothing, and one length needs one compilation.
        padded = np.pad(rows, ((0, longest - len(rows)), (0, 0)))
        estimate = np.asarray(_dense_inverse(pj.batch_update(state, padded, np.zeros(longest))))
        errors.append(float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth)))
    return errors


def true_inverse(rows: np.ndarray, ridge: float) -> np.ndarray:
    """Return A⁻¹ in float64."""
    rows = rows.astype(np.float64)
    return np.linalg.inv(rows.T @ rows + ridge * np.eye(rows.shape[1]))


@jax.jit
def _dense_inverse(state: pj.State) -> jax.Array:
    return jax.vmap(state._solve)(jnp.eye(state.dim, dtype=state.dtype))
