"""Training a stack from a log in which the arms are mixed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import batches, checks, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._inputs.padding import padded
from psijax._inputs.screening import screen
from psijax._xla.forward_only import forward_only
from psijax._xla.jit import FAST_COMPILE, ONE_THREAD, is_traced, jit_with_options
from psijax._xla.sparse_rows import Contexts
from psijax.arms import scheduling
from psijax.arms.stack import count_arms, read_arm, write_arm
from psijax.baselines import per_coordinate
from psijax.state import CanBoundScores, S


@scipy_sparse.split_large_matrix("arm_ids", "rewards", "weights", learns=True)
def update(
    states: S,
    arm_ids: ArrayLike,
    xs: ContextsLike,
    rewards: ArrayLike,
    weights: ArrayLike | None = None,
) -> S:
    """Give each arm its rows of a log, in order, as one `batch_update`.

    The work follows the rows and the arms touched. Like any pure function, a plain call also
    copies the stack. Inside a scan, or as `jax.jit(update, donate_argnums=0)`, it works in place.

    A bad row is counted in its arm's `skipped`, and one with an id outside the stack in arm 0's.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        arm_ids: The arm of each row, (n,) integers.
        xs: One context a row, (n, dim), or a `Sparse`.
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new stack.

    Raises:
        ValueError: If `states` is not a stack, a shape does not fit, or the ids are not integers.

    Examples:
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1), num_arms=3)
        >>> states = pj.arms.update(states, [2, 7], [[1, 0], [1, 0]], [1, 1])
        >>> pj.arms.ucb_scores(states, [[1, 0]], alpha=0).round(3).tolist()
        [[0.0, 0.0, 0.5]]
        >>> int(states.skipped.sum())
        1
    """
    count_arms(states)
    if not is_traced() and batches.is_on_device(xs):
        ids = checks.indices("arm_ids", arm_ids)
        checks.shape("arm_ids", ids, np.shape(rewards))
        *batch, ids = batches.pad_on_device(states.dim, xs, rewards, weights, ids, keep=1)
        return _update(states, ids, *batch)
    return _update(states, *prepare_log(states, arm_ids, xs, rewards, weights))


def update_in_place(states: S, *log: Any) -> S:
    """Do `update` with all its arguments, using up the stack."""
    return _update_in_place(states, *prepare_log(states, *log))


def prepare_log(
    states: S, arm_ids: ArrayLike, xs: ContextsLike, rewards: ArrayLike, weights: ArrayLike | None
) -> tuple[Any, ...]:
    """Turn a log into arrays and, unless it is being traced, pad it to one of a few lengths."""
    ids = checks.indices("arm_ids", arm_ids)
    batch = batches.pad(states.dim, states.dtype, xs, rewards, weights, keep=1)
    if is_traced():
        return ids, *batch
    checks.shape("arm_ids", ids, np.shape(rewards))
    return padded(ids, len(batch[1]), np.int32), *batch


def _learn(states: S, arm_ids: Array, xs: Contexts, rewards: Array, weights: Array | None) -> S:
    arms = count_arms(states)
    xs, rewards, weights = batches.check(states.dim, states.dtype, xs, rewards, weights)
    checks.shape("arm_ids", arm_ids, rewards.shape)
    if rewards.shape[0] == 0:
        return states
    known = (arm_ids >= 0) & (arm_ids < arms)
    owners = jnp.where(known, arm_ids, 0)
    # A row for an unknown arm is made a bad row, unless it is padding.
    weights = jnp.where(known | (weights == 0), weights, -1)
    by_coordinates = per_coordinate.can_learn(states, xs)
    if rewards.shape[0] == 1 and not by_coordinates:
        return _update_one(states, owners[0], xs[0], rewards[0], weights[0])
    screening = screen(xs, rewards, weights, states.ridge[owners])
    states = states._replace(
        skipped=states.skipped.at[owners].add(screening.skipped),
        mass=states.mass.at[owners].add(screening.mass),
        reward_mass=states.reward_mass.at[owners].add(screening.reward_mass),
    )
    if by_coordinates:
        return per_coordinate.learn(states, xs, rewards, screening.scale, owners)
    return scheduling.learn(states, owners, xs, rewards, screening.scale)


_update = jit_with_options(FAST_COMPILE | ONE_THREAD)(_learn)
_update_in_place = jit_with_options(FAST_COMPILE | ONE_THREAD, donate=True)(_learn)


@forward_only
def _update_one(states: S, arm: Array, x: Contexts, reward: Array, weight: Array) -> S:
    # The loop keeps the read of the arm apart from its write. XLA would otherwise protect the read
    # by copying the whole stack.
    def turn(carry: tuple[Array, S, S]) -> tuple[Array, S, S]:
        live, states, state = carry
        state = bandit.rank1_update(state, x, reward, weight)
        if isinstance(state, CanBoundScores):
            state = state._finish_batch()  # which tightens the bounds that ranking relies on
        return live & False, write_arm(states, arm, state), state

    first = weight != 0, states, read_arm(states, arm)
    return lax.while_loop(lambda carry: carry[0], turn, first)[1]
