"""`PerArmModel`, with a whole round in one call into JAX.

A call from Python costs more than the sums of a round, and each array adds to that. So the stack
travels as a few packed arrays and a request as one string of bytes, and `learn` only keeps its row
for the next `choose` to learn. To run without all this, use `PerArmModel` itself.
"""

import itertools
import struct
from array import array
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psijax import bandit, explore, psi
from psijax._inputs.padding import padded
from psijax._xla.indexing import take_row, write_rows
from psijax._xla.jit import (
    FAST_COMPILE,
    IN_ORDER,
    ONE_THREAD,
    is_jit_disabled,
    jit_with_options,
    stay_on_this_thread,
)
from psijax._xla.packing import Packed, Packing
from psijax._xla.sparse_rows import SparseRows
from psijax.agent.device import on_its_device
from psijax.agent.models.interface import Policy
from psijax.agent.models.per_arm import PerArmModel, forecast, lowered, predict, probabilities
from psijax.agent.settings import AgentSettings
from psijax.arms import full_scan
from psijax.arms.scoring import GATHER_COST
from psijax.state import State

# What comes before the contexts in a request.
_ROW = struct.Struct("2f")  # the arm, or −1 for none, and its reward
_QUERY = struct.Struct("5f")  # the way to score, the uniform, and the policy
_NO_SCORES, _DENSE, _SPARSE = range(3)

# Below this many numbers, one product with the whole stack is faster than a gather.
_DENSE_FLOATS = 2**17


class FusedModel(PerArmModel):
    """Makes the decisions of `PerArmModel`, up to rounding."""

    @on_its_device
    def _store(self, states: State) -> None:
        dim, capacity = states.dim, self._capacity
        self._programs = _programs(dim, self.settings.rank, capacity, self._encoder.nnz)
        # The packed stack, the row that waits for the next call, and the last answer.
        self._held: list[Any] = [self._programs.pack(states), None, None]
        self._all_allowed = self._mask_bytes(np.ones(self._count))
        self._exposure = np.zeros((2, capacity), np.float32)
        self._no_row = _ROW.pack(-1, 0) + bytes(4 * dim)
        self._no_places = np.full(self._programs.nnz, dim, np.float32).tobytes()
        self._no_query = _QUERY.pack(_NO_SCORES, 0, 0, 0, 0) + bytes(4 * (dim + 3 * capacity))
        self._is_compiled = False

    @on_its_device
    def compile(self, room: int, settings: AgentSettings, only_if_in_use: bool) -> None:
        """Run each program once, on a stack of its own."""
        if self._programs.is_warm or not only_if_in_use:
            sizes = self._encoder.dim, settings.rank, self._capacity_for(room), self._encoder.nnz
            _programs(*sizes).warm_up(forgets=settings.half_life is not None)

    def _mask_bytes(self, mask: np.ndarray) -> bytes:
        return padded(mask, self._capacity, np.float32).tobytes()

    @on_its_device
    def states(self) -> State:
        """Return a copy of the stack."""
        return self._programs.unpack(self._flush())

    def learn(self, x: array, arm: int, reward: float, features: np.ndarray | None) -> None:
        """Keep one row, which the next call will learn."""
        self._flush()
        self._held[1] = _ROW.pack(arm, reward) + x

    def _choose(
        self, x: array, mask: np.ndarray | None, uniform: float, policy: Policy
    ) -> tuple[list[float], int]:
        """Learn the row that waits, and score this one."""
        way, places = _DENSE, self._no_places
        if nnz := self._programs.nnz:
            found = np.flatnonzero(np.frombuffer(x, np.float32) != 0)
            if len(found) <= nnz:
                way, used = _SPARSE, found.astype(np.float32).tobytes()
                places = used + places[len(used) :]
        allowed = self._all_allowed if mask is None else self._mask_bytes(mask)
        alpha, gamma, floor, self._exposure[:, : self._count], _ = policy
        self._call(
            _QUERY.pack(way, uniform, alpha, gamma, floor), x, allowed, self._exposure, places
        )
        answer = np.asarray(self._held[2]).tolist()
        return answer, int(answer.pop())

    @on_its_device
    def forget(self, factor: float) -> None:
        """Forget in all arms."""
        self._held[0] = self._programs.forget(self._flush(), np.float32(factor))

    def _forecast(self, *arrays: np.ndarray) -> tuple[Array, Array, Array]:
        return self._programs.forecast(self._flush(), *arrays)

    def _predict(self, xs: np.ndarray) -> Array:
        return self._programs.predict(self._flush(), xs)

    def _flush(self) -> Packed:
        """Learn the row that waits, if there is one."""
        if self._held[1] is not None:
            self._call(self._no_query, self._no_places)
        return self._held[0]

    @on_its_device
    def _call(self, *query: Any) -> None:
        if not self._is_compiled:
            self._programs.warm_up(forgets=self.settings.half_life is not None)
            self._is_compiled = True
        held = self._held
        request = np.frombuffer(b"".join((held[1] or self._no_row, *query)), np.float32)
        # The call uses up the stack. Ctrl-C would strike as it returns and lose the new one, but
        # Python looks for signals only between its own instructions, and this is one of them.
        held[:] = itertools.chain.from_iterable(map(self._programs.step, held[:1], (request,)))


