"""The kinds of column whose cells hold several values: tags and vectors."""

import dataclasses
import math
from typing import Any

import numpy as np

from psijax._tables import Table, cells, fold, lists
from psijax.agent.encoding import values
from psijax.agent.encoding.column_kinds import FAR, LIMIT, Category, Column


@dataclasses.dataclass
class Tags(Category):
    """A set of categories, in which case never counts. The empty set is a gap."""

    kind = "tags"

    usual: int  # the tags that few cells have more than

    @property
    def nnz(self) -> int:
        """The most coordinates that a usual cell sets."""
        return self.usual

    def _salted_by(self) -> str:
        return fold(self.name)

    def _coordinates(self, value: Any) -> set[int]:
        # A tag may have a comma in it, and stand alone.
        if type(value) is str and (place := self._alike.get(values.folded(value.strip()))):
            return {place}
        return set(map(self._find, lists.items(value) or [""]))

    def _are_new(self, places: set[int]) -> bool:
        return 2 * sum(place >= self._start + self.size for place in places) > len(places)

    def encode(self, x: Any, value: Any) -> bool:
        """Add one cell to a context."""
        for place in (places := self._coordinates(value)):
            x[place] += 1.0
        return self._are_new(places)

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the set of coordinates of each row."""
        return np.array(cells.parse_each(table, name, self._coordinates), object)

    def count_unusual(self, parsed: np.ndarray) -> int:
        """Count the cells whose tags are mostly new."""
        return sum(map(self._are_new, parsed))

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        rows = np.repeat(np.arange(len(xs)), [*map(len, parsed)])
        xs[rows, [place for places in parsed for place in places]] += 1


@dataclasses.dataclass
class Vector(Column):
    """Its coordinates are whether it is missing, and each number, standardised."""

    kind = "vector"

    centres: list[float]
    scales: list[float]
    weight: float

    def __post_init__(self) -> None:
        self._centres, self._scales = both = np.array([self.centres, self.scales], float)
        if not (np.isfinite(both).all() and self._scales.min() > 0 and math.isfinite(self.weight)):
            raise ValueError(f"the column {self.name!r} has no usable scale")

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return 1 + len(self.centres)

    @property
    def nnz(self) -> int:
        """The most coordinates that a cell sets."""
        return len(self.centres)

    def _standardised(self, value: Any) -> np.ndarray:
        """A gap is all NaN."""
        found, length = vector_of(value, len(self.centres)), len(self.centres)
        if not len(found):
            return np.full(length, np.nan, np.float32)
        with np.errstate(over="ignore"):
            return np.clip((found - self._centres) / self._scales, -LIMIT, LIMIT).astype(np.float32)

    def encode(self, x: Any, value: Any) -> bool:
        """Add one cell to a context."""
        parsed = self._standardised(value)[None]
        self.encode_column(np.frombuffer(x, np.float32)[None], parsed)
        return self.count_unusual(parsed) > 0

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the standardised numbers of each row."""
        return np.array(cells.parse_each(table, name, self._standardised))

    def count_unusual(self, parsed: np.ndarray) -> int:
        """Count the cells in which many numbers are far out."""
        return int(np.sum(4 * (np.abs(parsed) > FAR).sum(axis=1) > len(self.centres)))

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        xs[:, self._start] = missing = np.isnan(parsed[:, 0])
        own = xs[:, self._start + 1 : self._start + self.size]
        own[:] = np.where(missing[:, None], 0, parsed * np.float32(self.weight) + 0)


def vector_of(value: Any, length: int) -> np.ndarray:
    """Return a cell's numbers, which must be so many, or none for a gap."""
    if len(found := lists.numbers(value)) not in (0, length):
        raise ValueError(f"expected {length} numbers, got {len(found)}")
    return found
