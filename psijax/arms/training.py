"""Training a stack from a log in which the arms are mixed.

An arm is always read before the turn of the loop that writes it, and carried into that turn.
If one turn did both, XLA would protect the read by copying the whole stack.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.typing import ArrayLike

from psijax import bandit, buffers, checks
from psijax.arms.stack import as_arm_ids, count_arms, read_arm, write_arm
from psijax.bandit import S
from psijax.rows import Rows, Screening, screen


def update(
    states: S,
    arm_ids: ArrayLike,
    xs: ArrayLike,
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
        xs: One context a row, (n, dim).
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new stack.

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
    return _update(states, *prepare_log(states, arm_ids, xs, rewards, weights))


def prepare_log(
    states: S, arm_ids: ArrayLike, xs: ArrayLike, rewards: ArrayLike, weights: ArrayLike | None
) -> tuple[Any, ...]:
    """Turn a log into arrays and, unless it is being traced, pad it to one of a few lengths."""
    # Padding makes the copy that a caller's arrays need.
    ids, batch = as_arm_ids(arm_ids), bandit.as_arrays(xs, rewards, weights, checks.borrowed)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((states, ids, batch))):
        return ids, *map(buffers.private, batch)
    return _pad_log(states, ids, *batch)


def _padded_length(rows: int) -> int:
    """The next of a few lengths, so that logs of all lengths share a few compilations."""
    if rows <= 1:
        return rows
    return next((size for size in (64, 512, 4096) if rows <= size), 1 << (rows - 1).bit_length())


def _pad_log(states: S, arm_ids: Any, xs: Any, rewards: Any, weights: Any) -> tuple[Any, ...]:
    """Pad with weight 0. NumPy does it, since a JAX operation would compile for each length."""
    xs = np.asarray(xs)
    xs = xs.reshape(0, states.dim) if xs.shape == (0,) else xs
    checks.shape("xs", xs, ("n", states.dim))
    rows = len(xs)
    weights = np.ones(rows) if weights is None else weights
    for name, column in {"arm_ids": arm_ids, "rewards": rewards, "weights": weights}.items():
        checks.shape(name, column, (rows,))

    def pad(values: Any, dtype: Any) -> np.ndarray:
        values = checks.borrowed("the log", np.asarray(values))
        padded = buffers.aligned_zeros((_padded_length(rows), *values.shape[1:]), dtype)
        with np.errstate(over="ignore"):
            padded[:rows] = values
        return padded

    return pad(arm_ids, np.int32), *(pad(part, states.dtype) for part in (xs, rewards, weights))


@jax.jit
def _update(states: S, arm_ids: Array, xs: Array, rewards: Array, weights: Array | None) -> S:
    arms = count_arms(states)
    xs, rewards, weights = bandit.check_batch(states, xs, rewards, weights)
    checks.shape("arm_ids", arm_ids, rewards.shape)
    if rewards.shape[0] == 0:
        return states
    known = (arm_ids >= 0) & (arm_ids < arms)
    owners = jnp.where(known, arm_ids, 0)
    # A row for an unknown arm is made a bad row, unless it is padding.
    weights = jnp.where(known | (weights == 0), weights, -1)
    if rewards.shape[0] == 1:
        return _update_one(states, owners[0], xs[0], rewards[0], weights[0])
    verdict = screen(xs, rewards, weights, states.ridge[owners])
    return _update_many(states, owners, xs, rewards, verdict)


def _update_one(states: S, arm: Array, x: Array, reward: Array, weight: Array) -> S:
    def turn(carry: tuple[Array, S, S]) -> tuple[Array, S, S]:
        _, states, state = carry
        state = bandit.rank1_update(state, x, reward, weight)
        return jnp.zeros((), bool), write_arm(states, arm, state), state

    return lax.while_loop(
        lambda carry: carry[0], turn, (weight != 0, states, read_arm(states, arm))
    )[1]


def _update_many(states: S, owners: Array, xs: Array, rewards: Array, verdict: Screening) -> S:
    states = states._replace(
        skipped=states.skipped.at[owners].add(verdict.skipped),
        mass=states.mass.at[owners].add(verdict.mass),
        reward_mass=states.reward_mass.at[owners].add(verdict.reward_mass),
    )
    last = jnp.iinfo(jnp.int32).max
    positions = jnp.arange(owners.shape[0], dtype=jnp.int32)
    owners, order = lax.sort((jnp.where(verdict.live, owners, last), positions), num_keys=1)
    is_end = jnp.append(owners[1:] != owners[:-1], True)
    stops = lax.cummin(jnp.where(is_end, positions + 1, last), reverse=True)
    live = jnp.sum(verdict.live, dtype=jnp.int32)

    def train_arm(carry: tuple[Array, S, S]) -> tuple[Array, S, S]:
        start, states, state = carry
        rows = Rows(xs, rewards, verdict.scale, order, start, stops[start])
        states = write_arm(states, owners[start], state._learn_rows(rows))
        return rows.stop, states, read_arm(states, owners.at[rows.stop].get(mode="clip"))

    first = jnp.int32(0), states, read_arm(states, owners[0])
    return lax.while_loop(lambda carry: carry[0] < live, train_arm, first)[1]
