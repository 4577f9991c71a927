"""A sample of the rows that were learnt, of fixed size, which tells if a log holds some of them.

Equal rows prove nothing, since contexts recur. But in a new log, the arm of a row is drawn afresh
with its logged probability p. So if a context was learnt c times, c(arm) of them with the row's
arm, then c(arm)/(c · p) is 1 in expectation. For a row that was itself learnt it is up to 1/p. By
Ville's inequality, a product of bets on that ratio is hardly ever large by chance.

Where there are few contexts, that test is weak. So it is also run on each context together with the
rows before it, which finds rows that come in the order in which they were learnt. Where p is
nearly 1 it is blind, so long runs of rows that recur count as well.
"""

import zlib
from array import array
from collections import Counter
from typing import Any

import numpy as np

_MOST_ENTRIES = 2**13
_STAKES = np.array([0.01, 0.1, 0.5, 0.95])
# With four stakes and two tests, a false alarm has a chance of at most 8 in this many.
_ODDS = 1e5
_FEW_MATCHES = 10

_BITS = 2**64 - 1
_MIX = 0x9E3779B97F4A7C15
# The rolling hash is shifted by this at each row, so it depends on the last 32.
_SHIFT = 2


class _HashSample:
    """The counts of each pair of a row's hash and an arm, for the hashes below a limit."""

    def __init__(self, limit: int = 2**32, counts: Any = ()) -> None:
        self.limit, self.counts = limit, Counter[int](dict(counts))

    def add(self, row_hash: int, arm: int) -> None:
        if row_hash < self.limit:
            self.counts[row_hash << 32 | arm] += 1
            if len(self.counts) > _MOST_ENTRIES:
                self._thin()

    def extend(self, hashes: np.ndarray, arms: np.ndarray) -> None:
        self.counts.update(_pairs(hashes, arms)[hashes < self.limit].tolist())
        self._thin()

    def _thin(self) -> None:
        while len(self.counts) > _MOST_ENTRIES:
            self.limit //= 2
            kept = {pair: count for pair, count in self.counts.items() if pair >> 32 < self.limit}
            self.counts = Counter(kept)

    def predicts(self, hashes: np.ndarray, arms: np.ndarray, logged: np.ndarray) -> bool:
        """Whether it knows the arms of a log better than chance allows."""
        totals = Counter[int]()
        for pair, count in self.counts.items():
            totals[pair >> 32] += count
        rows = np.flatnonzero(np.isin(hashes, np.array(list(totals), np.uint64)))
        pairs = _pairs(hashes[rows], arms[rows]).tolist()
        ratios = np.array([self.counts[pair] / totals[pair >> 32] for pair in pairs]) / logged[rows]
        wealth = (np.cumsum(np.log1p(stake * (ratios - 1))) for stake in _STAKES)
        return any(each.max(initial=0) > np.log(_ODDS) for each in wealth)

    def recurs(self, hashes: np.ndarray, arms: np.ndarray) -> bool:
        """Whether a log repeats its pairs far more often than they repeat each other."""
        pairs = _pairs(hashes, arms)[hashes < self.limit].tolist()
        repeated = sum(count for count in self.counts.values() if count > 1)
        expected = len(pairs) * (repeated + 1) / (self.counts.total() + 1)
        return sum(pair in self.counts for pair in pairs) > 3 * expected + _FEW_MATCHES

    def holds(self, hashes: np.ndarray, arms: np.ndarray) -> bool:
        """Whether it has all of a log's pairs, most of them just as often."""
        own = Counter(_pairs(hashes, arms)[hashes < self.limit].tolist())
        same = sum(count for pair, count in own.items() if count == self.counts[pair])
        return 2 * same > own.total() and own <= self.counts


def _pairs(hashes: np.ndarray, arms: np.ndarray) -> np.ndarray:
    return hashes << np.uint64(32) | arms


def row_hashes(dense: np.ndarray) -> np.ndarray:
    """Return the hash of each row."""
    return np.array([zlib.crc32(row) for row in dense], np.uint64)


def _in_sequence(rolling: int, hashes: np.ndarray, arms: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the hashes mixed with the rows before them, and the rolling hash after the last."""
    steps = np.append(np.uint64(rolling), (hashes ^ arms) * np.uint64(_MIX))
    rollings = steps.copy()
    for back in range(1, 64 // _SHIFT):
        rollings[back:] += steps[:-back] << np.uint64(back * _SHIFT)
    return (rollings[:-1] + hashes) * np.uint64(_MIX) >> np.uint64(32), int(rollings[-1])


class Fingerprints:
    """The two samples, and a rolling hash of the latest rows. Arms go by their codes."""

    def __init__(self, rolling: int = 0, alone: Any = (), in_sequence: Any = ()) -> None:
        self._rolling = rolling
        self._alone, self._in_sequence = _HashSample(*alone), _HashSample(*in_sequence)

    def __copy__(self) -> "Fingerprints":
        samples = ((each.limit, each.counts) for each in (self._alone, self._in_sequence))
        return Fingerprints(self._rolling, *samples)

    def add(self, x: array, arm: int) -> None:
        """Note one row."""
        row_hash, rolling = zlib.crc32(x), self._rolling
        self._alone.add(row_hash, arm)
        self._in_sequence.add(((rolling + row_hash) * _MIX & _BITS) >> 32, arm)
        self._rolling = ((rolling << _SHIFT) + (row_hash ^ arm) * _MIX) & _BITS

    def extend(self, hashes: np.ndarray, arms: np.ndarray) -> None:
        """Note many rows."""
        mixed, self._rolling = _in_sequence(self._rolling, hashes, arms)
        self._alone.extend(hashes, arms)
        self._in_sequence.extend(mixed, arms)

    def overlaps(self, hashes: np.ndarray, arms: np.ndarray, logged: np.ndarray) -> bool:
        """Whether a log, with these probabilities, holds rows that were learnt."""
        mixed = _in_sequence(0, hashes, arms)[0]
        return (
            self._alone.holds(hashes, arms)
            or self._alone.predicts(hashes, arms, logged)
            or self._in_sequence.predicts(mixed, arms, logged)
            or self._in_sequence.recurs(mixed, arms)
        )

    def to_array(self) -> np.ndarray:
        """Return rows of two numbers: three of headings, and then each pair with its count."""
        samples = self._alone, self._in_sequence
        rows = [(self._rolling, 0), *((each.limit, len(each.counts)) for each in samples)]
        rows += [row for each in samples for row in sorted(each.counts.items())]
        return np.array(rows, np.uint64)

    @classmethod
    def from_array(cls, stored: np.ndarray) -> "Fingerprints":
        """Undo `to_array`."""
        (rolling, _), (first_limit, first), (second_limit, second), *rows = stored.tolist()
        if first + second != len(rows) or not all(count for _, count in rows):
            raise ValueError("its sample of learnt rows does not add up")
        return cls(rolling, (first_limit, rows[:first]), (second_limit, rows[first:]))
