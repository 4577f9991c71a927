"""Changes of an agent other than learning. Each is checked before it changes anything.

One that `reshapes` the policy needs new programs, which can be compiled on a copy beforehand.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from psijax._host import memory
from psijax._host.console import format_bytes
from psijax._inputs.padding import padded
from psijax._tables import Table, find, listed
from psijax.agent.arm_ids import ArmId, ArmIds, plain_ids
from psijax.agent.catalogue import arm_table
from psijax.agent.core import Core
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.encoder import IGNORE, Encoder
from psijax.policy import reshaping
from psijax.policy.plan import Plan
from psijax.policy.state import arm_bytes

_MOST_ARMS = 2**24
_COPIES = 3  # of the arms' models, while a log is learnt
# A policy with more slots than the first number shrinks when less than this share is in use.
_LARGE, _SPARSE = 1024, 1 / 4


class Change(Protocol):
    """It may be applied to several copies of one agent."""

    def reshapes(self, core: Core) -> bool:
        """Whether the policy would get other sizes."""

    def apply(self, core: Core) -> None:
        """Do what `make` does, but for the last step."""


def make(change: Change, core: Core) -> None:
    """Make a change."""
    change.apply(core)
    core.refresh()


def capacity_for(arms: int) -> int:
    """Few sizes compile: there are eight between one power of two and the next."""
    if arms > _MOST_ARMS:
        raise ValueError(f"an agent can have at most {_MOST_ARMS:,} arms, got {arms:,}")
    step = 2 ** max((arms - 1).bit_length() - 4, 2)
    return max(-(-arms // step), 1) * step


def with_spare(arms: int) -> int:
    """Return how many arms to make room for."""
    return min(arms + max(arms // 4, 4), max(_MOST_ARMS, arms))


def require_memory(plan: Plan, arms: int) -> None:
    """Refuse a policy for so many arms that is too large for the memory."""
    if (needed := _COPIES * plan.arms * arm_bytes(plan)) > (free := memory.available()):
        raise MemoryError(
            f"{arms:,} arms with {plan.dim:,} coordinates need about {format_bytes(needed)} "
            f"of memory, and {format_bytes(free)} is available. Lower the rank ({plan.rank}), or "
            "ignore a column"
        )


def _resize(core: Core, slots: np.ndarray, room: int, arms: int) -> None:
    """Put the arms of these slots first, in a policy with so much room that expects so many."""
    plan, start = core.runtime.plan, core.settings.start(arms)
    drops_slopes = reshaping.outgrows_slopes(plan, arms)
    own = "bias" if drops_slopes else plan.own
    require_memory(dataclasses.replace(plan, arms=(capacity := capacity_for(room)), own=own), arms)
    if drops_slopes:
        core.runtime = core.runtime.changed(lambda state: reshaping.without_slopes(state, start))
    sources = np.pad(slots, (0, capacity - len(slots)), constant_values=-1)
    core.runtime = core.runtime.changed(lambda state: reshaping.rearranged(state, sources))
    core.costs = np.where(sources < 0, np.float32(np.inf), core.costs[sources])


class MakeRoom(NamedTuple):
    """Let the agent take so many arms without new programs."""

    arms: int

    def reshapes(self, core: Core) -> bool:
        """Whether it lacks the room."""
        plan = core.runtime.plan
        return self.arms > plan.arms or reshaping.outgrows_slopes(plan, self.arms)

    def apply(self, core: Core) -> None:
        """Make the change."""
        if self.reshapes(core):
            slots = core.runtime.everyone.slots
            _resize(core, slots, max(self.arms, len(slots)), self.arms)
        core.room = max(core.room, self.arms)


class SetCosts(NamedTuple):
    """Give arms these costs. Unless it `keeps_others`, the others cost 0."""

    costs: Sequence[tuple[object, float]]
    keeps_others: bool = False

    def reshapes(self, core: Core) -> bool:
        """It never does."""
        return False

    def apply(self, core: Core) -> None:
        """Make the change."""
        costs = padded(core.costs, len(core.costs))
        if not self.keeps_others:
            costs[costs < np.inf] = 0
        for arm, cost in self.costs:
            if (slot := core.ids.slot(arm)) >= 0:
                costs[slot] = cost
        core.costs = costs


class AddArms(NamedTuple):
    """Add arms. With `rows` of the catalogue, one that the agent has gets those."""

    ids: ArmIds
    rows: np.ndarray | None
    costs: Sequence[tuple[object, float]] = ()
    table: Table | None = None  # from which the rows were made

    def _new(self, core: Core) -> list[ArmId]:
        return [arm for arm in self.ids if self.rows is None or core.ids.find(arm) < 0]

    def reshapes(self, core: Core) -> bool:
        """Whether the agent lacks the room."""
        return MakeRoom(len(core.ids) + len(self._new(core))).reshapes(core)

    def apply(self, core: Core) -> None:
        """Make the change."""
        for arm in (new := self._new(core)):
            core.ids.refuse_twin(arm)
        if MakeRoom(count := len(core.ids) + len(new)).reshapes(core):
            slots = core.runtime.everyone.slots
            _resize(core, slots, max(count, with_spare(len(slots))), count)
        core.costs = padded(core.costs, len(core.costs))
        core.costs[core.ids.add(new)] = 0
        if self.rows is not None:
            core.runtime.write(np.array([core.ids.find(arm) for arm in self.ids], "i4"), self.rows)
        if self.costs:
            SetCosts(self.costs, keeps_others=True).apply(core)


class RemoveArms(NamedTuple):
    """Remove arms, with all that they have learnt."""

    arms: Sequence[object]

    def _slots(self, core: Core) -> list[int]:
        return sorted({slot for slot in map(core.ids.slot, self.arms) if slot >= 0})

    def reshapes(self, core: Core) -> bool:
        """Whether so few arms are left that the policy shrinks."""
        left, capacity = len(core.ids) - len(self._slots(core)), core.runtime.plan.arms
        return capacity > _LARGE and max(left, core.room) < _SPARSE * capacity

    def apply(self, core: Core) -> None:
        """Make the change."""
        slots, shrinks = self._slots(core), self.reshapes(core)
        core.ids.remove(slots)
        if shrinks:
            _resize(core, core.ids.slots, max(2 * len(core.ids), core.room), len(core.ids))
            core.ids = ArmIds(core.ids, removed=core.ids.removed)
        else:
            core.costs = padded(core.costs, len(core.costs))
            core.costs[slots] = np.inf
            core.runtime.clear(np.array(slots, np.int32))


class ChangeSettings(NamedTuple):
    """Give some of the settings that are `CHANGEABLE` new values."""

    values: Mapping[str, object]

    def reshapes(self, core: Core) -> bool:
        """It never does."""
        return False

    def apply(self, core: Core) -> None:
        """Make the change."""
        core.settings = dataclasses.replace(core.settings, **self.values)  # type: ignore[arg-type]
        start, is_ranged = core.settings.start(len(core.ids)), "reward_range" in self.values
        core.runtime = core.runtime.changed(
            lambda own: reshaping.with_settings(own, start, is_ranged)
        )


class AddColumns(NamedTuple):
    """Give the context or the arms more columns. The sample is encoded by `more`."""

    more: Encoder
    sample: np.ndarray
    are_the_arms: bool

    @classmethod
    def of(
        cls, core: Core, table: Table, kinds: Mapping[str, str], are_the_arms: bool
    ) -> "AddColumns":
        """Take the columns of a table that are new, and those ignored so far that `kinds` names."""
        sides = [core.encoder, *([core.arm_columns.encoder] if core.arm_columns else [])]
        own = sides.pop(are_the_arms)
        if taken := [name for name in kinds if find(name, own.used)]:
            raise ValueError(f"kinds names {listed(taken)}, whose kind cannot change")
        revived = [name for name in own.ignored if kinds.get(name, IGNORE) != IGNORE]
        new = {*own.unknown_in(table), *revived}
        if not (new or are_the_arms):
            advice = f". To use {listed(own.ignored)}, give its kind" * bool(own.ignored)
            raise ValueError(f"{table.source} has no column that is new to the agent{advice}")
        table = table.without([name for name in table.labels if name not in new])
        more = kind_inference.infer(table, kinds, has_rows=True)
        if unmatched := [name for name in more.used for side in sides if find(name, side.used)]:
            message = f"{listed(unmatched)} is not matched, since only an agent's first columns are"
            warnings.warn(message, stacklevel=4)
        sample = kind_inference.encoded_sample(more, table)
        return cls(
            more, np.vstack([more.one({}), sample]) if are_the_arms else sample, are_the_arms
        )

    def reshapes(self, core: Core) -> bool:
        """Whether any of them is used."""
        return self.more.dim > 1

    def encoder(self, core: Core) -> Encoder:
        """Return the encoder of its side after the change."""
        columns = core.arm_columns if self.are_the_arms else None
        return (columns.encoder if columns else core.encoder).followed_by(self.more)

    def apply(self, core: Core) -> None:
        """Make the change."""
        encoder, plan = self.encoder(core), core.runtime.plan
        if self.reshapes(core):
            if not self.are_the_arms:
                require_memory(dataclasses.replace(plan, dim=encoder.dim - 1), len(core.ids))
            widen = reshaping.with_features if self.are_the_arms else reshaping.with_columns
            given = len(self.more.group_names), self.sample[:, 1:], self.more.groups
            start = core.settings.start(len(core.ids))
            core.runtime = core.runtime.changed(lambda state: widen(state, *given, start))
        if self.are_the_arms and core.arm_columns:
            core.arm_columns = dataclasses.replace(core.arm_columns, encoder=encoder)
        else:
            core.encoder = encoder


def adding(
    core: Core, arms: object, costs: Sequence[tuple[object, float]], kinds: Mapping[str, str]
) -> list[Callable[[Core], Change]]:
    """Return the steps of `Agent.add_arms`: new columns, if there are any, and then the arms."""
    columns, table = core.arm_columns, None
    if columns is None:
        ids = plain_ids(core.ids.as_list(arms), arms)
    else:
        ids, table = arm_table.read_more(arms, columns, [n for n in kinds if kinds[n] != IGNORE])
    for arm, _ in costs:
        if ids.find(arm) < 0:
            raise ValueError(f"costs names {arm!r:.60}, which is not among the arms that are added")
    if columns is None or table is None:
        if kinds:
            raise ValueError("kinds needs an agent that was made with arm_id")
        return [lambda _: AddArms(ids, None, costs)]

    def add_columns(core: Core) -> Change:
        change = AddColumns.of(core, table, kinds, are_the_arms=True)
        for _ in dataclasses.replace(columns, encoder=change.encoder(core)).chunks(table):
            pass  # to check each cell before anything changes
        return change

    has_more = kinds or (columns.encoder.unknown_in(table) and core.settings.unknown != "ignore")
    return [
        *[add_columns] * bool(has_more),
        lambda core: AddArms(ids, core.roster.rows_of(table), costs, table),
    ]
