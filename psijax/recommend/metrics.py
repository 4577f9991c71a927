"""Ranking metrics, and the cases that they are measured on."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from psijax.recommend.data.history import History

NAMES = ("hit", "ndcg", "mrr")


class Cases(NamedTuple):
    """The users to score in one period, and the items that count as hits for each."""

    users: np.ndarray
    targets: sparse.csr_array  # (users, all items)
    cold_users: int  # left out for having no earlier row
    repeat_users: int  # left out for liking nothing that they had not seen

    @classmethod
    def of(cls, history: History, start: int, stop: int) -> "Cases":
        """Targets are the items of positive rows in `start:stop` that the user had not seen.

        An item that nobody had seen is a target too, and is always missed.
        """
        users, items = history.users[start:stop], history.items[start:stop]
        width = history.shape[1]
        pairs = history.users[:stop].astype(np.int64) * width + history.items[:stop]
        warm = np.isin(users, history.users[:start], kind="table")
        earlier = pairs[:start][np.isin(history.users[:start], users, kind="table")]
        wanted = warm & (history.rewards[start:stop] > 0) & ~np.isin(pairs[start:], earlier)
        scored, rows = np.unique(users[wanted], return_inverse=True)
        targets = sparse.csr_array(
            (np.ones(len(rows), bool), (rows, items[wanted])), (len(scored), width)
        )
        cold, known = len(np.unique(users[~warm])), len(np.unique(users[warm]))
        return cls(scored, targets, cold, known - len(scored))

    def sample(self, count: int, seed: int) -> "Cases":
        """Keep at most this many users."""
        kept = np.sort(np.random.default_rng(seed).permutation(len(self.users))[:count])
        return self._replace(users=self.users[kept], targets=self.targets[kept])


def measure(recommended: np.ndarray, targets: sparse.csr_array) -> np.ndarray:
    """Return hit, NDCG and reciprocal rank for each row of items, best first, −1 for none."""
    count, k = recommended.shape
    if count == 0:
        return np.zeros((0, len(NAMES)))
    rows = np.repeat(np.arange(count), k)
    hits = targets[rows, np.maximum(recommended, 0).ravel()].reshape(count, k) & (recommended >= 0)
    gains = 1 / np.log2(np.arange(2, k + 2))
    ideal = np.cumsum(gains)[np.clip(np.diff(targets.indptr), 1, k) - 1]
    found = hits.any(axis=1)
    return np.column_stack([found, hits @ gains / ideal, found / (hits.argmax(axis=1) + 1)])


class Impressions(NamedTuple):
    """What known users were shown for the first time in one period, and what came of it."""

    users: np.ndarray
    owners: np.ndarray  # positions in `users`
    items: np.ndarray
    rewards: np.ndarray

    @classmethod
    def of(cls, history: History, start: int, stop: int) -> "Impressions":
        """Take the mean reward of each pair whose first row is in `start:stop`."""
        users, items, first, _, values = history.prefix(stop).examples
        new = (first >= start) & np.isin(users, history.users[:start], kind="table")
        return cls(*np.unique(users[new], return_inverse=True), items[new], values[new])

    def matched(self, recommended: np.ndarray) -> np.ndarray:
        """Return the user and the reward of each item that was both recommended and shown."""
        both = (recommended[self.owners] == self.items[:, None]).any(axis=1)
        return np.column_stack([self.users[self.owners[both]], self.rewards[both]])


def resampled_sums(values: np.ndarray, users: np.ndarray, seed: int) -> np.ndarray:
    """Return the column sums of 1,000 bootstrap samples. A user's rows are drawn together."""
    distinct, owner = np.unique(users, return_inverse=True)
    totals = np.zeros((len(distinct), values.shape[1]))
    np.add.at(totals, owner, values)
    rng = np.random.default_rng(seed)
    picks = (rng.integers(len(totals), size=len(totals)) for _ in range(1000))
    return np.array([np.bincount(each, minlength=len(totals)) @ totals for each in picks])


def intervals(values: np.ndarray, users: np.ndarray, seed: int) -> np.ndarray:
    """Return 95% bootstrap intervals of the column means."""
    sums = resampled_sums(np.column_stack([values, np.ones(len(values))]), users, seed)
    return np.percentile(sums[:, :-1] / sums[:, -1:], [2.5, 97.5], axis=0).T
