"""One policy on its device, behind methods that take NumPy arrays. It takes no lock.

A row that is learnt by itself waits for the next call, so that a round is one call into JAX.
"""

import itertools
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from psijax._host import memory
from psijax._inputs.padding import LENGTHS, padded, padded_length
from psijax._runtime.device import on_its_device
from psijax._runtime.programs import PLACES, Answer, Arms, programs_for, table_length
from psijax._xla import devices
from psijax._xla.jit import is_jit_disabled
from psijax._xla.packing import Packed, replace_by_call
from psijax.policy.choosing import DRAWS
from psijax.policy.reports import Explanation
from psijax.policy.state import Policy

Slate = list[tuple[int, float]]  # for each place, the position among the arms, and its probability

_ARMS_AT_ONCE = 256
_FEATURES_AT_ONCE = 2**14  # numbers
_NOTHING = np.zeros(0, np.int32)


class Question(NamedTuple):
    """One request. The last three are needed only for a draw."""

    x: np.ndarray
    arms: Arms
    costs: np.ndarray  # of each arm, and infinite if it is barred
    budget: float
    places: int = 0
    bits: bytes = bytes(4 * DRAWS)
    waits: bool = False  # whether the choices count until their rewards come


class _Route(NamedTuple):
    """How some arms and their costs reach a program."""

    listed: int
    fields: tuple[np.ndarray, ...]  # the end of the record
    costs: np.ndarray | None  # of all slots, if they are passed beside the record
    slots: np.ndarray | None  # of the arms, if the results are by slot and those are not all