class Programs:
    """The compiled programs for one size of stack. A usual context has up to `nnz` non-zeros."""

    def __init__(self, dim: int, rank: int, capacity: int, nnz: int) -> None:
        self.dim, self.capacity = dim, capacity
        model = jax.eval_shape(lambda: psi.init(dim, rank, variant="adaptive"))
        self._packing = Packing(model, dim)
        self._pack, self._unpack = self._packing.pack, self._packing.unpack
        gathers = capacity * model.nbytes > 4 * _DENSE_FLOATS and dim > GATHER_COST * nnz
        self.nnz = nnz if gathers else 0
        options = FAST_COMPILE | ONE_THREAD | IN_ORDER
        self._checked_step: Any = jit_with_options(options, donate=True)(self._step)
        self.step: Callable[..., Any] = self._checked_step
        self.is_warm = self._can_forget = False
        # With `jit` disabled, the results would share arrays with the arguments but for a copy.
        self.pack = jax.jit(lambda states: jax.tree.map(jnp.copy, self._pack(states)))
        self.unpack = jax.jit(lambda packed: jax.tree.map(jnp.copy, self._unpack(packed)))
        self.forget: Callable[..., Packed] = jit_with_options(FAST_COMPILE)(self._forget)
        self.forecast = jax.jit(lambda packed, *arrays: forecast(self._unpack(packed), *arrays))
        self.predict = jax.jit(lambda packed, xs: predict(self._unpack(packed), xs))

    def warm_up(self, forgets: bool) -> None:
        """Compile on a stack of zeros, so that no model is at stake if that is interrupted."""
        if (self.is_warm and forgets <= self._can_forget) or is_jit_disabled():
            return
        shapes, tree = self._packing.shapes, self._packing.tree
        zeros = (np.zeros((self.capacity, *own.shape), own.dtype) for own in shapes)
        packed = self.pack(jax.device_put(jax.tree.unflatten(tree, zeros)))
        lowered(self.unpack(packed), np.float32(0))
        if forgets:
            self.forget(packed, np.float32(1))
            self._can_forget = True
        floats = (_ROW.size + _QUERY.size) // 4 + 2 * self.dim + 3 * self.capacity + self.nnz
        self._checked_step(packed, np.zeros(floats, np.float32))
        self.step, self.is_warm = self._checked_step.plain(), True

    def _step(self, packed: Packed, request: Array) -> tuple[Packed, None, Array]:
        """Return the stack, that no row waits, and the probabilities followed by the choice.

        XLA wakes another thread wherever more than eight kernels are ready at once. So each part
        of the request is cut out only inside the loop or branch that reads it.
        """
        row, query = jnp.split(request, [_ROW.size // 4 + self.dim])
        arm = row[0].astype(jnp.int32)

        # The loop keeps the read of the arm apart from its write, as in `arms.update`.
        def learn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            live, packed, own, row = carry
            own = self._pack(bandit.rank1_update(self._unpack(own), row[2:], row[1]))
            packed = jax.tree.map(lambda all_, one: write_rows(all_, one[None], arm), packed, own)
            return live & False, packed, own, row

        first = arm >= 0, packed, jax.tree.map(lambda part: take_row(part, arm), packed), row
        packed = lax.while_loop(lambda carry: carry[0], learn, first)[1]

        def choose(gathers: bool, packed: Packed, query: Array) -> Array:
            ends = np.cumsum([_QUERY.size // 4, self.dim, *[self.capacity] * 3])
            (_, uniform, *rule), x, mask, *exposure, places = jnp.split(query, ends)
            states, indices = self._unpack(packed), places.astype(jnp.int32)[None]
            values = x.at[indices].get(mode="fill", fill_value=0)
            xs = SparseRows(indices, values, self.dim, self.capacity) if gathers else x[None]
            scores = full_scan.score(states, xs, rule[0])[0]
            probs = probabilities(scores, mask > 0, *rule, *exposure)
            return jnp.append(probs, explore.draw(uniform, probs)[0].astype(np.float32))

        def nothing(*_: Any) -> Array:
            return jnp.zeros(self.capacity + 1, np.float32)

        ways: list[Callable[..., Array]] = [nothing, partial(choose, False)]
        ways += [partial(choose, True)] * (self.nnz > 0)
        ways += stay_on_this_thread(nothing())
        return packed, None, lax.switch(query[0].astype(jnp.int32), ways, packed, query)

    def _forget(self, packed: Packed, factor: Array) -> Packed:
        return self._pack(bandit.forget(self._unpack(packed), factor))


_programs: Callable[[int, int, int, int], Programs] = lru_cache(maxsize=32)(Programs)
