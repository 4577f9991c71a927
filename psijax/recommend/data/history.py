"""All the rows seen so far, with users and items numbered."""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from psijax._tables import ids as id_matching
from psijax.datasets import Log
from psijax.recommend.data.feedback import Examples, Feedback, Pairs, examples, grouped
from psijax.recommend.data.rates import Rates

_SMALLEST_WEIGHT = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Rows in order of arrival, of which an item may have none. A positive one is above 0."""

    user_ids: pl.Series
    item_ids: pl.Series
    users: np.ndarray
    items: np.ndarray
    rewards: np.ndarray
    feedback: Feedback = Feedback.ROWS

    @classmethod
    def of(cls, log: Log) -> "History":
        """Number the users and items of a log."""
        ids, indices = pl.Series([], dtype=pl.String), np.zeros(0, np.int32)
        return cls(ids, ids, indices, indices, np.zeros(0, np.float32)).extend(log)

    def extend(self, log: Log) -> "History":
        """Append a log. Known users and items keep their numbers."""
        user_ids, users = _number(self.user_ids, log.frame["user"])
        item_ids, items = _number(self.item_ids, log.frame["item"])
        rewards = log.frame["reward"].to_numpy() if "reward" in log.frame else np.ones(len(log))
        rows = np.append(self.users, users), np.append(self.items, items)
        rewards = np.append(self.rewards, rewards.astype(np.float32))
        return History(user_ids, item_ids, *rows, rewards, self.feedback)

    def taken_as(self, feedback: Feedback) -> "History":
        """Return the same rows with another meaning."""
        return self if feedback is self.feedback else dataclasses.replace(self, feedback=feedback)

    def take(self, rows: np.ndarray | slice) -> "History":
        """Return these rows, with all the ids."""
        parts = self.users[rows], self.items[rows], self.rewards[rows]
        return History(self.user_ids, self.item_ids, *parts, self.feedback)

    def renumbered(self, spared: np.ndarray) -> "History":
        """Drop the ids that have no rows, except `spared` items. Number items as they appear."""
        users = np.unique(self.users)
        listed = np.append(self.items, spared)
        items = listed[np.sort(np.unique(listed, return_index=True)[1])]
        numbers = np.zeros(self.shape[1], np.int32)
        numbers[items] = np.arange(len(items))
        ids = self.user_ids.gather(users), self.item_ids.gather(items)
        rows = np.searchsorted(users, self.users).astype(np.int32), numbers[self.items]
        return History(*ids, *rows, self.rewards, self.feedback)

    def merged(self, count_once: bool = False) -> tuple["History", np.ndarray]:
        """Make one id of spellings such as 151 and 151.0. Also return which items are left.

        With `count_once`, an older file's rows come to count once for each user and item.
        """
        is_old = count_once and self.feedback is Feedback.ROWS
        kept_users, users = _first_spellings(self.user_ids)
        kept_items, items = _first_spellings(self.item_ids)
        ids = self.user_ids.filter(kept_users), self.item_ids.filter(kept_items)
        rows = users[self.users], items[self.items], self.rewards
        return History(*ids, *rows, Feedback.LIKES if is_old else self.feedback), kept_items

    def prefix(self, rows: int) -> "History":
        """Return the history as it was after this many rows."""
        users, items = self.users[:rows], self.items[:rows]
        user_ids = self.user_ids[: int(users.max(initial=-1)) + 1]
        item_ids = self.item_ids[: int(items.max(initial=-1)) + 1]
        return History(user_ids, item_ids, users, items, self.rewards[:rows], self.feedback)

    def __len__(self) -> int:
        return len(self.users)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of users and of items."""
        return len(self.user_ids), len(self.item_ids)

    @cached_property
    def user_index(self) -> id_matching.IdIndex:
        """Finds users' numbers."""
        return id_matching.IdIndex(self.user_ids)

    @cached_property
    def item_index(self) -> id_matching.IdIndex:
        """Finds items' numbers."""
        return id_matching.IdIndex(self.item_ids)

    @cached_property
    def _pairs(self) -> Pairs | None:
        return None if self.feedback is Feedback.ROWS else grouped(self.users, self.items)

    @cached_property
    def examples(self) -> Examples:
        """What the rows come to, given their meaning."""
        return examples(self.feedback, self.users, self.items, self.rewards, self._pairs)

    @cached_property
    def item_counts(self) -> np.ndarray:
        """The number of examples of each item."""
        return np.bincount(self.examples.items, minlength=self.shape[1])

    @cached_property
    def signal(self) -> sparse.csr_array:
        """A: the value of each pair. For impressions, how far it is above the item's rate."""
        if self.feedback is Feedback.ROWS:
            return self.liked
        users, items, _, _, values = self.examples
        if self.feedback is Feedback.IMPRESSIONS:
            values = (values - self.rates(math.inf).items[items]).astype(np.float32)
        return sparse.csr_array((values, (users, items)), self.shape)

    @cached_property
    def ratings(self) -> sparse.csr_array:
        """The latest reward of each pair seen, stored even if it is 0."""
        pairs = self.users.astype(np.int64) * self.shape[1] + self.items
        latest = len(self) - 1 - np.unique(pairs[::-1], return_index=True)[1]
        starts = np.searchsorted(self.users[latest], np.arange(self.shape[0] + 1))
        return sparse.csr_array((self.rewards[latest], self.items[latest], starts), self.shape)

    @cached_property
    def liked(self) -> sparse.csr_array:
        """1 for each pair that has a positive row."""
        positive = self.rewards > 0
        pairs = self.users[positive], self.items[positive]
        matrix = sparse.csr_array((np.ones(positive.sum(), np.float32), pairs), self.shape)
        matrix.data[:] = 1
        return matrix

    def weighted(self, half_life: float) -> sparse.csr_array:
        """Return `liked`, with the recency of each pair's latest positive row in place of 1."""
        if self._weighted.get("half_life") != half_life:
            rows = np.flatnonzero(self.rewards > 0)[::-1]
            pairs = self.users[rows].astype(np.int64) * self.shape[1] + self.items[rows]
            rows = rows[np.unique(pairs, return_index=True)[1]]
            weights = self.recency(half_life)[rows].astype(np.float32)
            matrix = sparse.csr_array((weights, (self.users[rows], self.items[rows])), self.shape)
            self._weighted.update(half_life=half_life, matrix=matrix)
        return self._weighted["matrix"]

    @cached_property
    def _weighted(self) -> dict[str, Any]:
        """The last result of `weighted`, which each chunk of users asks for again."""
        return {}

    def seen(self, users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what these users have seen, as (position in `users`, item) pairs."""
        rows = self.ratings[users]
        return np.repeat(np.arange(len(users)), np.diff(rows.indptr)), rows.indices

    def seen_by(self, user: int) -> np.ndarray:
        """Return the items that one user has seen."""
        return self.ratings.indices[self.ratings.indptr[user] : self.ratings.indptr[user + 1]]

    @cached_property
    def clock(self) -> np.ndarray:
        """The time at each row. A pair's k-th row takes 1/k, or one account could age the rest."""
        if self._pairs is None:
            return np.arange(1.0, len(self) + 1)
        order, starts, sizes = self._pairs
        ticks = np.empty(len(self))
        ticks[order] = 1 / (np.arange(1, len(self) + 1) - np.repeat(starts, sizes))
        return np.cumsum(ticks)

    def recency(self, half_life: float, anchor: int | None = None) -> np.ndarray:
        """Return weights that are 1 at row `anchor`, and halve with each such share of it back."""
        now = self.clock[(anchor or len(self)) - 1]
        ages = (now - self.clock) / (half_life * now)
        return np.maximum(np.exp2(-np.minimum(ages, 30)), _SMALLEST_WEIGHT)

    def popularity(self, half_life: float = math.inf) -> np.ndarray:
        """Return the weighted number of positive rows of each item."""
        weights = self.recency(half_life) * (self.rewards > 0)
        return np.bincount(self.items, weights, minlength=self.shape[1])

    def item_worth(self, half_life: float) -> np.ndarray:
        """Return the weighted sum of the values of each item's examples."""
        weights = self.recency(half_life)[self.examples.last] * self.examples.values
        return np.bincount(self.examples.items, weights, minlength=self.shape[1])

    def rates(self, half_life: float) -> Rates:
        """Return the weighted mean of the values of each item's examples."""
        return Rates.of(self.examples, self.recency(half_life)[self.examples.last], self.shape[1])


def _number(known: pl.Series, ids: pl.Series) -> tuple[pl.Series, np.ndarray]:
    known = id_matching.extended(known, ids)
    return known, id_matching.IdIndex(known).positions(ids)


def _first_spellings(ids: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return which ids are not another spelling of an earlier one, and the new number of each."""
    keys = id_matching.column_keys(ids)
    first = keys.is_first_distinct()
    return first.to_numpy(), id_matching.IdIndex(keys.filter(first)).positions(keys)
