"""The kinds of column with one value a cell. Each puts a cell into a context, or many at once.

A column's own coordinates begin at `start`. What the sample did not list is hashed into the last
`pool` coordinates of the context, which all columns share.
"""

import abc
import dataclasses
import itertools
import math
import zlib
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from psijax._tables import Table, cells, ids
from psijax.agent.encoding import values

# Beyond this many standard deviations a number grows as its logarithm, up to a limit.
_BEND, LIMIT = 2.5, 8.0
FAR = 6.0  # the standard deviations that put a number far outside the sample


@dataclasses.dataclass
class Column(abc.ABC):
    """The fields are what a model file holds."""

    kind: ClassVar[str]

    name: str

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return 0

    @property
    def nnz(self) -> int:
        """The most coordinates that a usual cell sets."""
        return 1

    @property
    def span(self) -> slice:
        """Its own coordinates."""
        return slice(self._start, self._start + self.size)

    def set_position(self, start: int, dim: int, pool: int) -> None:
        """Take a position in the context."""
        self._start, self._last, self._pool = start, dim - 1, pool
        self._salt = zlib.crc32(self._salted_by().encode(errors="replace") + b"\0")

    def _salted_by(self) -> str:
        return self.name

    def _hashed(self, text: str) -> int:
        return self._last - zlib.crc32(text.encode(), self._salt) % self._pool

    @abc.abstractmethod
    def encode(self, x: array, value: Any) -> bool:
        """Add one cell to a context. Return whether it is unusual: new, or far out of range."""

    @abc.abstractmethod
    def parse(self, table: Table, name: str) -> np.ndarray:
        """Check a whole column, and return what `encode_column` needs for each row."""

    def parse_values(self, given: Sequence[Any]) -> np.ndarray | None:
        """Do `parse` for the cells of some dicts, unless `encode` would take them as quickly."""
        return None

    def count_unusual(self, parsed: np.ndarray) -> int:
        """Count the rows for which `encode` would return true."""
        return 0

    @abc.abstractmethod
    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row, with the same result to the bit."""


@dataclasses.dataclass
class Number(Column):
    """Its coordinates are: the standardised number, whether it is missing, and one for each knot.

    A number between two knots is shared between them, so a model can bend at each.
    """

    kind = "number"

    centre: float
    scale: float
    weight: float
    knots: list[float]
    knot_weight: float

    def __post_init__(self) -> None:
        numbers = self.centre, self.scale, self.weight, self.knot_weight, *self.knots
        rising = all(low < high for low, high in itertools.pairwise(self.knots))
        has_scale = all(map(math.isfinite, numbers)) and self.scale > 0
        if not (has_scale and rising) or len(self.knots) == 1:
            raise ValueError(f"the column {self.name!r} has no usable scale")

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return 2 + len(self.knots)

    @property
    def nnz(self) -> int:
        """The most coordinates that a cell sets."""
        return 3 if self.knots else 1

    def encode(self, x: array, value: Any) -> bool:
        """Add one cell to a context."""
        start, knots = self._start, self.knots
        if type(value) not in (float, int) or not -1e300 < value < 1e300:
            value = values.number(value)
            if value != value:
                x[start + 1] = 1.0
                return False
        z, is_far = (value - self.centre) / self.scale, False
        if not -_BEND <= z <= _BEND:
            is_far = abs(z) > FAR
            z = math.copysign(min(_BEND + math.log1p(abs(z) - _BEND) / 2, LIMIT), z)
        x[start] = z * self.weight + 0.0  # which is never −0
        if not knots:
            return is_far
        at = bisect_right(knots, value)
        if 0 < at < len(knots):
            share = (value - knots[at - 1]) / (knots[at] - knots[at - 1])
            x[start + at + 1] = (1 - share) * self.knot_weight
            x[start + at + 2] = share * self.knot_weight
        else:
            x[start + (at + 1 if at else 2)] = self.knot_weight
        return is_far

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the numbers, with NaN for a gap."""
        return cells.numbers(table, name)

    def parse_values(self, given: Sequence[Any]) -> np.ndarray | None:
        """Return them if they are gaps, or numbers that a float holds exactly."""
        if not {float, int, type(None)}.issuperset(map(type, given)):
            return None
        found = np.array(given, float)
        return None if (np.abs(found) >= 2**53).any() else found

    def count_unusual(self, parsed: np.ndarray) -> int:
        """Count the numbers that are far out."""
        low, high = (self.centre + sign * FAR * self.scale for sign in (-1, 1))
        return int(np.sum((parsed < low) | (parsed > high)))

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        start, knots, missing = self._start, np.array(self.knots), np.isnan(parsed)
        numbers = np.where(missing, self.centre, parsed)
        with np.errstate(over="ignore"):
            z = (numbers - self.centre) / self.scale
        bent = np.minimum(_BEND + np.log1p(np.maximum(np.abs(z) - _BEND, 0)) / 2, LIMIT)
        xs[:, start] = np.where(np.abs(z) <= _BEND, z, np.copysign(bent, z)) * self.weight + 0.0
        xs[:, start + 1] = missing
        if self.knots:
            rows = np.flatnonzero(~missing)
            inside = np.clip(numbers[rows], knots[0], knots[-1])
            at = np.minimum(np.searchsorted(knots, inside, "right"), len(knots) - 1)
            share = (inside - knots[at - 1]) / (knots[at] - knots[at - 1]) + 0.0
            xs[rows, start + at + 1] = (1 - share) * self.knot_weight
            xs[rows, start + at + 2] = share * self.knot_weight


