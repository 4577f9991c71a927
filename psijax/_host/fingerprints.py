"""A sample of the rows that were learnt, of fixed size, which tells if a log holds some of them.

Equal rows prove nothing, since contexts recur. But in a new log, the arm of a row is drawn afresh
with its logged probability p. So if a context was learnt c times, c(arm) of them with the row's
arm, then c(arm)/(c · p) is 1 in expectation. For a row that was itself learnt it is up to 1/p. By
Ville's inequality, a product of bets on that ratio is hardly ever large by chance.

Where there are few contexts, that test is weak. So it is also run on each context together with the
rows before it, which finds rows that come in the order in which they were learnt. Where p is
nearly 1 it is blind, so long runs of rows that recur count as well.

Contexts and rewards are rounded before they are hashed, since logs are often saved rounded. Only
an agent's first columns count, so that a row keeps its hash when others are added.
"""

import math
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_MOST_ENTRIES = 2**13
_STAKES = np.array([0.01, 0.1, 0.5, 0.95])
# With four stakes and two tests, a false alarm has a chance of at most 8 in this many.
_ODDS = 1e5
_FEW_MATCHES = 10
_MOST_LOGS, _MOST_LAST_ROWS = 1024, 64
_WAITING_ROWS = 64

_MIX = 0x9E3779B97F4A7C15
# The rolling hash is shifted by this at each row, so it depends on the last 32.
_SHIFT = 2


class _HashSample:
    """The counts of each pair of a row's hash and an arm, for the hashes below a limit."""

    def __init__(
        self, limit: int = 2**32, counts: Iterable[tuple[int, int]] | Mapping[int, int] = ()
    ) -> None:
        self.limit, self.counts = limit, Counter[int](dict(counts))

    def extend(self, hashes: np.ndarray, arms: np.ndarray) -> None:
        self.counts.update(_pairs(hashes, arms)[hashes < self.limit].tolist())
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
        """Whether it has a log's pairs far more often than either side repeats its own."""
        own = Counter(_pairs(hashes, arms)[hashes < self.limit].tolist())
        chance = max(map(_share_repeated, (own, self.counts)))
        return len(own.keys() & self.counts.keys()) > 3 * chance * len(own) + _FEW_MATCHES

    def holds(self, hashes: np.ndarray, arms: np.ndarray) -> bool:
        """Whether it has all of a log's pairs, most of them just as often."""
        own = Counter(_pairs(hashes, arms)[hashes < self.limit].tolist())
        same = sum(count for pair, count in own.items() if count == self.counts[pair])
        return 2 * same > own.total() and own <= self.counts


def _pairs(hashes: np.ndarray, arms: np.ndarray) -> np.ndarray:
    return hashes << np.uint64(32) | arms


def _predicts_itself(hashes: np.ndarray, arms: np.ndarray, logged: np.ndarray) -> bool:
    """Whether the contexts give away the arms, as with a leak. The bets then prove nothing."""
    first, half = _HashSample(), len(arms) // 2
    first.extend(hashes[:half], arms[:half])
    return first.predicts(hashes[half:], arms[half:], logged[half:])


def _share_repeated(counts: Counter[int]) -> float:
    return (sum(count for count in counts.values() if count > 1) + 1) / (counts.total() + 1)


def _context_hashes(dense: np.ndarray, nnz: int, exact: bool = False) -> list[int]:
    """Round to 1/32 if a context has 4 non-zeros, and for more of them at most to ½.

    Longer contexts are told apart with fewer digits, and have more that a rounding could tip over.
    """
    added = 0 if exact else 1.5 * 2.0 ** (16 + min(round(math.log2(nnz)), 6))
    return [zlib.crc32(row.data) for row in dense + np.float32(added)]


def _reward_marks(rewards: ArrayLike) -> np.ndarray:
    """Return each one's exponent and first few bits."""
    fractions, exponents = np.frexp(rewards)
    return ((np.rint(16 * fractions).astype(int) + 64 * exponents) % 2**32).astype(np.uint64)


class HashedRows(NamedTuple):
    """The hashes of contexts, the codes of arms, and the marks of rewards."""

    contexts: np.ndarray
    arms: np.ndarray
    rewards: np.ndarray

    @classmethod
    def of(
        cls,
        chunks: Iterable[np.ndarray],
        nnz: int,
        arms: np.ndarray,
        rewards: np.ndarray,
        exact: bool,
    ) -> "HashedRows":
        """Hash a log. Before format version 3, contexts were hashed `exact`."""
        contexts = [each for dense in chunks for each in _context_hashes(dense, nnz, exact)]
        return cls(np.array(contexts, np.uint64), arms, _reward_marks(rewards))

    @property
    def changes(self) -> np.ndarray:
        """Which rows follow a change of the reward. Other runs can recur by mere habit."""
        return np.append([False, False], self.rewards[1:] != self.rewards[:-1])[: len(self.arms)]

    def digests(self, lengths: Iterable[int]) -> set[tuple[int, int]]:
        """Return each length with a checksum of so many rows from the start.

        If many rows differ, the length 0 has one of all rows in any order.
        """
        rows, found, start, crc = np.column_stack(self).astype("<u4"), set(), 0, 0
        for length in sorted(each for each in set(lengths) if 0 < each <= len(rows)):
            crc, start = zlib.crc32(rows[start:length].data, crc), length
            found.add((length, crc))
        distinct = np.unique(self.contexts * np.uint64(_MIX) + self.arms * (self.rewards + 1))
        found |= {(0, zlib.crc32(distinct.astype("<u8").data))} if len(distinct) > 100 else set()
        return found


