"""The models of an agent's arms, updated in place."""

import itertools
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from psijax import arms, psi
from psijax._host import memory
from psijax._host.console import format_bytes
from psijax._inputs.padding import LENGTHS, padded, padded_length
from psijax.agent.encoding.encoder import Encoded
from psijax.agent.models.fused_round import (
    DENSE,
    GATHERED,
    LESSON,
    NOT_AT_ALL,
    QUESTION,
    Packed,
    programs,
)
from psijax.arms.training import update_in_place
from psijax.bandit import forget
from psijax.state import State

Policy = tuple[float, float, float]  # alpha, gamma and floor, in the units of the rewards

_CHUNK_FLOATS = 2**22
# Learning a log works on a copy, and packs it again.
_COPIES = 3


class Forecast(NamedTuple):
    """For each row and arm its probability and mean reward, and for each row the arm drawn."""

    probabilities: np.ndarray
    means: np.ndarray
    choices: np.ndarray


class Stack:
    """Adaptive models, of which the last ones may be spare. It takes no lock of its own."""

    def __init__(self, states: State, rank: int, width: int) -> None:
        self._sizes = rank, width
        self._programs = programs(states.dim, rank, len(states.ridge), width)
        self.capacity = self._programs.capacity
        # The packed stack, the row that waits for the next call, and the last answer.
        self._held: list[Any] = [self._programs.pack(states), None, None]
        blank, mask = bytes(4 * states.dim), bytes(4 * self.capacity)
        self._no_lesson = LESSON.pack(-1, 0) + blank
        self._no_places = np.full(self._programs.width, states.dim, np.float32).tobytes()
        self._no_question = QUESTION.pack(NOT_AT_ALL, 0, 0, 0, 0), blank, mask, self._no_places

    @classmethod
    def blank(cls, dim: int, rank: int, ridge: float, count: int, width: int) -> Self:
        """Return an untrained stack."""
        _require_room(dim, rank, count, width)
        return cls(arms.init(psi.init(dim, rank, ridge, "adaptive"), count), rank, width)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.states(), *self._sizes)

    def states(self) -> State:
        """Return a copy of the models."""
        return self._programs.unpack(self._settled())

    def rearranged(self, kept: Sequence[int], ridge: float, count: int) -> Self:
        """Return a stack of these arms and then blank ones. It grows in steps, to compile less."""
        states, (rank, width) = self.states(), self._sizes
        capacity = self.capacity if count <= self.capacity else count + max(count // 4, 3)
        _require_room(states.dim, rank, capacity, width)
        order = np.full(capacity, self.capacity, np.int32)
        order[: len(kept)] = kept
        more = arms.add(states, psi.init(states.dim, rank, ridge, "adaptive"))
        return type(self)(arms.take(more, order), rank, width)

    def learn(self, x: array, arm: int, reward: float) -> None:
        """Take one row, which the next call will learn."""
        if self._held[1] is not None:
            self._settled()
        self._held[1] = LESSON.pack(arm, reward) + x

    def choose(self, x: array, mask: bytes, lot: float, policy: Policy) -> list[float]:
        """Return the probability of each place in the stack, and then the place drawn."""
        way, places = DENSE, self._no_places
        if width := self._programs.width:
            found = np.flatnonzero(np.frombuffer(x, np.float32) != 0)
            if len(found) <= width:
                way, used = GATHERED, found.astype(np.float32).tobytes()
                places = used + places[len(used) :]
        self._call(QUESTION.pack(way, lot, *policy), x, mask, places)
        return np.asarray(self._held[2]).tolist()

    def _call(self, *question: Any) -> None:
        held = self._held
        request = np.frombuffer(b"".join((held[1] or self._no_lesson, *question)), np.float32)
        # The call uses up the stack. Ctrl-C would strike as it returns and lose the new one, but
        # Python looks for signals only between its own instructions, and this is one of them.
        held[:] = itertools.chain.from_iterable(map(self._programs.step, held[:1], (request,)))

    def _settled(self) -> Packed:
        if self._held[1] is not None:
            self._call(*self._no_question)
        return self._held[0]

    def forget(self, factor: float) -> None:
        """Lower the weight of all rows so far."""
        self._held[0] = self._programs.forget(self._settled(), jnp.float32(factor))

    def taught(
        self,
        xs: Encoded,
        owners: np.ndarray,
        rewards: np.ndarray,
        weights: np.ndarray,
        factor: float,
        seen: Callable[[slice, np.ndarray], None],
    ) -> Self:
        """Return a stack that has forgotten by this factor, and then learnt these rows.

        `seen` is shown each chunk of them.
        """
        states = self.states() if factor == 1 else forget(self.states(), max(factor, 1e-30))
        for rows, dense in self.chunks(xs):
            # One chunk is learnt while the next is made, but no more than one waits.
            jax.block_until_ready(states.mass)
            states = update_in_place(states, owners[rows], dense, rewards[rows], weights[rows])
            seen(rows, dense)
        return type(self)(states, *self._sizes)

    def forecast(
        self, xs: np.ndarray, mask: np.ndarray, lots: np.ndarray, policy: Policy
    ) -> Forecast:
        """Score one chunk. The mask has a flag for each arm in use."""
        rows, arms, length = len(xs), len(mask), padded_length(len(xs), 1)
        given = padded(xs, length), padded(mask, self.capacity), padded(lots, length, np.float32)
        found = self._programs.forecast(self._settled(), *given, np.array(policy, np.float32))
        probs, means, choices = jax.device_get(found)
        return Forecast(probs[:rows, :arms], means[:rows, :arms], choices[:rows])

    def chunks(self, xs: Encoded) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield dense rows, so that one program serves texts of any length."""
        floats = max(self._programs.dim, self.capacity)
        size = max(each for each in LENGTHS if each * floats <= _CHUNK_FLOATS or each == LENGTHS[0])
        for start in range(0, len(xs), size):
            yield slice(start, start + size), xs[start : start + size].dense()


def _require_room(dim: int, rank: int, count: int, width: int) -> None:
    needed = _COPIES * programs(dim, rank, count, width).nbytes
    if needed > (free := memory.available()):
        raise MemoryError(
            f"{count:,} arms with {dim:,} coordinates need about {format_bytes(needed)} of memory, "
            f"and {format_bytes(free)} is available. Lower the rank ({rank}), or ignore a column"
        )
