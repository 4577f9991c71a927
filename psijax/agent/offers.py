"""Which arms a request may choose from and what they cost, also for each row of a table."""

import base64
import dataclasses
import functools
import json
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from psijax._inputs.padding import padded
from psijax._runtime.programs import Arms
from psijax._runtime.runtime import Runtime
from psijax._tables import Table, cells, find, ids, listed, lists, shown
from psijax.agent.arm_ids import UNKNOWN, ArmId, ArmIds
from psijax.agent.catalogue import arm_table
from psijax.agent.catalogue.arm_columns import ArmColumns
from psijax.agent.catalogue.arm_table import Described
from psijax.agent.outcomes import COST

Costs = Mapping[ArmId, float]


class Offer(NamedTuple):
    """The arms of a request. Its arrays have an entry for each *position*, and never change."""

    ids: ArmIds  # the agent's, or those of the request's candidates
    members: np.ndarray  # the slots in `ids`, in rising order
    arms: Arms
    costs: np.ndarray  # infinite where no arm may be chosen

    def position(self, arm: object) -> int:
        """Return that of an id, or −1."""
        at = int(self.members.searchsorted(np.int32(slot := self.ids.find(arm))))
        return at if at < len(self.members) and self.members[at] == slot else -1

    def arm(self, position: int) -> ArmId:
        """Undo `position`."""
        return self.ids[self.members[position]]

    def priced(self, costs: Iterable[tuple[object, float]]) -> "Offer":
        """Return it with other costs for those of these ids that it has."""
        changed = padded(self.costs, len(self.costs))
        for arm, cost in costs:
            if (at := self.position(arm)) >= 0 and changed[at] < np.inf:
                changed[at] = cost
        return self._replace(costs=changed)

    def without(self, arms: Iterable[object]) -> "Offer":
        """Bar these ids."""
        return self.priced((arm, np.inf) for arm in arms)

    def in_order(self) -> np.ndarray:
        """Return the positions that may be chosen, in the order in which their arms came."""
        positions = np.flatnonzero(self.costs < np.inf)
        return positions[np.argsort(self.ids.ranks[self.members[positions]], kind="stable")]


class Limits(NamedTuple):
    """What a request says of its arms, as the user gave it."""

    allowed: object = None
    candidates: object = None
    exclude: object = None
    costs: Costs | None = None