def _in_sequence(rolling: int, hashes: np.ndarray, arms: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the hashes mixed with the rows before them, and the rolling hash after the last."""
    rollings, back = np.append(np.uint64(rolling), (hashes ^ arms) * np.uint64(_MIX)), 1
    while back * _SHIFT < 64:  # each turn doubles the rows that a hash takes in
        rollings[back:] += rollings[:-back] << np.uint64(back * _SHIFT)
        back *= 2
    return (rollings[:-1] + hashes) * np.uint64(_MIX) >> np.uint64(32), int(rollings[-1])


class Fingerprints:
    """The two samples, a rolling hash of the latest rows, and the digests of the latest logs.

    With `has_exact`, some rows come from a file of an earlier format version. `trackers` has the
    number of the last decision that was learnt from each tracker, by its random name. A tracker's
    log has neither of those, so `last_rows` has the id and the time with which each such log ended.
    """

    def __init__(
        self,
        nnz: int,
        rolling: int = 0,
        alone: Any = (),
        in_sequence: Any = (),
        logs: Iterable[Any] = (),
        has_exact: bool = False,
    ) -> None:
        self._nnz, self._rolling, self.has_exact = nnz, rolling, has_exact
        self._waiting: list[tuple[np.ndarray, int, float]] = []
        self._alone, self._in_sequence = _HashSample(*alone), _HashSample(*in_sequence)
        self.logs = deque(((int(length), int(crc)) for length, crc in logs), _MOST_LOGS)
        self.trackers: dict[str, int] = {}
        self.last_rows = deque[tuple[str, float]](maxlen=_MOST_LAST_ROWS)

    def __copy__(self) -> "Fingerprints":
        self._flush()
        alone, in_sequence = ((one.limit, one.counts) for one in (self._alone, self._in_sequence))
        twin = Fingerprints(self._nnz, self._rolling, alone, in_sequence, self.logs, self.has_exact)
        twin.trackers, twin.last_rows = dict(self.trackers), self.last_rows.copy()
        return twin

    def add(self, x: np.ndarray, arm: int, reward: float) -> None:
        """Note one row. Rows are hashed a few at a time, which is far faster."""
        self._waiting.append((x, arm, reward))
        if len(self._waiting) >= _WAITING_ROWS:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            (xs, arms, rewards), self._waiting = zip(*self._waiting, strict=True), []
            dense = np.frombuffer(b"".join(xs), np.float32).reshape(len(xs), -1)
            self.add_many(dense, arms, rewards)

    def add_many(self, xs: np.ndarray, arms: ArrayLike, rewards: ArrayLike) -> None:
        """Do `add` for each row."""
        self._flush()
        contexts = np.array(_context_hashes(xs, self._nnz), np.uint64)
        self._note(HashedRows(contexts, np.array(arms, np.uint64), _reward_marks(rewards)))

    def _note(self, rows: HashedRows) -> None:
        mixed, self._rolling = _in_sequence(self._rolling, rows.contexts, rows.arms ^ rows.rewards)
        self._alone.extend(rows.contexts, rows.arms)
        self._in_sequence.extend(mixed, rows.arms)

    def extend(self, rows: HashedRows) -> None:
        """Note a log."""
        self._flush()
        self._note(rows)
        # Two logs can be equal by chance, unless they have many rows that differ from the next.
        if np.diff(rows.contexts ^ rows.arms ^ rows.rewards).astype(bool).sum() >= _FEW_MATCHES:
            self.logs.extend(rows.digests([len(rows.arms)]))

    def overlaps(self, rows: HashedRows, logged: np.ndarray | None, exact: bool = False) -> bool:
        """Whether a log, with these probabilities if it has any, holds rows that were learnt."""
        self._flush()
        hashes, arms, changes = rows.contexts, rows.arms, rows.changes
        mixed = _in_sequence(0, hashes, arms if exact else arms ^ rows.rewards)[0]
        if not rows.digests(length for length, _ in self.logs).isdisjoint(self.logs):
            return True
        if self._in_sequence.recurs(mixed[changes], arms[changes]):
            return True
        if logged is None:
            return False
        samples = (self._alone, hashes), (self._in_sequence, mixed)
        return self._alone.holds(hashes, arms) or (
            any(sample.predicts(own, arms, logged) for sample, own in samples)
            and not _predicts_itself(hashes, arms, logged)
        )

    def to_array(self) -> np.ndarray:
        """Return rows of two numbers: three of headings, and then each pair with its count."""
        self._flush()
        samples = self._alone, self._in_sequence
        rows = [(self._rolling, 0), *((each.limit, len(each.counts)) for each in samples)]
        parts = [np.array(rows, np.uint64)]
        for counts in (each.counts for each in samples):
            own = np.column_stack([np.fromiter(c, np.uint64) for c in (counts, counts.values())])
            parts.append(own[own[:, 0].argsort()])
        return np.concatenate(parts)

    @classmethod
    def from_array(
        cls, stored: np.ndarray, nnz: int, logs: Iterable[Any], has_exact: bool
    ) -> "Fingerprints":
        """Undo `to_array`."""
        (rolling, _), (first_limit, first), (second_limit, second), *rows = stored.tolist()
        if first + second != len(rows) or not all(count for _, count in rows):
            raise ValueError("its sample of learnt rows does not add up")
        samples = (first_limit, rows[:first]), (second_limit, rows[first:])
        return cls(nnz, rolling, *samples, logs, has_exact)