@dataclasses.dataclass
class Category(Column):
    """One coordinate for a gap, and one for each value that is listed.

    Case counts only between values that the sample tells apart by it.
    """

    kind = "category"

    listed: list[str]

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return 1 + len(self.listed)

    def set_position(self, start: int, dim: int, pool: int) -> None:
        """Take a position in the context."""
        super().set_position(start, dim, pool)
        self._places = {key: start + at for at, key in enumerate(["", *self.listed])}
        self._alike = {values.folded(key): place for key, place in self._places.items()}

    def _find(self, key: str) -> int:
        if place := self._places.get(key):
            return place
        key = values.folded(key)
        return self._alike.get(key) or self._hashed(key)

    def encode(self, x: array, value: Any) -> bool:
        """Add one cell to a context."""
        known = type(value) is str and self._places.get(value)
        x[place := known or self._find(ids.cell_key(value))] += 1.0
        return not known and place >= self._start + self.size

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the coordinate of each row."""
        keys, codes = cells.distinct_keys(table, name)
        return np.array([self._find(key) for key in keys], np.int32)[codes]

    def parse_values(self, given: Sequence[Any]) -> np.ndarray | None:
        """Return the coordinate of each, if they are texts or gaps."""
        if not {str, type(None)}.issuperset(map(type, given)):
            return None
        known = self._places.get
        places = {each: known(each) or self._find(ids.cell_key(each)) for each in set(given)}
        return np.fromiter(map(places.__getitem__, given), np.int32, len(given))

    def count_unusual(self, parsed: np.ndarray) -> int:
        """Count the values that are not listed."""
        return int(np.sum(parsed >= self._start + self.size))

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        xs[np.arange(len(xs)), parsed] += 1


@dataclasses.dataclass
class Boolean(Category):
    """A category of two values, each of which has several spellings."""

    kind = "boolean"
    SPELLINGS: ClassVar[dict[str, str]] = (
        cells.TRUTHS | {"0": "0", "1": "1"} | dict.fromkeys(("", *cells.PLACEHOLDERS), "")
    )

    listed: list[str] = dataclasses.field(default_factory=lambda: ["0", "1"])

    def _find(self, key: str) -> int:
        if key.lower() not in self.SPELLINGS:
            raise ValueError(f"expected true or false, got {key!r:.60}")
        return self._places[self.SPELLINGS[key.lower()]]

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the coordinate of each row."""
        keys, codes = cells.distinct_keys(table, name)
        wrong = np.array([key.lower() not in self.SPELLINGS for key in keys])
        table.refuse(name, wrong[codes], "expected true or false, got {}")
        return super().parse(table, name)


@dataclasses.dataclass
class Text(Column):
    """The set of its words, hashed, with the same length however many there are."""

    kind = "text"

    usual: int  # the words that few texts have more than
    length: float = 8.0

    @property
    def nnz(self) -> int:
        """The most coordinates that a usual cell sets."""
        return self.usual

    def encode(self, x: Any, value: Any) -> bool:
        """Add one cell to a context."""
        places = set(map(self._hashed, values.words(value)))
        # Rounded first, so that one context and many add up alike.
        each = float(np.float32(self.length / math.sqrt(len(places) or 1)))
        for place in places:
            x[place] += each
        return False

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the texts."""
        keys, codes = cells.distinct_keys(table, name)
        return np.array(keys, object)[codes]

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        for x, text in zip(xs, parsed, strict=True):
            self.encode(x.data, text)


@dataclasses.dataclass
class Time(Column):
    """One coordinate for a gap, one for each hour, and one for each weekday."""

    kind = "time"

    day_first: bool | None  # in a date such as 1/2/2024, if the sample shows it

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return 1 + 24 + 7

    @property
    def nnz(self) -> int:
        """The most coordinates that a cell sets."""
        return 2

    def _coordinates(self, value: Any) -> tuple[int, int]:
        if (key := ids.cell_key(value)).lower() in ("", *cells.PLACEHOLDERS):
            return self._start, self._start
        day, hour = divmod(int(values.seconds(key, self.day_first) // 3600), 24)
        return self._start + 1 + hour, self._start + 25 + day % 7

    def encode(self, x: array, value: Any) -> bool:
        """Add one cell to a context."""
        for place in self._coordinates(value):
            x[place] = 1.0
        return False

    def parse(self, table: Table, name: str) -> np.ndarray:
        """Return the two coordinates of each row."""
        return np.array(cells.parse_each(table, name, self._coordinates), np.int32)

    def encode_column(self, xs: np.ndarray, parsed: np.ndarray) -> None:
        """Do `encode` for each row."""
        xs[np.arange(len(xs))[:, None], parsed] = 1
