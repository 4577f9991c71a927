"""One model, trained by several devices on their own shares of the rows."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import batches
from psijax._inputs.contexts import ContextsLike
from psijax._inputs.padding import padded
from psijax._inputs.screening import screen
from psijax._inputs.sparse import Sparse
from psijax._xla.jit import is_traced
from psijax._xla.mesh import split_along, without_mesh
from psijax.linalg import pad_rows
from psijax.merging.joining import MOST_PARTS, merge, require_mergeable
from psijax.merging.sums import calibrated_sum
from psijax.psi.calibrated import CalibratedPSI
from psijax.psi.rank_zero import RankZeroPSI
from psijax.psi.stable import StablePSI
from psijax.sharding.layout import Layout, unplaced
from psijax.state import S, blank_like, require_single


@without_mesh
def batch_update(
    state: S, xs: ContextsLike, rewards: ArrayLike, mesh: Mesh, weights: ArrayLike | None = None
) -> S:
    """Do `psijax.batch_update` on all devices of a mesh. Only models move between them.

    Each device learns its share of the rows from blank, and `psijax.merge` joins the results with
    `state`. Every process passes the same arguments, or global arrays that are sharded by row.

    Args:
        state: One model, of an algorithm that can be merged.
        xs: One context a row, (n, dim), or a `Sparse`.
        rewards: The reward of each row, (n,).
        mesh: The devices, as a `jax.sharding.Mesh`.
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new state, in every process.

    Raises:
        ValueError: If the algorithm cannot merge, `mesh` is not a mesh, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("rows",))
        >>> state = pj.sharding.batch_update(pj.init(dim=2, rank=1), [[2, 0]], [5.0], mesh)
        >>> round(float(pj.predict(state, [1, 0])[0]), 4)
        2.0
    """
    require_single(state)
    require_mergeable(state, "state")
    layout = Layout.of(mesh, None, 1)
    if is_traced() or isinstance(xs.values if isinstance(xs, Sparse) else xs, Array):
        batch = batches.convert(xs, rewards, weights)
    else:
        batch = jax.tree.map(
            partial(_dealt, layout), batches.pad(state.dim, state.dtype, xs, rewards, weights)
        )
    learnt = _batch_update(layout, unplaced(state), *batch)
    return learnt if is_traced() else jax.device_put(unplaced(learnt))


def _dealt(layout: Layout, rows: np.ndarray) -> Array:
    """Deal rows to the devices in turn, so that the padding is shared out too."""
    share = -(-len(rows) // layout.shards)
    rows = padded(rows, share * layout.shards)

    def own(index: Any) -> np.ndarray:
        return rows[(index[0].start or 0) // share :: layout.shards]

    return jax.make_array_from_callback(
        rows.shape, NamedSharding(layout.mesh, PartitionSpec(layout.axes)), own
    )


@partial(jax.jit, static_argnums=0)
def _batch_update(layout: Layout, state: S, xs: Any, rewards: Array, weights: Array | None) -> S:
    batch = batches.check(state.dim, state.dtype, xs, rewards, weights)
    length = -(-max(len(rewards), 1) // layout.shards) * layout.shards
    batch = jax.tree.map(
        lambda part: split_along(layout.mesh, layout.axes, pad_rows(part, length), 0), batch
    )

    def joined(state: Any, batch: Any) -> Any:
        if isinstance(state, CalibratedPSI):
            return _joined_with_members(layout, state, batch)
        own = bandit.learn_rows(blank_like(state, state.ridge), *batch)
        parts = lax.all_gather(own, layout.axes)
        return merge(state, *(jax.tree.map(itemgetter(at), parts) for at in range(layout.shards)))

    def local(state: Any, batch: Any) -> S:
        if not isinstance(state, StablePSI | RankZeroPSI):
            return joined(state, batch)
        # A low-rank model of a few rows leans towards 0, and no number of merges averages that out.
        # So the parts learn only what the state's θ leaves unexplained.
        (xs, rewards, weights), state = batch, state._finish_batch()
        residuals = rewards - bandit.moments(state, xs)[0]
        change = joined(state._replace(theta=jnp.zeros_like(state.theta)), (xs, residuals, weights))
        own = jnp.sum(screen(xs, rewards, weights, state.ridge).reward_mass)
        reward_mass = state.reward_mass + lax.psum(own, layout.axes)
        return change._replace(theta=state.theta + change.theta, reward_mass=reward_mass)

    run = layout.map(local, (PartitionSpec(), PartitionSpec(layout.axes)), PartitionSpec())
    return run(state, batch)


def _joined_with_members(layout: Layout, state: CalibratedPSI, batch: Any) -> CalibratedPSI:
    """The members too learn what they have left unexplained, with noise that no other part has.

    A trained model's errors are far below what a blank A claims, which must not shorten the steps.
    So a part does not consult them, and then counts all that it has cut as doubtful.
    """
    origin, size, is_trained = state._members(), len(batch[1]), state.mass > 0
    blank = blank_like(state, state.ridge)._replace(
        errors=origin,
        rows=state.rows + lax.axis_index(layout.axes) * size,
        doubt=jnp.where(is_trained, -jnp.inf, state.doubt),
    )
    own = bandit.learn_rows(blank, *batch)
    doubt = jnp.where(is_trained, jnp.sum(1 - own.scales), own.doubt)
    parts = lax.all_gather(own._replace(rows=own.rows * 0 + size, doubt=doubt), layout.axes)
    for first in range(0, layout.shards, MOST_PARTS):
        group = jax.tree.map(itemgetter(slice(first, first + MOST_PARTS)), parts)
        both = jax.tree.map(lambda one, more: jnp.concatenate([one[None], more]), state, group)
        state = calibrated_sum(both, origin)
    return state
