"""The order in which arms learn a log: those with few rows side by side, and the others in turn.

A wave is a group of arms that learn side by side, under one `vmap`.

An arm is always read before the turn of the loop that writes it, and carried into that turn.
If one turn did both, XLA would protect the read by copying the whole stack.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._inputs.screening import FEW_ROWS, TrainingRows
from psijax._xla.forward_only import forward_only
from psijax._xla.indexing import scatter, scatter_in_a_loop, take_row, take_rows, write_rows
from psijax._xla.jit import by_platform
from psijax._xla.sparse_rows import Contexts
from psijax.arms.stack import arm_axes, arm_floats, count_arms, gather_arms, read_arm
from psijax.state import S, State

_LAST = 2**31 - 1

# On a CPU, a wave saves only the fixed cost of each operation. That is worth its compilation for a
# long log of many small arms.
_CPU_LANES = 64
_CPU_LEAST_ARMS = 256
_CPU_LEAST_ROWS = 1024
_CPU_ARM_FLOATS = 4096

# The memory of an accelerator's wave, and a guess at the cost of its step, in steps of one arm.
_WAVE_FLOATS = 2**24
_WAVE_COST = 4

_Log = tuple[Contexts, Array, Array, Array]  # the first fields of `TrainingRows`


class _Queue(NamedTuple):
    """The arms that have live rows. The i-th has `lengths[i]` of them, from `order[starts[i]]` on.

    Places past the last arm have length 0.
    """

    arms: Array
    starts: Array
    lengths: Array

    def shortest_first(self) -> "_Queue":
        keys = jnp.where(self.lengths > 0, self.lengths, _LAST)
        # Under `shard_map`, older versions of XLA mix the shards in a sort with an unused result.
        keys, arms, starts = lax.sort((keys, self.arms, self.starts), num_keys=1)
        return _Queue(arms, starts, jnp.where(keys < _LAST, keys, 0))


@forward_only
def learn(states: S, owners: Array, xs: Contexts, rewards: Array, scale: Array) -> S:
    """Give each arm its rows, in order. Those of scale 0 are left out."""
    order, queue = _group(owners, scale > 0, count_arms(states))
    log, count = (xs, rewards, scale, order), jnp.sum(queue.lengths > 0, dtype=jnp.int32)
    states, queue, done = by_platform(_waves_on_cpu, _waves_on_accelerator, states, queue, log)

    def turn(carry: tuple[Array, S, S]) -> tuple[Array, S, S]:
        at, states, state = carry
        arm, start, length = (take_row(part, at) for part in queue)
        state = state._learn_batch(TrainingRows(*log, start, start + length, len(order)))
        both = _learnable_fields(states), _learnable_fields(state)
        written = jax.tree.map(lambda old, new: write_rows(old, new[None], arm), *both)
        states = states._replace(**written)
        return at + 1, states, read_arm(states, take_row(queue.arms, at + 1))

    first = done, states, read_arm(states, take_row(queue.arms, done))
    return lax.while_loop(lambda carry: carry[0] < count, turn, first)[1]


def _learnable_fields(state: State) -> dict[str, Array]:
    """The arrays that learning may change, which leaves out those that all algorithms have."""
    common = {field.name for field in fields(State)}  # type: ignore[arg-type]
    fixed = common.union(state._fields("static"), state._fields("per_stack"))
    return {name: value for name, value in vars(state).items() if name not in fixed}


def _group(owners: Array, live: Array, arms: int) -> tuple[Array, _Queue]:
    """Return the rows in order of arm, and the queue of arms."""
    size = len(owners)
    places = jnp.arange(size, dtype=jnp.int32)
    owners, order = lax.sort((jnp.where(live, owners, _LAST), places), num_keys=1)
    is_start = jnp.append(True, owners[1:] != owners[:-1])
    # Rows that are not live come last, as one more run, whose start ends the run before it.
    edges = jnp.append(lax.sort(jnp.where(is_start, places, size)), size)[: arms + 1]
    owners = take_rows(owners, edges[:-1])
    return order, _Queue(owners, edges[:-1], jnp.where(owners < _LAST, jnp.diff(edges), 0))


def _waves_on_cpu(states: S, queue: _Queue, log: _Log) -> tuple[S, _Queue, Array]:
    """Fill whole waves with arms of few rows. Return also the queue, and how much of it is done."""
    many = len(log[0]) >= _CPU_LEAST_ROWS and count_arms(states) >= _CPU_LEAST_ARMS
    if not many or arm_floats(states) > _CPU_ARM_FLOATS:
        return states, queue, queue.starts[0] * 0
    queue = queue.shortest_first()
    # Every lane makes room for the longest arm that may come, so a thin log gets narrow waves.
    limit = FEW_ROWS if 2 * len(log[0]) > FEW_ROWS * count_arms(states) else FEW_ROWS // 2
    few = jnp.sum((queue.lengths > 0) & (queue.lengths <= limit), dtype=jnp.int32)
    end = few - few % _CPU_LANES
    return _waves(states, queue, log, end, _CPU_LANES, limit, scatter_in_a_loop), queue, end


def _waves_on_accelerator(states: S, queue: _Queue, log: _Log) -> tuple[S, _Queue, Array]:
    """A wave takes as long as its longest arm, so the few longest are left to go in turn."""
    queue = queue.shortest_first()
    total = jnp.sum(queue.lengths, dtype=jnp.int32)
    steps = _WAVE_COST * queue.lengths + (total - jnp.cumsum(queue.lengths))
    end = jnp.argmin(jnp.append(total, jnp.where(queue.lengths > 0, steps, total))).astype("int32")
    floats = arm_floats(states) + states._window_size() * states.dim
    lanes = min(max(_WAVE_FLOATS // floats, 1), len(queue.arms))
    return _waves(states, queue, log, end, lanes, len(log[0]), scatter), queue, end


def _waves(
    states: S, queue: _Queue, log: _Log, end: Array, lanes: int, limit: int, put: Callable[..., Any]
) -> S:
    """Train the first `end` arms of the queue, which have at most `limit` rows, under `vmap`."""

    def wave_at(first: Array) -> _Queue:
        places = first + jnp.arange(lanes, dtype=jnp.int32)
        arms, starts, lengths = (take_rows(part, places) for part in queue)
        used = places < end
        return _Queue(jnp.where(used, arms, _LAST), starts, jnp.where(used, lengths, 0))

    @partial(jax.vmap, in_axes=(arm_axes(states), 0, 0))
    def train(state: S, start: Array, length: Array) -> dict[str, Array]:
        rows = TrainingRows(*log, start, start + length, limit)
        return _learnable_fields(state._learn_batch(rows))

    def turn(carry: tuple[Array, S, S]) -> tuple[Array, S, S]:
        first, states, group = carry
        arms, starts, lengths = wave_at(first)
        trained = train(group, starts, lengths)
        states = states._replace(**put(_learnable_fields(states), arms, trained))
        return first + lanes, states, gather_arms(states, wave_at(first + lanes).arms)

    start = end * 0, states, gather_arms(states, wave_at(end * 0).arms)
    return lax.while_loop(lambda carry: carry[0] < end, turn, start)[1]