@dataclasses.dataclass(frozen=True)
class Roster:
    """An agent's arms, from which offers are made. It holds until those change."""

    ids: ArmIds
    costs: np.ndarray  # of each slot of the policy
    columns: ArmColumns | None
    runtime: Runtime
    ignores_unknown: bool

    @functools.cached_property
    def everyone(self) -> Offer:
        """All arms. Their positions are their slots."""
        return Offer(self.ids, self.runtime.everyone.slots, self.runtime.everyone, self.costs)

    def of_slots(self, slots: np.ndarray) -> Offer:
        """Offer some of the agent's arms."""
        return Offer(
            self.ids, slots, Arms.held(slots, self.runtime.plan.row_dim), self.costs[slots]
        )

    def of_described(self, given: Described) -> Offer:
        """Offer candidates. One that has only its id keeps the features that the agent has."""
        slots = np.array([self.ids.find(arm) for arm in given.ids], np.int32)
        arms = Arms(slots, ~given.is_bare | (slots < 0), self.runtime.rows_of(given.features))
        costs = np.where(slots < 0, np.float32(0), self.costs[np.maximum(slots, 0)])
        return Offer(given.ids, given.ids.slots, arms, costs)

    def rows_of(self, table: Table) -> np.ndarray:
        """Check a table of arms' features, and return their rows of the catalogue."""
        assert self.columns
        rows = np.empty((table.rows, self.runtime.plan.row_dim), np.float32)
        for own, features in self.columns.chunks(table):
            rows[own] = self.runtime.rows_of(features)
        return rows

    @functools.cached_property
    def _encoding(self) -> str:
        """A checksum of all that turns features into rows of the catalogue."""
        assert self.columns
        own, catalogue = self.columns.encoder.describe(), self.runtime.catalogue()
        crc = zlib.crc32(json.dumps([own["columns"], own["pool"], own["earlier"]]).encode())
        for array in jax.tree.leaves((catalogue.columns, catalogue.rarities)):
            crc = zlib.crc32(np.asarray(array).tobytes(), crc)
        return f"encoded:{crc:08x}:"

    def spelt(self, row: np.ndarray) -> str:
        """Return a row of the catalogue as text, which any agent that encodes alike can read."""
        return self._encoding + base64.b64encode(row.astype("<f4").tobytes()).decode()

    def row_from(self, features: str | Mapping[str, object]) -> np.ndarray | None:
        """Take what is `spelt`, or a dict of features. Return None if it cannot encode them."""
        assert self.columns
        if not isinstance(features, str):
            try:
                encoded = self.columns.encoder.ignoring_unknown(True).one(features)
            except ValueError:
                return None
            return self.runtime.rows_of(encoded[None])[0]
        if not features.startswith(self._encoding):
            return None
        row = np.frombuffer(base64.b64decode(features.removeprefix(self._encoding)), "<f4")
        if len(row) != self.runtime.plan.row_dim or not np.isfinite(row).all():
            raise ValueError("the encoded features are damaged")
        return row.astype(np.float32)

    def offer(self, limits: Limits) -> Offer:
        """Resolve a request, which must leave an arm to choose."""
        offer, (allowed, candidates, exclude, costs) = self.everyone, limits
        if candidates is not None and allowed is not None:
            raise ValueError("give either allowed or candidates, and not both")
        if candidates is not None:
            offer = self.of_described(arm_table.candidates(candidates, self.columns))
        elif not self.ids:
            raise ValueError("the agent has no arms")
        elif allowed is not None:
            offer = self.of_slots(self.ids.allowed_slots(allowed))
        if exclude is not None or costs is not None:
            offer = self.narrowed(offer, exclude, costs)
        if offer is not self.everyone and offer.costs.min(initial=np.inf) == np.inf:
            raise ValueError("no arm is allowed" + ": all are excluded" * (exclude is not None))
        return offer

    def narrowed(self, offer: Offer, exclude: object, costs: Costs | None) -> Offer:
        """Apply a request's `exclude` and `costs`."""
        changes = [] if costs is None else checked_costs(costs)
        named = {"costs": [arm for arm, _ in changes]}
        named["exclude"] = [] if exclude is None else offer.ids.as_list(exclude)
        for name, arms in named.items():
            # An id may be that of a candidate of another request.
            is_lenient = self.ignores_unknown or offer.ids is not self.ids
            for arm in arms:
                if ids.is_many(arm) or not (is_lenient or self.ids.find(arm) != UNKNOWN):
                    raise ValueError(f"{name}: {self.ids.unknown(shown(arm))}")
        return offer.priced([*changes, *((arm, np.inf) for arm in named["exclude"])])

    def column_in(self, given: object) -> str | None:
        """Text is the name of a column, unless it is that of an arm."""
        return given if isinstance(given, str) and self.ids.find(given) == UNKNOWN else None

    def named_in(self, cell: object) -> list[object] | None:
        """Return the ids in a cell, which may be one id with a comma in it, or None for a gap."""
        if not ids.is_many(cell) and self.ids.find(cell) != UNKNOWN:
            return [cell]
        if not lists.is_list(cell) and ids.cell_key(cell).lower() in ("", *cells.PLACEHOLDERS):
            return None
        return list(lists.items(cell))


def checked_costs(costs: object) -> list[tuple[object, float]]:
    """Return each id with its cost."""
    if not hasattr(costs, "items"):
        raise ValueError(f"costs must be a dict from arms to their costs, got {shown(costs)}")
    named = (
        (arm, COST._replace(name=f"the cost of {shown(arm)}"), cost) for arm, cost in costs.items()
    )
    return [(arm, quantity.one(cost)) for arm, quantity, cost in named]


