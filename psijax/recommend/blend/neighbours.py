"""Who liked what and when, laid out so that one user's neighbours take a bounded time to read."""

import math

import numpy as np

from psijax.recommend.data.history import History

POPULARITY_HALF_LIVES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, math.inf)
_HALF_LIVES = (0.01, 0.1, math.inf)
_SHORTEST_HALF_LIFE = 30  # in rows. With less, a small log would follow its very last row
NEIGHBOUR_SIGNALS = 8  # the rows of `NeighbourGraph.around`

# Each of these keeps the latest.
_OWN_ITEMS, _FIRST_HOP, _ITEMS_A_NEIGHBOUR, _SECOND_HOP = 200, 20_000, 300, 15_000
_LAST_ITEMS, _USERS_A_LAST_ITEM = 10, 150
_STEPS = np.r_[-5:0, 1:11]
_STEP_WEIGHTS = 0.5 ** (np.abs(_STEPS) / 5 + (_STEPS < 0))


class NeighbourGraph:
    """The pairs of a history that are worth anything, by user and by item, each in order of time.

    Attributes:
        popularity: (items, half-lives), the total worth with rows weighted by recency.
        by_popularity: All items, by their best rank at any half-life.
    """

    def __init__(self, history: History) -> None:
        examples, (users, items) = history.examples, history.shape
        kept = examples.values != 0
        self._users, self._items, _, rows, self._values = (each[kept] for each in examples)
        least = _SHORTEST_HALF_LIFE / history.clock[-1]
        totals = np.stack([history.item_worth(max(each, least)) for each in POPULARITY_HALF_LIVES])
        self.popularity = np.ascontiguousarray(totals.T, np.float32)
        ranks = np.full(items, items)
        for order in np.argsort(-totals, kind="stable"):
            ranks[order] = np.minimum(ranks[order], np.arange(items))
        self.by_popularity = np.argsort(ranks, kind="stable")

        self._weights = [
            self._values * history.recency(max(each, least))[rows] for each in _HALF_LIVES
        ]
        self._sizes = np.bincount(self._users, minlength=users)
        self._ends = np.cumsum(self._sizes)
        self._damping = 1 / np.sqrt(np.maximum(np.bincount(self._items, minlength=items), 1))
        # A user with one item leads nowhere.
        linked = np.flatnonzero(self._sizes[self._users] > 1)
        self._links = linked[np.lexsort((rows[linked], self._items[linked]))]
        self._link_counts = np.bincount(self._items[linked], minlength=items)
        self._link_ends = np.cumsum(self._link_counts)

    def around(self, user: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the items near a user, and their scores, (NEIGHBOUR_SIGNALS, items).

        Six rows add up what like-minded users liked, by overlap and by its cube, at three
        half-lives. Two add up what others took just after, or before, this user's last items.
        """
        own = self._ends[user] - 1 - np.arange(min(self._sizes[user], _OWN_ITEMS))
        similar, overlaps = self._of_neighbours(user, own)
        close, closeness = self._in_sequence(user, own[:_LAST_ITEMS])
        items, slots = _distinct(self._items[np.append(similar, close)], len(self._damping))
        sums = [
            np.bincount(slots[: len(similar)], each * weights, len(items))
            for weights in (each[similar] for each in self._weights)
            for each in overlaps
        ]
        sums += [
            np.bincount(slots[len(similar) :], closeness * weights[close], len(items))
            for weights in self._weights[1:]
        ]
        return items, np.stack(sums, dtype=np.float64)

    def _others_with(self, own: np.ndarray, most: int, decay: float) -> tuple[np.ndarray, ...]:
        """Return the latest pairs that have the item of one of these, and how far they agree."""
        items = self._items[own]
        counts = self._link_counts[items]
        taken = np.minimum(counts, most)
        pairs = self._links[_tails(self._link_ends[items], taken)]
        weights = self._values[own] * self._damping[items] * decay ** np.arange(len(own))
        weights = np.repeat(weights * counts / np.maximum(taken, 1), taken)
        return pairs, weights * self._values[pairs]

    def _of_neighbours(self, user: int, own: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        pairs, weights = self._others_with(own, _FIRST_HOP // max(len(own), 1), 1.0)
        users, slots = _distinct(self._users[pairs], len(self._sizes))
        overlaps = np.bincount(slots, weights, len(users)) * (users != user)
        overlaps = overlaps / np.sqrt(self._sizes[users])
        order = np.argsort(-np.abs(overlaps))
        sizes = np.minimum(self._sizes[users[order]], _ITEMS_A_NEIGHBOUR)
        count = np.searchsorted(np.cumsum(sizes), _SECOND_HOP) + 1
        order, sizes = order[:count], sizes[:count]
        near = overlaps[order]
        powers = [np.repeat(each, sizes) for each in (near, near * near * near)]
        return _tails(self._ends[users[order]], sizes), powers

    def _in_sequence(self, user: int, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs, weights = self._others_with(own, _USERS_A_LAST_ITEM, 0.5 ** (1 / 3))
        users, near = self._users[pairs, None], pairs[:, None] + _STEPS
        ends = self._ends[users]
        inside = (near < ends) & (near >= ends - self._sizes[users]) & (users != user)
        return near[inside], (weights[:, None] * _STEP_WEIGHTS)[inside]


def _tails(ends: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the last `sizes` positions before each of `ends`, end to end."""
    return np.repeat(ends - np.cumsum(sizes), sizes) + np.arange(sizes.sum())


def _distinct(keys: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Do `np.unique` with the inverse, but unsorted and so in a time linear in the keys."""
    slots, places, keys = np.empty(limit, np.intp), np.arange(len(keys)), keys.astype(np.intp)
    slots[keys] = places
    distinct = keys[slots[keys] == places]
    slots[distinct] = places[: len(distinct)]
    return distinct, slots[keys]
