"""The policy's functions on packed arrays, compiled for one size of policy.

A program takes the packed policy without its catalogue, the packed catalogue, and records.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psijax._xla.indexing import take_few_rows, take_row, write_rows
from psijax._xla.jit import (
    FAST_COMPILE,
    FASTEST_COMPILE,
    IN_ORDER,
    NO_HOISTING,
    OFTEN_CALLED,
    ONE_THREAD,
    jit_with_options,
    stay_on_this_thread,
)
from psijax._xla.one_kernel import FEW_KERNELS, one_kernel
from psijax._xla.packing import Packed, Packing, WordLayout
from psijax.policy import choosing, learning, reports, reshaping, shortlist
from psijax.policy.parts.budget import Budget
from psijax.policy.scoring import Request
from psijax.policy.state import Policy

PLACES = 16  # that a slate has room for, unless it needs more
_TABLE_WORDS, _MOST_RECORDS = 2**15, 256
# With more numbers than this to read in a round, a second thread pays.
_ONE_THREAD_FLOATS = 2**20
_FEW_FLOATS = 2**17  # with so few, a tuning is quick even if it is not optimised


class Answer(NamedTuple):
    """What a round returns, as floats."""

    learnt: Any
    is_due: Any  # if so, nothing was drawn
    outliers: Any
    low: Any  # of all rewards
    high: Any
    slate: Any  # as from `_draw`

    @classmethod
    def of(cls, floats: list[float]) -> Self:
        """Split them."""
        scalars = len(cls._fields) - 1
        return cls._make([*floats[:scalars], floats[scalars:]])


class Arms(NamedTuple):
    """Some arms. Each is held in a slot of the policy, or comes with its features, or both."""

    slots: np.ndarray  # negative for one that is not held
    has_features: np.ndarray
    features: np.ndarray  # as rows of the catalogue

    @classmethod
    def held(cls, slots: np.ndarray, width: int) -> Self:
        """Return those that are as the policy has them. `width` is the length of a row."""
        features = np.ndarray((len(slots), width), np.float32, bytes(4), strides=(0, 0))
        return cls(slots, np.zeros(len(slots), bool), features)

    def take(self, some: slice | np.ndarray) -> "Arms":
        """Return some of them."""
        return Arms(*(part[some] for part in self))


class _Notes(NamedTuple):
    """All that a choice changes. A loop that carried the whole policy would copy it."""

    waiting: Array
    budget: Budget

    @classmethod
    def of(cls, state: Policy) -> Self:
        return cls(state.arms.waiting, state.budget)

    def put(self, state: Policy) -> Policy:
        return state._replace(arms=state.arms._replace(waiting=self.waiting), budget=self.budget)


def table_length(words: int) -> int:
    """Return how many records of this size a program takes at once."""
    return int(np.clip(_TABLE_WORDS // max(words, 1), 1, _MOST_RECORDS))


class Programs:
    """A request offers all arms, or those that are `listed`, whose number is then static."""

    def __init__(self, like: Policy) -> None:
        self.plan = plan = like.plan
        self.learnt, self.fixed = Packing(like._replace(catalogue=None)), Packing(like.catalogue)
        # Otherwise all requests of a call share one array of costs.
        self.has_costs_in_records = not shortlist.is_needed(plan.arms)
        self.row = WordLayout(
            **{"arm": "i4", "has_features": "i4", "reward": "f4", "weight": "f4", "place": "i4"},
            x=("f4", 1 + plan.dim),
            features=("f4", plan.row_dim),
        )
        self.request = functools.cache(self._request)
        self.everyone = Arms.held(np.arange(plan.arms, dtype=np.int32), plan.row_dim)
        self.warm = set[tuple[object, ...]]()  # each compiled program's name and static arguments

        # A long pass over the arms is a program by itself, the only one that is fully optimised.
        self.draws_in_rounds = like.nbytes <= 4 * _ONE_THREAD_FLOATS
        short = FAST_COMPILE | OFTEN_CALLED | IN_ORDER | FEW_KERNELS
        over_all = short if self.draws_in_rounds else IN_ORDER | NO_HOISTING
        seldom = FASTEST_COMPILE if like.nbytes <= 4 * _FEW_FLOATS else FAST_COMPILE
        self.round: Any = jit_with_options(short, True)(self._round)
        # XLA's own library, which `FEW_KERNELS` leaves out, is slow at summing over the arms.
        self.tune: Any = jit_with_options(seldom | ONE_THREAD | FEW_KERNELS, True)(self._tune)
        self.serve: Any = jit_with_options(over_all, True, (1, 2))(self._serve)
        self.serve_listed: Any = jit_with_options(short, True, (1, 2))(self._serve)
        self.forecast: Any = jit_with_options(over_all, static=(1, 2))(self._forecast)
        self.explain: Any = jit_with_options(FAST_COMPILE, static=(1,))(self._explain)
        self.clear: Any = jit_with_options(seldom, True)(self._clear)
        self.write: Any = jit_with_options(FAST_COMPILE, True)(self._write)
        self.rows_of: Any = jit_with_options(FAST_COMPILE | ONE_THREAD)(self._rows_of)

    def _request(self, listed: int) -> WordLayout:
        """Return the record of a request. With no `places`, it is none."""
        return WordLayout(
            **{"places": "i4", "waits": "i4", "budget": "f4"},
            bits=("u4", choosing.DRAWS),
            x=("f4", 1 + self.plan.dim),
            costs=("f4", listed or self.plan.arms * self.has_costs_in_records),
            arms=("i4", listed),
            has_features=("i4", listed),
            features=("f4", listed, self.plan.row_dim),
        )

    def _policy(self, packed: Packed, fixed: Packed) -> Policy:
        return self.learnt.unpack(packed)._replace(catalogue=self.fixed.unpack(fixed))

    def _offered(self, state: Policy, given: Any, costs: Array) -> Request:
        """The record's `x` begins with an intercept, which the policy does not take."""
        costs, x = given.costs if given.costs.size else costs, given.x[1:]
        if not given.arms.size:
            return Request.of(state, x, costs)
        rows = None
        if state.catalogue is not None:
            held = take_few_rows(state.catalogue.rows, given.arms)
            rows = jnp.where(given.has_features[:, None] > 0, given.features, held)
        return Request.of(state, x, costs, given.arms, rows)

    def _draw(self, state: Policy, given: Any, costs: Array, most: int) -> tuple[_Notes, Array]:
        """Draw and record a slate, which has `most` pairs of an arm or −1 and a probability."""
        request, state = self._offered(state, given, costs), _under(state, given.budget)
        drawn, probs = choosing.slate(given.bits, state, request, given.places, most)

        def note(place: Array, notes: _Notes) -> _Notes:
            at = take_row(drawn, place)
            arm = at if request.ids is None else take_row(request.ids, at)
            arm = jnp.where(given.waits > 0, arm, -1)
            return _Notes.of(learning.record(notes.put(state), arm, take_row(request.costs, at)))

        count = jnp.sum(drawn >= 0, dtype=jnp.int32)
        notes = lax.fori_loop(jnp.int32(0), count, note, _Notes.of(state))
        return notes, jnp.stack([drawn.astype("f4"), probs], 1).ravel()

    def _round(
        self, packed: Packed, fixed: Packed, costs: Array, call: Array, table: Array
    ) -> tuple[Packed, None, Array]:
        """Learn rows until a tuning is due, and then draw. The None says that no row waits now.

        A call is the number of the table's rows, or −1 for its own, then that row, and a request.
        """

        @one_kernel
        def parse() -> tuple[Any, ...]:
            (rows,), row, request = jnp.split(call, [1, 1 + self.row.words])
            return rows, row, self.request(0).read(request)

        (rows, own, request), catalogue = parse(), self.fixed.unpack(fixed)

        @one_kernel
        def row_at(at: Array) -> tuple[Any, ...]:
            row, features = self.row.read(jnp.where(rows < 0, own, take_row(table, at))), None
            if catalogue is not None:
                held = take_row(catalogue.rows, jnp.maximum(row.arm, 0))
                features = jnp.where(row.has_features > 0, row.features, held)
            return row.x[1:], row.arm, features, row.reward, row.weight, row.place

        # A loop that carried the unpacked policy would copy each of its many arrays by itself.
        def learn(carry: tuple[Array, Array, Packed]) -> tuple[Array, Array, Packed]:
            at, _, packed = carry
            state = learning.learn(
                self.learnt.unpack(packed)._replace(catalogue=catalogue), *row_at(at)
            )
            return (
                at + 1,
                one_kernel(learning.is_due)(state),
                self.learnt.pack(state._replace(catalogue=None)),
            )

        def finish(learnt: Array, packed: Packed) -> tuple[Packed, Array]:
            is_due = one_kernel(learning.is_due)(state := self.learnt.unpack(packed))
            given = request._replace(places=jnp.where(is_due, 0, request.places))
            slate, whole = jnp.zeros(0), state._replace(catalogue=catalogue)
            if self.draws_in_rounds:
                notes, slate = self._draw(whole, given, costs, PLACES)
                state = notes.put(state)
            low, high = state.rewards.ends
            answer = Answer(learnt, is_due, state.outliers, low, high, slate)
            return self.learnt.pack(state), jnp.hstack([each.astype("f4") for each in answer])

        first = jnp.int32(0), jnp.bool_(False), packed
        learnt, _, packed = lax.while_loop(lambda own: (own[0] < abs(rows)) & ~own[1], learn, first)
        # A shortlist needs a top k, which cannot be a part of one kernel.
        finishing = one_kernel(finish) if self.has_costs_in_records else finish
        packed, answer = finishing(learnt, packed)
        return packed, None, _on_this_thread(answer, learnt)

    def _tune(self, packed: Packed) -> tuple[Packed, None, None]:
        return self.learnt.pack(learning.tune(self.learnt.unpack(packed))), None, None

    def _serve(
        self,
        packed: Packed,
        listed: int,
        most: int,
        fixed: Packed,
        costs: Array,
        table: Array,
        count: Array,
    ) -> tuple[Packed, None, Array]:
        """Draw for so many requests in turn."""

        def serve_all() -> tuple[Packed, Array]:
            state = self._policy(packed, fixed)

            def serve(at: Array, carry: tuple[_Notes, Array]) -> tuple[_Notes, Array]:
                given = self.request(listed).read(take_row(table, at))
                notes, slate = self._draw(carry[0].put(state), given, costs, most)
                return notes, write_rows(carry[1], slate[None], at)

            first = _Notes.of(state), jnp.zeros((len(table), 2 * most), jnp.float32)
            notes, slates = lax.fori_loop(0 * count, count, serve, first)
            return self.learnt.pack(notes.put(state._replace(catalogue=None))), slates

        is_small = (listed and self.draws_in_rounds) or self.has_costs_in_records
        packed, slates = one_kernel(serve_all)() if is_small else serve_all()
        return packed, None, _on_this_thread(slates, count)

    def _forecast(
        self,
        packed: Packed,
        listed: int,
        wanted: tuple[str, ...],
        fixed: Packed,
        costs: Array,
        table: Array,
        count: Array,
    ) -> Array:
        """Return for each request the `wanted` of the probabilities, means and widths."""
        policy = self._policy(packed, fixed)

        def forecast(at: Array, found: Array) -> Array:
            given, parts = self.request(listed).read(take_row(table, at)), {}
            offered = _under(policy, given.budget), self._offered(policy, given, costs)
            if "probabilities" in wanted:
                parts["probabilities"] = choosing.chances(*offered)
            if "means" in wanted:
                parts["means"], parts["widths"] = reports.moments(*offered)
            return write_rows(found, jnp.stack([parts[name] for name in wanted])[None], at)

        nothing = jnp.zeros((len(table), len(wanted), listed or self.plan.arms), jnp.float32)
        return lax.fori_loop(0 * count, count, forecast, nothing)

    def _explain(self, packed: Packed, listed: int, fixed: Packed, words: Array) -> Any:
        given, state = self.request(listed).read(words), self._policy(packed, fixed)
        return reports.explain(state, self._offered(state, given, given.costs))

    def _clear(self, packed: Packed, arms: Array, count: Array) -> tuple[Packed, None, None]:
        state = reshaping.cleared(self.learnt.unpack(packed), arms, count)
        return self.learnt.pack(state), None, None

    def _write(self, fixed: Packed, arms: Array, rows: Array) -> tuple[Packed]:
        catalogue: Any = self.fixed.unpack(fixed)
        return (self.fixed.pack(catalogue.with_rows(self.plan, arms, rows)),)

    def _rows_of(self, fixed: Packed, features: Array) -> Array:
        catalogue: Any = self.fixed.unpack(fixed)
        return catalogue.rows_of(self.plan, features)


def _under(state: Policy, budget: Array) -> Policy:
    return state._replace(budget=state.budget._replace(mean=budget))


def _on_this_thread(result: Array, count: Array) -> Array:
    """Return it as it is, from a program that runs on the caller's thread. No `count` is < 0."""
    ways: list[Callable[..., Array]] = [lambda: result, *stay_on_this_thread(result)]
    return lax.switch((count < 0).astype(jnp.int32), ways)


@functools.lru_cache(maxsize=32)
def _programs(tree: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Programs:
    return Programs(jax.tree.unflatten(tree, shapes))


def programs_for(state: Policy) -> Programs:
    """Return those that all policies of this size share."""
    leaves, tree = jax.tree.flatten(state)
    return _programs(tree, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves))
