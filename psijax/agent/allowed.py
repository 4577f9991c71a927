"""Which arms are allowed in each row of a table."""

import dataclasses
import warnings
from typing import Any, Self

import numpy as np

from psijax._tables import Table, cells, find, ids, listed, lists
from psijax.agent.arm_ids import UNKNOWN, ArmIds


@dataclasses.dataclass(frozen=True)
class AllowedArms:
    """The distinct sets of allowed arms, as their places, and which of them each row has."""

    arms: int
    sets: list[np.ndarray]
    rows: np.ndarray

    @classmethod
    def of(cls, arm_ids: ArmIds, allowed: Any, table: Table) -> Self:
        """Take what `choose_many` takes."""
        column = column_in(arm_ids, allowed)
        if column and (found := find(column, list(table.cells))):
            return cls.from_column(arm_ids, table, found, is_log=False)
        return cls.in_all_rows(arm_ids, None if column and not table.rows else allowed, table.rows)

    @classmethod
    def in_all_rows(cls, arm_ids: ArmIds, allowed: Any, rows: int) -> Self:
        """Take what `choose` takes."""
        return cls(len(arm_ids), [np.flatnonzero(arm_ids.mask(allowed))], np.zeros(rows, int))

    @classmethod
    def from_column(cls, arm_ids: ArmIds, table: Table, name: str, is_log: bool) -> Self:
        """Read lists of ids. A gap allows all arms. A log may name arms that the agent lacks."""
        distinct, unknown = dict[tuple[int, ...], int](), dict[Any, None]()

        def read(cell: Any) -> int:
            given = named_arms(arm_ids, cell)
            places = tuple(map(arm_ids.find if is_log else arm_ids.place, given))
            unknown.update((arm, None) for arm in given if arm_ids.find(arm) == UNKNOWN)
            if max(places, default=-1) < 0 and not (is_log and places):
                raise ValueError("no arm is allowed")
            return distinct.setdefault(places, len(distinct))

        rows = np.array(cells.parse_each(table, name, read), int)
        if unknown:
            message = f"the column {name!r} allows {listed(unknown)}, which the agent does not have"
            warnings.warn(message, stacklevel=2)
        sets = [np.array([at for at in places if at >= 0], int) for places in distinct]
        return cls(len(arm_ids), sets, rows)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return dataclasses.replace(self, rows=self.rows[rows])

    def masks(self) -> np.ndarray:
        """Return flags of shape (rows, arms)."""
        used, rows = np.unique(self.rows, return_inverse=True)
        masks = np.zeros((len(used), self.arms), bool)
        for mask, at in zip(masks, used, strict=True):
            mask[self.sets[at]] = True
        return masks[rows]

    def counts(self) -> np.ndarray:
        """Return in how many rows each arm is allowed."""
        counts = np.zeros(self.arms)
        for at, rows in zip(*np.unique(self.rows, return_counts=True), strict=True):
            counts[self.sets[at]] += rows
        return counts

    def bars(self, places: np.ndarray) -> np.ndarray:
        """Return in which rows the arm at that row's place is not allowed."""
        pairs = np.concatenate([at * self.arms + own for at, own in enumerate(self.sets)])
        return (places >= 0) & ~np.isin(self.rows * self.arms + places, pairs)


def column_in(arm_ids: ArmIds, allowed: Any) -> str | None:
    """Text is the name of a column, unless it is that of an arm."""
    return allowed if isinstance(allowed, str) and arm_ids.find(allowed) == UNKNOWN else None


def named_arms(arm_ids: ArmIds, cell: Any) -> list[Any]:
    """Return the ids in a cell, which may be one id that has a comma in it."""
    if not ids.is_many(cell) and arm_ids.find(cell) != UNKNOWN:
        return [cell]
    if not lists.is_list(cell) and ids.cell_key(cell).lower() in ("", *cells.PLACEHOLDERS):
        return list(arm_ids.arms)
    return list(lists.items(cell))
