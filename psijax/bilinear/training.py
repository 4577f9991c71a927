"""Learning rows x ⊗ z, of which only a window is ever formed."""

from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import batches, checks, contexts
from psijax._inputs.contexts import ContextsLike
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax._xla.sparse_rows import KroneckerRows, dense
from psijax.bilinear import features
from psijax.linalg import pad_rows
from psijax.state import S


def update(
    state: S,
    xs: ContextsLike,
    zs: ContextsLike,
    rewards: ArrayLike,
    weights: ArrayLike | None = None,
) -> S:
    """Do `psijax.batch_update` with the rows `np.kron(x, z)`.

    Args:
        state: One model, whose dim is dx · dz.
        xs: One context a row, (n, dx).
        zs: The features of the arm that was chosen in each row, (n, dz).
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new state. The old one is unchanged.

    Raises:
        ValueError: If the model's dim is not dx · dz, or the numbers of rows differ.

    Examples:
        >>> import psijax as pj
        >>> state = pj.bilinear.update(pj.init(dim=4, rank=1), [[1, 0]], [[0, 1]], rewards=[1])
        >>> pj.bilinear.ucb_scores(state, [[1, 0]], [[1, 0], [0, 2]], alpha=0).round(3).tolist()
        [[0.0, 1.0]]
    """
    xs, zs = (contexts.convert(*each, checks.numeric_view) for each in (("xs", xs), ("zs", zs)))
    dx, dz = features.widths(state, xs, zs)
    contexts.check_shape("xs", xs, ("n", dx))
    contexts.check_shape("zs", zs, (len(xs), dz))
    if len(zs) != len(xs):
        raise ValueError(f"zs must have {len(xs)} rows, as xs has, got {len(zs)}")
    zs = batches.prepare(dz, state.dtype, zs, rewards, weights)[0]
    return _update(state, zs, *batches.prepare(dx, state.dtype, xs, rewards, weights))


@jit_with_options(FAST_COMPILE)
def _update(state: S, zs: Any, xs: Any, rewards: Array, weights: Array | None) -> S:
    dx, dz = features.widths(state, xs, zs)
    xs, rewards, weights = batches.check(dx, state.dtype, xs, rewards, weights)
    # The two sides may have been padded to different lengths.
    zs = jax.tree.map(lambda part: pad_rows(part[: len(xs)], len(xs)), zs)
    rows = KroneckerRows(xs, contexts.check("zs", zs, state.dtype, ("n", dz)))
    if len(xs) == 1:
        return bandit.rank1_update(state, dense(rows)[0], rewards[0], weights[0])
    return bandit.learn_rows(state, rows, rewards, weights)
