"""How much each arm has been tried, and how much would be its share."""

from collections.abc import Sequence
from typing import Self

import numpy as np


class Exposure:
    """Four numbers for each arm: its rows, its share, and the requests and bars since it came.

    An arm's share of all rows is in proportion to how often it was allowed. Shares are worked out
    only as rows are learnt, so that choosing alone never changes a probability.
    """

    def __init__(self, table: np.ndarray) -> None:
        self._table, self.rows_and_shares = table, table[:2]
        self._uncounted = 0  # requests, kept apart since NumPy would slow each round
        self.rows, self._shares, self._requests, self._barred = table
        self._has_bars = bool(self._barred.any())

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """Return that of arms with these rows, which have always been allowed."""
        return cls(np.array([rows, np.ones_like(rows) / max(len(rows), 1), 0 * rows, 0 * rows]))

    @property
    def table(self) -> np.ndarray:
        """All four numbers, as (4, arms)."""
        self._requests += self._uncounted
        self._uncounted = 0
        return self._table

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return type(self), (self.table.copy(),)

    def add_requests(self, count: int, allowed: np.ndarray | None) -> None:
        """Count requests, and in how many of them each arm was allowed. None is in all."""
        self._uncounted += count
        if allowed is not None and allowed.min(initial=count) < count:
            self._barred += count - allowed
            self._has_bars = True

    def add_request(self, places: np.ndarray | None) -> None:
        """Count one request, that allowed these arms."""
        self.add_requests(1, None if places is None else np.bincount(places, None, len(self.rows)))

    def add_rows(self, arms: int | slice, weights: float | np.ndarray) -> None:
        """Count rows that were learnt."""
        self.rows[arms] += weights
        if self._has_bars:
            self._share_out()

    def _share_out(self) -> None:
        allowed = 1 - self._barred / (self._requests + (self._uncounted + 1))
        np.divide(allowed, allowed.sum(), out=self._shares)

    def decay(self, factor: float) -> None:
        """Lower the weight of all rows and requests."""
        self.rows *= factor
        self.table[2:] *= factor

    def with_arms(self, kept: Sequence[int], count: int) -> Self:
        """Return that of `count` arms: these, and then new ones."""
        exposure = type(self)(np.pad(self.table[:, list(kept)], [(0, 0), (0, count - len(kept))]))
        exposure._share_out()
        return exposure
