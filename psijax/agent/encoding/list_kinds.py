"""The kinds of column whose cells hold several values: tags, vectors and tokens."""

import dataclasses
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from psijax._tables import Table, cells, fold, ids, lists
from psijax.agent.encoding import values
from psijax.agent.encoding.column_kinds import FAR, LIMIT, Boolean, Category, Column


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

    def parse_values(self, given: Sequence[Any]) -> None:
        """Leave them to `encode`, since a text may hold several tags."""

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
        with np.errstate(over="ignore"):
            self._low, self._high = (self._centres + n * self._scales for n in (-FAR, FAR))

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
        return self._scaled(found)

    def _scaled(self, found: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.clip((found - self._centres) / self._scales, -LIMIT, LIMIT).astype(np.float32)

    def encode(self, x: Any, value: Any) -> bool:
        """Add one cell to a context."""
        found = vector_of(value, len(self.centres))
        if len(found) and not np.count_nonzero((found < self._low) | (found > self._high)):
            own = ((found - self._centres) / self._scales).astype(np.float32)
            np.frombuffer(x, np.float32)[self.span][1:] += own * np.float32(self.weight)
            return False
        parsed = self._standardised(value)[None]
        self.encode_column(np.frombuffer(x, np.float32)[None], parsed)
        return self.count_unusual(parsed) > 0

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the standardised numbers of each row."""
        plain = lists.plain_vectors(table.cells[name])
        if plain is not None and plain.shape[1] == len(self.centres):
            return self._scaled(plain)
        return np.array(cells.parse_each(table, name, self._standardised))

    def parse_values(self, given: Sequence[Any]) -> np.ndarray | None:
        """Return the standardised numbers, if each is a whole array of finite floats."""
        usual = self._centres.shape, self._centres.dtype
        if any(type(each) is not np.ndarray or (each.shape, each.dtype) != usual for each in given):
            return None
        return self._scaled(found) if np.isfinite(found := np.array(given)).all() else None

    def count_unusual(self, parsed: np.ndarray) -> int:
        """Count the cells in which many numbers are far out."""
        return int(np.sum(4 * (np.abs(parsed) > FAR).sum(axis=1) > len(self.centres)))

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        xs[:, self._start] = missing = np.isnan(parsed[:, 0])
        own = xs[:, self._start + 1 : self._start + self.size]
        own[:] = np.where(missing[:, None], 0, parsed * np.float32(self.weight) + 0)


@dataclasses.dataclass
class Tokens(Column):
    """The hashes of a cell's first words or values, by which it is matched with another cell.

    It reads the cells of another column, of the same name and of the kind `source`.
    """

    kind = "tokens"

    source: str
    by_words: bool
    slots: int

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return self.slots

    @property
    def nnz(self) -> int:
        """They are not features."""
        return 0

    def _hashes(self, value: Any) -> list[int]:
        keys = lists.items(value) if self.source == Tags.kind else [ids.cell_key(value)]
        keys = [values.folded(key) for key in keys if key.lower() not in cells.PLACEHOLDERS]
        if self.source == Boolean.kind:
            keys = [cells.TRUTHS.get(key, key) for key in keys]
        keys = [word for key in keys for word in values.words(key)] if self.by_words else keys
        # Each is exact in float32, and none is 0.
        found = [zlib.crc32(key.encode()) % (2**24 - 1) + 1 for key in dict.fromkeys(keys) if key]
        return sorted(found[: self.slots]) + [0] * (self.slots - len(found))

    def encode(self, x: Any, value: Any) -> bool:
        """Add one cell to a context."""
        np.frombuffer(x, np.float32)[self.span] = self._hashes(value)
        return False

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the hashes of each row."""
        return np.array(cells.parse_each(table, name, self._hashes), np.float32)

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        xs[:, self.span] = parsed


def vector_of(value: Any, length: int) -> np.ndarray:
    """Return a cell's numbers, which must be so many, or none for a gap."""
    if len(found := lists.numbers(value)) not in (0, length):
        raise ValueError(f"expected {length} numbers, got {len(found)}")
    return found
