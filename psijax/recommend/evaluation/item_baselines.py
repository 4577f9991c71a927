"""The strong baselines, which score an item by the items that the same people liked."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from psijax._host.console import format_bytes
from psijax._host.memory import available
from psijax.recommend.blend.ease import ease_factors
from psijax.recommend.data.history import History
from psijax.recommend.evaluation.simple_baselines import RECENT_HALF_LIFE, Scorer

# EASE inverts a matrix of its users or its items, in cubic time. If both are more than this, it
# keeps the items of most weight.
EASE_ITEMS = 6000


def item_knn(half_life: float, damping: float) -> Scorer:
    """Score by weighted co-occurrence, over √(the source's count) and the target's to a power.

    Without decay and with a damping of 0.5, that is the sum of cosines to the user's items.
    """

    @lru_cache(maxsize=1)
    def factors(history: History) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        liked, weighted = history.liked, history.weighted(half_life)
        # A user with one item adds only to that item's score, and it has been seen.
        linked = np.flatnonzero(np.diff(liked.indptr) > 1)
        sources = 1 / np.sqrt(np.maximum(liked.sum(axis=0), 1))
        targets = np.maximum(weighted.sum(axis=0), 1e-30) ** -damping
        left, right = (liked[linked] * sources[None]).T, weighted[linked] * targets[None]
        return left.tocsr(), right.tocsr(), _tie_breaks(history)

    def score(history: History, users: np.ndarray) -> np.ndarray:
        left, right, ties = factors(history)
        overlaps = history.weighted(half_life)[users] @ left
        if _is_dense(overlaps):
            table = np.ascontiguousarray((right.T @ overlaps.T.toarray("C")).T)
        else:
            table = (overlaps @ right).toarray()
        table /= np.maximum(table.max(axis=1, keepdims=True), 1e-30)
        return np.add(table, ties, out=table)

    return score


def ease(half_life: float, ridge: float) -> Scorer:
    """Score by EASE, with rows weighted by recency."""

    @lru_cache(maxsize=1)
    def solved(history: History) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
        matrix = history.weighted(half_life)
        masses = (matrix * matrix).sum(axis=0)
        wide = matrix.shape[0] < min(matrix.shape[1], EASE_ITEMS)
        kept = np.argsort(-masses, kind="stable")[: None if wide else EASE_ITEMS]
        return kept, *ease_factors(matrix[:, kept], ridge, by_users=wide), _tie_breaks(history)

    def score(history: History, users: np.ndarray) -> np.ndarray:
        kept, left, right, ties = solved(history)
        rows = left[users]
        scores = (rows.toarray() if _is_dense(rows) else rows) @ right
        table = np.tile(ties, (len(users), 1))
        table[:, kept] += scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1e-30)
        return table

    return score


def require_room_for_ease(history: History) -> None:
    """Raise `MemoryError` unless EASE would fit."""
    users, items = history.shape
    size = min(users, items, EASE_ITEMS)
    needed = 16 * size * (items if size == users else size)
    if needed > (free := available()):
        raise MemoryError(
            f"it needs about {format_bytes(needed)}, and {format_bytes(free)} is free"
        )


def _is_dense(matrix: sparse.csr_array) -> bool:
    """Whether a product is faster with the zeros filled in."""
    return matrix.nnz > 0.1 * matrix.shape[0] * matrix.shape[1]


def _tie_breaks(history: History) -> np.ndarray:
    """A user with few neighbours gets what is popular now for the rest."""
    popular = history.popularity(RECENT_HALF_LIFE)
    return (1e-9 * popular / max(popular.max(), 1e-30)).astype(np.float32)
