"""Timing a stack of arms on rows that are made chunk by chunk, in a process of its own."""

import time
from typing import NamedTuple

import jax
import numpy as np

import psijax as pj
from experiments._psijax.isolation import isolated, peak_bytes
from psijax import registry
from psijax._host import memory
from psijax.registry import stack_bytes

_CHUNK_ROWS = 1024
_update = jax.jit(pj.arms.update, donate_argnums=0)


class Workload(NamedTuple):
    """Rows in order of arm. With `item_features`, a context is the Kronecker product."""

    arm_ids: np.ndarray
    user_features: np.ndarray
    rewards: np.ndarray
    item_features: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """The length of a context."""
        width = 1 if self.item_features is None else self.item_features.shape[1]
        return self.user_features.shape[1] * width

    def contexts(self, users: np.ndarray, arm_ids: np.ndarray) -> np.ndarray:
        """Return the contexts of these rows of user features, each with its arm."""
        if self.item_features is None:
            return users
        return (users[:, :, None] * self.item_features[arm_ids][:, None, :]).reshape(len(users), -1)


class Cost(NamedTuple):
    """What a stack took. Times leave out compilation. All are NaN if it would not fit."""

    fit_seconds: float
    score_seconds: float  # for one user against all arms
    state_mb: float
    peak_mb: float  # above the process's peak before it built the stack


def train(states: pj.State, work: Workload) -> pj.State:
    """Learn all rows, using up `states`. Contexts exist for one chunk at a time."""
    for first in range(0, len(work.arm_ids), _CHUNK_ROWS):
        # The last chunk is filled by repeating a row with weight 0.
        rows = first + np.arange(_CHUNK_ROWS)
        weights, rows = rows < len(work.arm_ids), np.minimum(rows, len(work.arm_ids) - 1)
        xs = work.contexts(work.user_features[rows], work.arm_ids[rows])
        states = jax.block_until_ready(
            _update(states, work.arm_ids[rows], xs, work.rewards[rows], weights)
        )
    return states


def _run(algorithm: str, rank: int, arms: int, work: Workload) -> Cost:
    state = registry.build(algorithm, jax.random.key(0), work.dim, rank, 1.0, buffer=0)
    before = peak_bytes()
    states = pj.arms.init(state, arms)
    query = work.user_features[:1]
    if work.item_features is not None:
        query = work.contexts(np.repeat(query, arms, axis=0), np.arange(arms))[None]
    states = train(states, work._replace(arm_ids=work.arm_ids[:1]))
    jax.block_until_ready(pj.arms.top_k(states, query, 10))
    began = time.perf_counter()
    states = train(states, work)
    trained = time.perf_counter()
    jax.block_until_ready(pj.arms.top_k(states, query, 10))
    return Cost(
        trained - began,
        time.perf_counter() - trained,
        states.nbytes / 1e6,
        (peak_bytes() - before) / 1e6,
    )


def cost(algorithm: str, rank: int, arms: int, work: Workload, limit_bytes: float) -> Cost:
    """Measure a stack, unless it and its workspace would pass the limit or the free memory."""
    size = stack_bytes(algorithm, work.dim, rank, 0, arms)
    if size + 6 * size / arms > min(limit_bytes, 0.8 * memory.available()):
        return Cost(*[float("nan")] * 4)
    return isolated(_run, algorithm, rank, arms, work)[0]
