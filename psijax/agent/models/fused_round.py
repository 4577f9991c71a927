"""The compiled programs of an agent. They join the library's functions.

A call from Python costs more than the sums of a round, and each array adds to that. So a stack
travels as a few arrays, and one program both learns the row that is waiting and makes a choice.
"""

import struct
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psijax import arms, bandit, explore, psi
from psijax._xla.indexing import take_row, write_rows
from psijax._xla.jit import FAST_COMPILE, IN_ORDER, ONE_THREAD, jit_with_options, tracing_for_cpu
from psijax._xla.sparse_rows import SparseRows
from psijax.agent.encoding.encoder import INTERCEPT
from psijax.arms import full_scan
from psijax.bandit import forget
from psijax.state import State

Packed = tuple[Array, ...]

# What comes before the contexts in a request.
LESSON = struct.Struct("2f")  # the arm, or −1 for none, and its reward
QUESTION = struct.Struct("5f")  # the way to score, the lot, and the policy: alpha, gamma and floor
NOT_AT_ALL, DENSE, GATHERED = range(3)

# Below this many numbers, one product with the whole stack is faster than a gather.
_DENSE_FLOATS = 2**17
_GATHER_COST = 40
_FORGOTTEN = INTERCEPT**2 / 8  # the mass of one row after three half-lives
# Older versions of JAX call a program that has a callback by a far slower way.
_CALLBACKS_ARE_FREE = jax.__version_info__ >= (0, 10)


class Programs:
    """The programs for one size of stack. `width` is the most non-zeros of a usual context."""

    def __init__(self, dim: int, rank: int, capacity: int, width: int) -> None:
        self.dim, self.capacity = dim, capacity
        model = jax.eval_shape(lambda: psi.init(dim, rank, variant="adaptive"))
        self._shapes, self._tree = jax.tree.flatten(model)
        self.nbytes = capacity * model.nbytes
        gathers = self.nbytes > 4 * _DENSE_FLOATS and dim > _GATHER_COST * width
        self.width = width if gathers else 0
        self._checked_step = jit_with_options(FAST_COMPILE | ONE_THREAD | IN_ORDER, donate=True)(
            self._step
        )
        self.step: Callable[..., Any] = self._first_step
        self.pack, self.unpack = jax.jit(self._pack), jax.jit(self._unpack)
        self.forget = jit_with_options(FAST_COMPILE)(self._forget)
        self.forecast = jax.jit(self._forecast)

    def _first_step(self, *arguments: Any) -> Any:
        result = self._checked_step(*arguments)
        self.step = self._checked_step.plain()  # type: ignore[attr-defined]
        return result

    def _is_long(self, leaf: Any) -> bool:
        return self.dim in leaf.shape

    def _pack(self, states: State) -> Packed:
        """Join the small arrays of a stack, or of one model."""
        pairs = list(zip(jax.tree.leaves(states), self._shapes, strict=True))
        small = [
            leaf.reshape(*states.ridge.shape, own.size).astype(np.float32)
            for leaf, own in pairs
            if not self._is_long(own)
        ]
        return jnp.concatenate(small, -1), *(leaf for leaf, own in pairs if self._is_long(own))

    def _unpack(self, packed: Packed) -> State:
        small, long, leaves, start = packed[0], iter(packed[1:]), [], 0
        for own in self._shapes:
            if self._is_long(own):
                leaves.append(next(long))
                continue
            part, start = small[..., start : start + own.size], start + own.size
            leaves.append(part.reshape((*small.shape[:-1], *own.shape)).astype(own.dtype))
        return jax.tree.unflatten(self._tree, leaves)

    def _step(self, packed: Packed, request: Array) -> tuple[Packed, None, Array]:
        """Return the stack, that no row waits, and the probabilities followed by the choice.

        XLA wakes another thread wherever more than eight kernels are ready at once. So each part
        of the request is cut out only inside the loop or branch that reads it.
        """
        lesson, question = jnp.split(request, [LESSON.size // 4 + self.dim])
        arm = lesson[0].astype(jnp.int32)

        # The loop keeps the read of the arm apart from its write, as in `arms.update`.
        def learn(
            carry: tuple[Array, Packed, Packed, Array],
        ) -> tuple[Array, Packed, Packed, Array]:
            live, packed, own, lesson = carry
            own = self._pack(bandit.rank1_update(self._unpack(own), lesson[2:], lesson[1]))
            packed = jax.tree.map(lambda all_, one: write_rows(all_, one[None], arm), packed, own)
            return live & False, packed, own, lesson

        first = arm >= 0, packed, jax.tree.map(lambda part: take_row(part, arm), packed), lesson
        packed = lax.while_loop(lambda carry: carry[0], learn, first)[1]

        def choose(gathers: bool, packed: Packed, question: Array) -> Array:
            sizes = QUESTION.size // 4, self.dim, self.capacity
            (_, lot, alpha, *policy), x, mask, places = jnp.split(question, np.cumsum(sizes))
            states, indices = self._unpack(packed), places.astype(jnp.int32)[None]
            values = x.at[indices].get(mode="fill", fill_value=0)
            xs = SparseRows(indices, values, self.dim, self.capacity) if gathers else x[None]
            probs = _probabilities(states, full_scan.score(states, xs, alpha)[0], mask > 0, *policy)
            return jnp.append(probs, explore.draw(lot, probs)[0].astype(np.float32))

        def nothing(*_: Any) -> Array:
            return jnp.zeros(self.capacity + 1, np.float32)

        ways: list[Callable[..., Array]] = [nothing, partial(choose, False)]
        ways += [partial(choose, True)] * (self.width > 0)
        if tracing_for_cpu() and _CALLBACKS_ARE_FREE:
            # No request goes this way. But JAX runs a program that has a callback on the caller's
            # own thread, and waking another and waiting for it would double the time of a round.
            ways.append(lambda *_: jax.pure_callback(np.copy, nothing(), nothing()))
        return packed, None, lax.switch(question[0].astype(jnp.int32), ways, packed, question)

    def _forget(self, packed: Packed, factor: Array) -> Packed:
        return self._pack(forget(self._unpack(packed), factor))

    def _forecast(
        self, packed: Packed, xs: Array, mask: Array, lots: Array, policy: Array
    ) -> tuple[Array, Array, Array]:
        """Return the probabilities, the means and the choice of each row."""
        states = self._unpack(packed)
        probs = _probabilities(states, arms.ucb_scores(states, xs, policy[0]), mask, *policy[1:])
        return probs, arms.ucb_scores(states, xs, 0.0), explore.draw(lots, probs)[0]


def _probabilities(states: State, scores: Array, mask: Array, gamma: Array, floor: Array) -> Array:
    # Nothing is known of an arm whose rows are none or long forgotten, so it ties with the best.
    tried = jnp.broadcast_to(states.mass > _FORGOTTEN, scores.shape)
    mask = jnp.broadcast_to(mask, scores.shape)
    best = jnp.max(jnp.where(mask & tried, scores, -jnp.inf), axis=-1, keepdims=True)
    probs = explore.inverse_gap(jnp.where(tried, scores, best), gamma, mask)
    return lax.cond(floor > 0, lambda: explore.with_floor(probs, floor, mask), lambda: probs)


programs: Callable[[int, int, int, int], Programs] = lru_cache(maxsize=32)(Programs)