class Runtime:
    """`ends`, the lowest and the highest reward, and `outliers` leave out the row that waits."""

    @on_its_device
    def __init__(self, state: Policy) -> None:
        self._programs = programs = programs_for(state)
        self.plan, self.everyone, self.outliers = state.plan, programs.everyone, int(state.outliers)
        self.ends: list[float] = np.asarray(state.rewards.ends).tolist()
        # The packed policy, the row that waits, and the last answer.
        self._held: list[Any] = [programs.learnt.send(state._replace(catalogue=None)), None, None]
        self._batch: list[bytes] = []
        self._fixed, self._owns_fixed = [programs.fixed.send(state.catalogue)], True
        shape = table_length(programs.row.words), programs.row.words
        self._no_table = jax.device_put(np.zeros(shape, np.int32))
        self._no_row, self._no_request = bytes(4 * shape[1]), bytes(4 * programs.request(0).words)
        self._costs: tuple[np.ndarray | None, Any] = None, None
        self._send(np.zeros(self.plan.arms, np.float32))

    def _send(self, costs: np.ndarray | None) -> Any:
        """Return these costs on the device. With None, any will do."""
        if costs is not None and costs is not self._costs[0]:
            self._costs = costs, jax.device_put(costs)
        return self._costs[1]

    @on_its_device
    def policy(self) -> Policy:
        """Return the policy. Its long arrays last only until the next change."""
        self.flush()
        return self._programs.learnt.fetch(self._held[0])._replace(catalogue=self.catalogue())

    def __copy__(self) -> Self:
        """The two share the catalogue until one changes it."""
        self._owns_fixed = False
        return self.draft()

    @on_its_device
    def draft(self) -> Self:
        """Return a copy to learn in. Only one of the two may be kept."""
        self.flush()
        twin = object.__new__(type(self))
        vars(twin).update(
            vars(self), _fixed=self._fixed[:], _batch=[], _held=[_copied(self._held[0]), None, None]
        )
        return twin

    def __reduce__(self) -> tuple[type, tuple[Policy]]:
        # A JAX array would be unpickled onto the default device.
        return type(self), (jax.device_get(self.policy()),)

    @on_its_device
    def changed(self, change: Callable[[Policy], Policy]) -> "Runtime":
        """Return one that has the changed policy. This one must not be used any more."""
        runtime = Runtime(change(self.policy()))
        runtime._owns_fixed = self._owns_fixed
        return runtime

    # Rounds.

    def learn(
        self,
        x: np.ndarray,
        slot: int,
        features: np.ndarray | None,
        reward: float,
        weight: float,
        place: int,
        in_batch: bool,
    ) -> None:
        """Keep one row for the next call. Rows of a batch are kept for `flush`, which must come."""
        given = max(slot, -1), features is not None, reward, weight, place, x
        row = self._programs.row.written(*given, b"" if features is None else features)
        if in_batch:
            self._batch.append(row)
        else:
            self.flush()
            self._held[1] = row

    def flush(self) -> None:
        """Learn the rows that wait, if there are any."""
        if self._held[1]:
            self._round(self._no_request)
        if self._batch:
            rows, self._batch = self._batch, []
            self._learn_table(np.frombuffer(b"".join(rows), np.int32).reshape(len(rows), -1))

    @on_its_device
    def _round(
        self, request: bytes, costs: np.ndarray | None = None, table: np.ndarray | None = None
    ) -> Answer:
        """Learn the row that waits or else a table, answer a request, and tune if that is due."""
        row = self._held[1]
        rows = (-bool(row) if table is None else len(table)).to_bytes(4, sys.byteorder, signed=True)
        call = np.frombuffer(rows + (row or self._no_row) + request, np.int32)
        words = self._no_table if table is None else padded(table, len(self._no_table))
        self._run(("round",), self._fixed[0], self._send(costs), call, words)
        answer = Answer.of(np.asarray(self._held[2]).tolist())
        self.outliers, self.ends = int(answer.outliers), [answer.low, answer.high]
        if answer.is_due:
            self._run(("tune",))
        return answer

    def _run(self, key: tuple[Any, ...], *arguments: object) -> None:
        """Run the program of this name and static arguments. It is first compiled on a copy."""
        program, arguments = getattr(self._programs, key[0]), (*key[1:], *arguments)
        if key not in self._programs.warm:
            program(_copied(self._held[0]), *arguments)
            self._programs.warm.add(key)
            memory.give_back()
        replace_by_call(self._held, program if is_jit_disabled() else program.plain(), *arguments)

    def learn_rows(self, xs: np.ndarray, arms: Arms, *outcomes: np.ndarray) -> None:
        """Do `learn` for many rows, whose outcomes are their rewards, weights and places."""
        self.flush()
        table = np.empty(len(xs), self._programs.row.dtype)
        given = np.maximum(arms.slots, -1), arms.has_features, *outcomes, xs, arms.features
        for name, column in zip(table.dtype.names or (), given, strict=True):
            table[name] = column
        self._learn_table(table.view(np.int32).reshape(len(xs), -1))

    def _learn_table(self, words: np.ndarray) -> None:
        done = 0
        while len(some := words[done : done + len(self._no_table)]):
            done += int(self._round(self._no_request, None, some).learnt)

    def _route(self, arms: Arms, costs: np.ndarray) -> _Route:
        in_records, slots = self._programs.has_costs_in_records, None
        if arms is not self.everyone:
            count, slots = len(costs), arms.slots
            if arms.has_features.any() or not (in_records or count > LENGTHS[1]):
                listed = padded_length(count, 1)
                fields = [padded(costs, listed), padded(np.maximum(slots, -1), listed, "i4")]
                fields[0][count:] = np.inf
                if arms.has_features.any():
                    fields += [
                        padded(arms.has_features, listed, "i4"),
                        padded(arms.features, listed),
                    ]
                return _Route(listed, tuple(fields), None, None)
            costs, given = np.full(self.plan.arms, np.inf, np.float32), costs
            costs[slots] = given
        return _Route(0, (costs,), None, slots) if in_records else _Route(0, (), costs, slots)

    def _record(self, question: Question, route: _Route) -> bytes:
        x, _, _, budget, places, bits, waits = question
        return self._programs.request(route.listed).written(
            places, waits, budget, bits, x, *route.fields
        )

    def draw(self, question: Question) -> Slate:
        """Draw one slate, and record it."""
        route = self._route(question.arms, question.costs)
        if route.listed or question.places > PLACES or not self._programs.draws_in_rounds:
            return next(self._draw_many([(question, route)], question.places))
        record = self._record(question, route)
        while (answer := self._round(record, route.costs)).is_due:
            pass
        return _slate(answer.slate[: 2 * question.places], route)

    def _routed(self, questions: Iterable[Question]) -> Iterator[tuple[Question, _Route]]:
        latest: tuple[Question, _Route] | None = None
        for each in questions:
            is_same = latest and latest[0].arms is each.arms and latest[0].costs is each.costs
            route = latest[1] if latest and is_same else self._route(each.arms, each.costs)
            yield (latest := (each, route))

    def _tables(
        self, questions: Iterable[tuple[Question, _Route]], outputs: Callable[[int], int]
    ) -> Iterator[tuple[list[_Route], tuple[Any, ...]]]:
        """Yield the routes of requests that one call can take, and its last arguments.

        `outputs` gives the numbers that a program returns for a request of so many arms.
        """
        self.flush()
        for (listed, _), run in itertools.groupby(
            questions, lambda own: (own[1].listed, id(own[1].costs))
        ):
            words = self._programs.request(listed).words
            length = table_length(max(words, outputs(listed or self.plan.arms)))
            while some := list(itertools.islice(run, length)):
                records = b"".join(itertools.starmap(self._record, some)).ljust(
                    4 * length * words, b"\0"
                )
                table, routes = np.frombuffer(records, np.int32), [route for _, route in some]
                yield routes, (routes[0].costs, table.reshape(length, words), np.int32(len(some)))

    def draw_many(self, questions: Iterable[Question], places: int) -> Iterator[Slate]:
        """Do `draw` for requests of at most so many places, in turn."""
        return self._draw_many(self._routed(questions), places)

    def _draw_many(
        self, questions: Iterable[tuple[Question, _Route]], places: int
    ) -> Iterator[Slate]:
        most = PLACES if places <= PLACES else padded_length(places, 1)
        for routes, arguments in self._tables(questions, lambda _: 2 * most):
            slates = self._serve(routes[0].listed, most, *arguments)
            yield from map(_slate, slates[: len(routes), : 2 * places].tolist(), routes)

    @on_its_device
    def _serve(self, listed: int, most: int, costs: np.ndarray | None, *table: Any) -> np.ndarray:
        name = "serve_listed" if listed else "serve"
        self._run((name, listed, most), self._fixed[0], self._send(costs), *table)
        return np.asarray(self._held[2])

    def forecasts(self, questions: Iterable[Question], *wanted: str) -> Iterator[np.ndarray]:
        """Yield for each request a row of its arms' "probabilities", "means" or "widths"."""
        for routes, arguments in self._tables(self._routed(questions), len(wanted).__mul__):
            found = self._forecast(routes[0].listed, wanted, *arguments)
            for own, route in zip(found, routes, strict=False):
                yield own if route.slots is None else own[:, route.slots]

    @on_its_device
    def _forecast(
        self, listed: int, wanted: tuple[str, ...], costs: Any, *table: Any
    ) -> np.ndarray:
        arguments = listed, wanted, self._fixed[0], self._send(costs), *table
        return np.asarray(self._programs.forecast(self._held[0], *arguments))

    @on_its_device
    def explain(self, x: np.ndarray, arm: Arms) -> Explanation:
        """Split the mean of one arm."""
        self.flush()
        given = np.zeros(1, "f4"), np.maximum(arm.slots, -1), arm.has_features.astype("i4")
        record = self._record(
            Question(x, arm, given[0], 0), _Route(1, (*given, arm.features.copy()), None, None)
        )
        found = self._programs.explain(
            self._held[0], 1, self._fixed[0], np.frombuffer(record, "i4")
        )
        return jax.device_get(found)

    # Arms.

    @on_its_device
    def rows_of(self, features: np.ndarray) -> np.ndarray:
        """Turn encoded arms into rows of the catalogue. It reads nothing that is learnt."""
        size = int(np.clip(_FEATURES_AT_ONCE // features.shape[1], 16, _ARMS_AT_ONCE))
        rows = np.empty((len(features), self.plan.row_dim), np.float32)
        for start in range(0, len(features), size):
            some = features[start : start + size, 1:]
            found = self._programs.rows_of(self._fixed[0], padded(some, size))
            rows[start : start + size] = np.asarray(found)[: len(some)]
        return rows

    @on_its_device
    def catalogue(self) -> Any:
        """Return it, if the arms have features. It lasts only until the next change."""
        return self._programs.fixed.fetch(self._fixed[0])

    def held_rows(self, slots: np.ndarray) -> np.ndarray:
        """Return the rows of the catalogue that these arms have."""
        return np.asarray(self.catalogue().rows)[slots]

    def _parts(self, slots: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of slots, which are padded with one that does not exist."""
        for start in range(0, max(len(slots), 1), _ARMS_AT_ONCE):
            some = np.full(_ARMS_AT_ONCE, 2**30, np.int32)
            some[: len(slots) - start] = slots[own := slice(start, start + _ARMS_AT_ONCE)]
            yield own, some

    @on_its_device
    def write(self, slots: np.ndarray, rows: np.ndarray) -> None:
        """Give arms these rows of the catalogue, in place."""
        self.flush()
        if not self._owns_fixed:
            self._fixed, self._owns_fixed = [_copied(self._fixed[0])], True
        for own, some in self._parts(slots):
            replace_by_call(self._fixed, self._programs.write, some, padded(rows[own], len(some)))

    @on_its_device
    def clear(self, slots: np.ndarray) -> None:
        """Let arms start afresh."""
        self.flush()
        for own, some in self._parts(slots):
            self._run(("clear",), some, np.int32(len(slots[own])))

    @property
    def compiled(self) -> Collection[tuple[object, ...]]:
        """The programs that policies of this size have used."""
        return set(self._programs.warm)

    @on_its_device
    def warm_up(self, only: Collection[tuple[object, ...]] | None = None) -> None:
        """Compile what rounds need, or `only` the programs that another had `compiled`."""
        if is_jit_disabled():
            return
        plan, device, packed = self.plan, devices.chosen_default(), _copied(self._held[0])
        lists = LENGTHS[:2] if plan.arm_dim or not self._programs.has_costs_in_records else ()

        def is_wanted(*key: object) -> bool:
            return key not in self._programs.warm and (only is None or key in only)

        def tune() -> None:
            with jax.default_device(device):
                self._programs.tune(packed)

        x, twin = np.zeros(1 + plan.dim, np.float32), self.draft()
        is_apart = not self._programs.draws_in_rounds and is_wanted("serve", 0, PLACES)
        if is_wanted("round"):
            twin._lower_round()
        # XLA compiles without Python's lock, so the next program can be traced meanwhile.
        with ThreadPoolExecutor(1) as pool:
            tuned = pool.submit(tune if is_wanted("tune") else int)
            if is_wanted("round") or is_apart:
                twin._round(self._no_request)
                twin.draw(Question(x, self.everyone, np.zeros(plan.arms, np.float32), np.inf))
            for count in (each for each in lists if is_wanted("serve_listed", each, PLACES)):
                arms = Arms.held(np.zeros(count, np.int32), plan.row_dim)
                arms.has_features[:] = True
                twin.draw(Question(x, arms, np.zeros(count, np.float32), np.inf))
            if is_wanted("clear"):
                twin.clear(_NOTHING)
            tuned.result()

    def _lower_round(self) -> None:
        call = np.frombuffer(bytes(4) + self._no_row + self._no_request, np.int32)
        arguments = self._held[0], self._fixed[0], self._send(None), call, self._no_table
        self._programs.round.plain().lower(*arguments)

    def warm_up_changes(self) -> None:
        """Compile what new features need."""
        if self.plan.arm_dim:
            self.write(_NOTHING, self.rows_of(np.zeros((1, 1 + self.plan.arm_dim), np.float32))[:0])


def _copied(packed: Packed) -> Packed:
    return jax.device_put(packed, may_alias=False)


def _slate(found: list[float], route: _Route) -> Slate:
    drawn = [int(arm) for arm in found[::2] if arm >= 0]
    if route.slots is not None:
        drawn = [int(np.argmax(route.slots == slot)) for slot in drawn]
    return list(zip(drawn, found[1::2], strict=False))
