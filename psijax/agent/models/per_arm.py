"""One adaptive model for each arm, in the library's plain functions."""

from array import array
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psijax import arms, bandit, explore, psi, registry
from psijax._host import memory
from psijax._host.console import format_bytes
from psijax._inputs.padding import LENGTHS, padded, padded_length
from psijax.agent.encoding.encoder import INTERCEPT, Encoder
from psijax.agent.models.interface import Batch, Forecast, Policy
from psijax.agent.settings import AgentSettings
from psijax.arms.training import update_in_place
from psijax.state import State

_CHUNK_FLOATS = 2**22
_COPIES = 3  # of the stack, while a log is learnt
_FORGOTTEN = INTERCEPT**2 / 8  # the mass of one row after three half-lives


class PerArmModel:
    """An `ArmModel` on a stack, whose places from `count` on are spare."""

    def __init__(
        self, states: State, count: int, settings: AgentSettings, encoder: Encoder
    ) -> None:
        self._count, self._capacity = count, len(states.ridge)
        self._settings, self._encoder = settings, encoder
        floats = max(states.dim, self._capacity)
        self.chunk_rows = max([LENGTHS[0], *(n for n in LENGTHS if n * floats <= _CHUNK_FLOATS)])
        self._store(states)

    @classmethod
    def blank(cls, count: int, settings: AgentSettings, encoder: Encoder) -> Self:
        """Return one that has learnt nothing."""
        return cls(arms.init(_blank_arm(count, settings, encoder), count), count, settings, encoder)

    def untrained(self) -> Self:
        """Return one of the same sizes that has learnt nothing."""
        return self.blank(self._count, self._settings, self._encoder)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.states(), self._count, self._settings, self._encoder)

    def _store(self, states: State) -> None:
        self._states = states

    def states(self) -> State:
        """Return a copy of the stack."""
        return jax.tree.map(jnp.copy, self._states)

    def choose(
        self, x: array, mask: np.ndarray | None, uniform: float, policy: Policy
    ) -> tuple[list[float], int]:
        """Score one row."""
        mask = np.ones(self._count, bool) if mask is None else mask
        probs, _, choices = self.forecast(np.array([x]), mask, np.array([uniform]), policy)
        return probs[0].tolist(), int(choices[0])

    def forecast(
        self, xs: np.ndarray, mask: np.ndarray, uniforms: np.ndarray, policy: Policy
    ) -> Forecast:
        """Score a chunk, padded so that few shapes compile."""
        rows, length = len(xs), padded_length(len(xs), 1)
        given = padded(xs, length), padded(mask, self._capacity), padded(uniforms, length, "f")
        probs, means, choices = jax.device_get(self._forecast(*given, np.array(policy, "f")))
        return Forecast(probs[:rows, : self._count], means[:rows, : self._count], choices[:rows])

    def _forecast(self, *arrays: np.ndarray) -> tuple[Array, Array, Array]:
        return forecast(self._states, *arrays)

    def learn(self, x: array, arm: int, reward: float) -> None:
        """Learn one row."""
        self._store(arms.update(self._states, np.array([arm]), np.array([x]), np.array([reward])))

    def forget(self, factor: float) -> None:
        """Forget in all arms."""
        self._store(bandit.forget(self._states, factor))

    def learn_batches(self, factor: float, batches: Iterable[Batch]) -> Self:
        """Learn in a copy, so that a failure loses nothing."""
        states = self.states() if factor == 1 else bandit.forget(self.states(), max(factor, 1e-30))
        for batch in batches:
            # One batch is learnt while the next is made, but no more than one waits.
            jax.block_until_ready(states.mass)
            states = update_in_place(states, *batch)
        return type(self)(states, self._count, self._settings, self._encoder)

    def with_arms(self, kept: Sequence[int], count: int) -> Self:
        """The stack grows in steps, so that it seldom compiles again."""
        capacity = self._capacity if count <= self._capacity else count + max(count // 4, 3)
        more = arms.add(self.states(), _blank_arm(capacity, self._settings, self._encoder))
        order = np.full(capacity, self._capacity, np.int32)
        order[: len(kept)] = kept
        return type(self)(arms.take(more, order), count, self._settings, self._encoder)


@jax.jit
def forecast(
    states: State, xs: Array, mask: Array, uniforms: Array, policy: Array
) -> tuple[Array, Array, Array]:
    """Return the probabilities, the means and the choice of each row."""
    probs = probabilities(states, arms.ucb_scores(states, xs, policy[0]), mask, *policy[1:])
    return probs, arms.ucb_scores(states, xs, 0.0), explore.draw(uniforms, probs)[0]


def probabilities(states: State, scores: Array, mask: Array, gamma: Array, floor: Array) -> Array:
    """Turn UCB scores into probabilities. An arm with no rows, or only old ones, ties the best."""
    tried = jnp.broadcast_to(states.mass > _FORGOTTEN, scores.shape)
    mask = jnp.broadcast_to(mask, scores.shape)
    best = jnp.max(jnp.where(mask & tried, scores, -jnp.inf), axis=-1, keepdims=True)
    probs = explore.inverse_gap(jnp.where(tried, scores, best), gamma, mask)
    return lax.cond(floor > 0, lambda: explore.with_floor(probs, floor, mask), lambda: probs)


def _blank_arm(count: int, settings: AgentSettings, encoder: Encoder) -> State:
    """Return an untrained arm, if there is memory for so many of them."""
    dim, rank = encoder.dim, settings.rank
    needed = _COPIES * registry.stack_bytes("psi-adaptive", dim, rank, rank, count)
    if needed > (free := memory.available()):
        raise MemoryError(
            f"{count:,} arms with {dim:,} coordinates need about {format_bytes(needed)} of memory, "
            f"and {format_bytes(free)} is available. Lower the rank ({rank}), or ignore a column"
        )
    return psi.init(dim, rank, settings.ridge, "adaptive")