@dataclasses.dataclass(frozen=True)
class RowOffers:
    """The distinct offers, which of them each row has, and the ids that each row bars."""

    offers: list[Offer]
    rows: np.ndarray
    barred: np.ndarray | None = None

    @classmethod
    def of(cls, roster: Roster, table: Table, limits: Limits) -> Self:
        """Take what `choose_many` takes, where `allowed` and `exclude` may name columns."""
        if not table.rows:
            return cls([], np.zeros(0, int))
        allowed, barred = (
            find(name, list(table.cells)) if (name := roster.column_in(given)) else None
            for given in (limits.allowed, limits.exclude)
        )
        limits = limits._replace(exclude=None) if barred else limits
        if not allowed:
            found = cls.in_all_rows(roster.offer(limits), table.rows)
        else:
            found = cls.from_column(roster, table, allowed, is_log=False)
            if limits.exclude is not None or limits.costs is not None:
                offers = [
                    roster.narrowed(each, limits.exclude, limits.costs) for each in found.offers
                ]
                found = dataclasses.replace(found, offers=offers)
        found = found.without(roster, table, barred, is_log=False) if barred else found
        if column := barred or (None if limits.exclude is None else allowed):
            is_empty = np.array([offer.costs.min() == np.inf for offer in found])
            table.refuse(column, is_empty, "no arm is allowed: all are excluded")
        return found

    @classmethod
    def in_all_rows(cls, offer: Offer, rows: int) -> Self:
        """Return one offer for all."""
        return cls([offer], np.zeros(rows, int))

    @classmethod
    def from_column(cls, roster: Roster, table: Table, name: str, is_log: bool) -> Self:
        """Read lists of ids or of candidates. A gap allows all. A log may name unknown arms."""
        offers, distinct = [roster.everyone], dict[tuple[int, ...], int]()
        unknown = dict[object, None]()

        def read(cell: object) -> int:
            if (rows := arm_table.candidates_in(cell)) is not None:
                offers.append(roster.of_described(arm_table.candidates(rows, roster.columns)))
                return len(offers) - 1
            if (given := roster.named_in(cell)) is None and roster.ids:
                return 0
            slots = tuple(map(roster.ids.find if is_log else roster.ids.slot, given := given or []))
            unknown.update(
                (arm, None) for arm, at in zip(given, slots, strict=True) if at == UNKNOWN
            )
            if max(slots, default=-1) < 0 and not (is_log and slots):
                raise ValueError("no arm is allowed")
            if distinct.setdefault(slots, len(offers)) == len(offers):
                offers.append(
                    roster.of_slots(np.array(sorted({at for at in slots if at >= 0}), "i4"))
                )
            return distinct[slots]

        rows = np.array(cells.parse_each(table, name, read), int)
        if unknown:
            message = f"the column {name!r} allows {listed(unknown)}, which the agent does not have"
            warnings.warn(message, stacklevel=2)
        return cls(offers, rows)

    def without(self, roster: Roster, table: Table, name: str, is_log: bool) -> Self:
        """Bar in each row the arms that a column lists."""

        def read(cell: object) -> list[object]:
            arms = roster.named_in(cell) or []
            if not (is_log or roster.ignores_unknown or self.has_candidates(roster)):
                list(map(roster.ids.slot, arms))
            return arms

        barred = np.fromiter(cells.parse_each(table, name, read), object)
        barred = barred if self.barred is None else barred + self.barred
        return dataclasses.replace(self, barred=barred if any(barred) else None)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        barred = None if self.barred is None else self.barred[rows]
        return dataclasses.replace(self, rows=self.rows[rows], barred=barred)

    def __iter__(self) -> Iterator[Offer]:
        offers = (self.offers[at] for at in self.rows.tolist())
        if self.barred is None:
            return offers
        rows = zip(offers, self.barred, strict=True)
        return (offer.without(arms) if arms else offer for offer, arms in rows)

    def has_candidates(self, roster: Roster) -> bool:
        """Whether some row has."""
        return any(offer.ids is not roster.ids for offer in self.offers)
