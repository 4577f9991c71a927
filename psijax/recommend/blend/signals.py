"""The signals z of the blend, whose score is β · z(user, item) with one β for all items.

z holds the score that the item's own arm gives the user, beside the item's popularity and its
nearness to the user's items. Each is divided by its largest size among the user's unseen items,
and then its signed square root is taken.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psijax.recommend.blend.ease import EaseSignal
from psijax.recommend.blend.neighbours import NEIGHBOUR_SIGNALS, NeighbourGraph
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures

# β before a log has taught it anything: about the mean of what it was on a dozen logs and cuts.
PRIOR = np.array(
    [
        *(0.2, 0.1, 0.3, 0.7, 0.5, -0.1, -0.7),  # popularity, from the shortest half-life
        *(0.0, 0.1, 0.3, 0.3, 0.4, 0.6),  # neighbours, plain and cubed, from the shortest
        *(0.1, 0.3),  # sequence
        *(0.8, 0.4, 0.2),  # the arm's mean, from its first 8 features, its first 24 and all
        0.2,  # A V Vᵀ
        0.4,  # EASE
    ],
    np.float32,
)
_ARM_FEATURES = (8, 24)

# The shortlist: the most popular items, the nearest and the newest.
_POPULAR, _NEAREST, _NEWEST = 1000, 300, 100


class Shortlist(NamedTuple):
    """The items that could be a user's best."""

    items: np.ndarray
    signals: np.ndarray  # z, (len(PRIOR), items)
    context: np.ndarray  # of the arms


class Signals:
    """Works out z. `thetas` has a row for each item's arm."""

    def __init__(self, history: History, features: SvdFeatures, thetas: np.ndarray) -> None:
        self._history, self._features, self._graph = history, features, NeighbourGraph(history)
        self._table = np.hstack([self._graph.popularity, thetas, features.items], dtype=np.float32)
        self._ease = EaseSignal(history)
        self._newest = np.arange(history.shape[1])[::-1]

    def shortlists(
        self,
        users: np.ndarray,
        contexts: np.ndarray,
        k: int,
        exclude_seen: bool = True,
        allowed: np.ndarray | None = None,
    ) -> Iterator[Shortlist]:
        """Yield at least k items for each user, if as many may be offered."""
        history, order = self._history, self._graph.by_popularity
        allowed = np.ones(history.shape[1], bool) if allowed is None else allowed
        newest = _first_allowed(self._newest, allowed, _NEWEST)
        tastes = self._features.users(history, users)
        for user, context, taste in zip(users, contexts, tastes, strict=True):
            seen = history.seen_by(user)
            wanted = np.append(_first_allowed(order, allowed, max(_POPULAR, k) + len(seen)), newest)
            items, signals, unseen = self._describe(user, context, taste, wanted, allowed)
            kept = allowed[items] & (unseen | (not exclude_seen))
            yield Shortlist(items[kept], signals[:, kept], context)

    def _describe(
        self,
        user: int,
        context: np.ndarray,
        taste: np.ndarray,
        wanted: np.ndarray,
        allowed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return items, their signals, and which are unseen. No signal depends on the request."""
        seen = self._history.seen_by(user)
        is_new = np.ones(len(allowed), bool)
        is_new[seen] = False
        near, sums = self._graph.around(user)
        sums = _relative(sums, is_new[near])
        nearest = np.flatnonzero(allowed[near])
        if len(nearest) > (count := _NEAREST + len(seen)):
            nearest = nearest[np.argpartition(-sums.sum(axis=0)[nearest], count)[:count]]
        reference = self._graph.by_popularity[: _POPULAR + len(seen)]
        marks = np.zeros(len(allowed), np.uint8)
        marks[wanted], marks[near[nearest]], marks[reference] = 1, 1, 2
        items = np.flatnonzero(marks.astype(bool))
        unseen, rows = is_new[items], self._table.take(items, axis=0)

        spans = self._graph.popularity.shape[1]
        queries = np.zeros((len(_ARM_FEATURES) + 2, rows.shape[1]), np.float32)
        for query, count in zip(queries, (*_ARM_FEATURES, len(context)), strict=False):
            query[spans : spans + min(count, len(context))] = context[:count]
        queries[-1, spans + len(context) :] = taste
        # If a user's items lie outside some features, what is in those is only rounding.
        queries[:-1] *= np.linalg.norm(queries[:-1], axis=1, keepdims=True) > 1e-3
        queries *= np.linalg.norm(taste) > 1e-4
        own = np.vstack([rows[:, :spans].T, queries @ rows.T, self._ease.scores(user, items)])
        own = _relative(own, unseen & (marks[items] == 2))

        signals = np.zeros((len(PRIOR), len(items)), np.float32)
        signals[:spans], signals[spans + NEIGHBOUR_SIGNALS :] = own[:spans], own[spans:]
        listed = np.flatnonzero(marks[near])
        places = np.searchsorted(items, near[listed])
        signals[spans : spans + NEIGHBOUR_SIGNALS, places] = sums[:, listed]
        return items, np.copysign(np.sqrt(np.abs(signals)), signals), unseen


def _first_allowed(order: np.ndarray, allowed: np.ndarray, count: int) -> np.ndarray:
    head = order[: 2 * count]
    head = head[allowed[head]]
    return (head if len(head) >= count else order[allowed[order]])[:count]


def _relative(scores: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Divide each row by its largest size among some columns. The others are held to twice that."""
    sizes = np.abs(scores)
    largest = (sizes * among).max(axis=1, keepdims=True, initial=0)
    # What is left when equal terms cancel is rounding, and must not be blown up.
    largest = np.maximum(largest, 1e-5 * sizes.max(axis=1, keepdims=True, initial=0))
    return np.clip(scores / np.where(largest > 0, largest, 1), -2, 2)
