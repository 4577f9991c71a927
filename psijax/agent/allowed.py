"""Which arms a request may choose from, and each row of a table."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from psijax._tables import Table, cells, find, ids, listed, lists
from psijax.agent.arm_ids import UNKNOWN, ArmIds
from psijax.agent.catalogue import arm_table
from psijax.agent.catalogue.pair_encoder import PairEncoder


class Offer(NamedTuple):
    """Some arms, by their places in order, or all of them.

    Candidates also have their ids and features, and a negative place if the agent does not have
    them. Features of NaN stand for those that the agent has.
    """

    places: Any = None
    features: np.ndarray | None = None
    ids: ArmIds | None = None

    @classmethod
    def of(cls, arm_ids: ArmIds, allowed: Any) -> "Offer":
        """Take what `choose` takes as `allowed`."""
        return ALL if allowed is None and arm_ids.arms else cls(arm_ids.allowed_places(allowed))

    @classmethod
    def of_candidates(cls, arm_ids: ArmIds, given: arm_table.Described) -> "Offer":
        """An arm that has only its id keeps the features that the agent has for it."""
        places, rows = np.array([arm_ids.find(arm) for arm in given.ids.arms], int), given.rows
        rows[[at for at in given.bare if places[at] >= 0]] = np.nan
        return cls(places, rows, given.ids)

    @property
    def where(self) -> slice | np.ndarray:
        """What picks these arms out of an array with all arms."""
        return slice(None) if self.places is None else self.places

    def take(self, rows: slice | np.ndarray) -> "Offer":
        """Return some of these arms."""
        return Offer(self.places[rows], None if self.features is None else self.features[rows])

    def without(self, arm_ids: ArmIds, keys: list[str]) -> "Offer":
        """Return those of these arms that do not have one of these ids."""
        places = np.arange(len(arm_ids)) if self.places is None else self.places
        gone = [self.position(arm_ids.find(key), key) for key in keys]
        kept = np.delete(np.arange(len(places)), [at for at in gone if at >= 0])
        own = None if self.ids is None else self.ids.rearranged(kept.tolist(), ArmIds(()))
        return self._replace(places=places).take(kept)._replace(ids=own)

    def position(self, place: int, key: str) -> int:
        """Return which of these arms the one with this place and id is, or a negative number."""
        if self.ids is not None:
            return self.ids.find(key)
        if self.places is None:
            return place
        at = int(self.places.searchsorted(place))
        return at if at < len(self.places) and self.places[at] == place else UNKNOWN


ALL = Offer()


@dataclasses.dataclass(frozen=True)
class AllowedArms:
    """The distinct offers, and which of them each row has.

    A row for a later place of a slate lacks the arms `above` it, which are given by their ids.
    """

    arm_ids: ArmIds
    offers: list[Offer]
    rows: np.ndarray
    above: np.ndarray | None = None

    @classmethod
    def of(cls, arm_ids: ArmIds, pairs: PairEncoder | None, allowed: Any, table: Table) -> Self:
        """Take what `choose_many` takes."""
        column = column_in(arm_ids, allowed)
        if column and (found := find(column, list(table.cells))):
            return cls.from_column(arm_ids, pairs, table, found, is_log=False)
        offer = ALL if column and not table.rows else Offer.of(arm_ids, allowed)
        return cls.in_all_rows(arm_ids, offer, table.rows)

    @classmethod
    def in_all_rows(cls, arm_ids: ArmIds, offer: Offer, rows: int) -> Self:
        """Return one offer for all."""
        return cls(arm_ids, [offer], np.zeros(rows, int))

    @classmethod
    def from_column(
        cls, arm_ids: ArmIds, pairs: PairEncoder | None, table: Table, name: str, is_log: bool
    ) -> Self:
        """Read lists of ids or of candidates. A gap allows all. A log may name unknown arms."""
        offers, distinct, unknown = [ALL], dict[tuple[int, ...], int](), dict[Any, None]()

        def read(cell: Any) -> int:
            if (rows := arm_table.candidates_in(cell)) is not None:
                offers.append(Offer.of_candidates(arm_ids, arm_table.candidates(rows, pairs)))
                return len(offers) - 1
            if (given := named_arms(arm_ids, cell)) is None and arm_ids.arms:
                return 0
            places = tuple(map(arm_ids.find if is_log else arm_ids.place, given := given or []))
            unknown.update(
                (arm, None) for arm, at in zip(given, places, strict=True) if at == UNKNOWN
            )
            if max(places, default=-1) < 0 and not (is_log and places):
                raise ValueError("no arm is allowed")
            if distinct.setdefault(places, len(offers)) == len(offers):
                offers.append(Offer(np.array(sorted({at for at in places if at >= 0}), int)))
            return distinct[places]

        rows = np.array(cells.parse_each(table, name, read), int)
        if unknown:
            message = f"the column {name!r} allows {listed(unknown)}, which the agent does not have"
            warnings.warn(message, stacklevel=2)
        return cls(arm_ids, offers, rows)

    def below(self, table: Table, name: str) -> Self:
        """Take out of each row the arms that a column lists."""
        above = np.fromiter(cells.parse_each(table, name, lists.items), object)
        return dataclasses.replace(self, above=above if any(above) else None)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        above = None if self.above is None else self.above[rows]
        return dataclasses.replace(self, rows=self.rows[rows], above=above)

    def __iter__(self) -> Iterator[Offer]:
        offers = (self.offers[at] for at in self.rows.tolist())
        if self.above is None:
            return offers
        rows = zip(offers, self.above, strict=True)
        return (offer.without(self.arm_ids, keys) if keys else offer for offer, keys in rows)

    @property
    def arms(self) -> int:
        """The number of the agent's arms."""
        return len(self.arm_ids)

    @property
    def has_candidates(self) -> bool:
        """Whether some row has."""
        return any(offer.ids is not None for offer in self.offers)

    def masks(self) -> np.ndarray:
        """Return flags of shape (rows, arms)."""
        used, rows = np.unique(self.rows, return_inverse=True)
        masks = np.zeros((len(used), self.arms), bool)
        for mask, at in zip(masks, used, strict=True):
            mask[self.offers[at].where] = True
        masks = masks[rows]
        for mask, keys in zip(masks, () if self.above is None else self.above, strict=False):
            mask[[at for at in map(self.arm_ids.find, keys) if at >= 0]] = False
        return masks

    def counts(self) -> np.ndarray:
        """Return in how many rows each arm is allowed, in any place."""
        counts = np.zeros(self.arms)
        for at, rows in zip(*np.unique(self.rows, return_counts=True), strict=True):
            counts[self.offers[at].where] += rows
        return counts


def column_in(arm_ids: ArmIds, allowed: Any) -> str | None:
    """Text is the name of a column, unless it is that of an arm."""
    return allowed if isinstance(allowed, str) and arm_ids.find(allowed) == UNKNOWN else None


def named_arms(arm_ids: ArmIds, cell: Any) -> list[Any] | None:
    """Return the ids in a cell, which may be one id that has a comma in it, or None for a gap."""
    if not ids.is_many(cell) and arm_ids.find(cell) != UNKNOWN:
        return [cell]
    if not lists.is_list(cell) and ids.cell_key(cell).lower() in ("", *cells.PLACEHOLDERS):
        return None
    return list(lists.items(cell))
