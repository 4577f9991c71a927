"""The strong baselines, which score an item by the items that the same people liked."""

from functools import lru_cache

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from psijax.console import format_bytes
from psijax.memory import available
from psijax.recommend.history import History
from psijax.recommend.rankers import RECENT_HALF_LIFE, Scorer

# EASE inverts a matrix of its users or its items, in cubic time. If both are more than this, it
# keeps the items of most weight.
EASE_ITEMS = 6000


def item_knn(half_life: float, damping: float) -> Scorer:
    """Score by weighted co-occurrence, over √(the source's count) and the target's to a power.

    Without decay and with a damping of 0.5, that is the sum of cosines to the user's items.
    """

    def score(history: History, users: np.ndarray) -> np.ndarray:
        liked, weighted = history.liked, history.weighted(half_life)
        sources = 1 / np.sqrt(np.maximum(liked.sum(axis=0), 1))
        overlaps = (weighted[users] * sources[None]).tocsr() @ liked.T
        targets = np.maximum(weighted.sum(axis=0), 1e-30) ** damping
        return _with_ties_broken((overlaps @ weighted).toarray() / targets, history)

    return score


def ease(half_life: float, ridge: float) -> Scorer:
    """Regress each item on all the others (Steck, 2019), with rows weighted by recency.

    With P = (XᵀX + λI)⁻¹, an unseen item j scores −(xP)ⱼ/Pⱼⱼ. λ is `ridge` times the largest
    entry of XᵀX.
    """

    @lru_cache(maxsize=1)
    def solved(history: History) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
        matrix = history.weighted(half_life)
        masses = (matrix * matrix).sum(axis=0)
        wide = matrix.shape[0] < min(matrix.shape[1], EASE_ITEMS)
        kept = np.argsort(-masses, kind="stable")[: None if wide else EASE_ITEMS]
        matrix = matrix[:, kept]
        inverse = _inverse(matrix if wide else matrix.T.tocsr(), ridge * max(masses.max(), 1e-12))
        if not wide:
            return kept, sparse.eye_array(len(kept), format="csr"), -inverse, np.diag(inverse)
        # λP = I − Xᵀ(XXᵀ + λI)⁻¹X, of which the identity touches only items that were seen.
        right = (matrix.T @ inverse).T
        return kept, matrix.T.tocsr(), right, 1 - (matrix * right).sum(axis=0)

    def score(history: History, users: np.ndarray) -> np.ndarray:
        kept, left, right, diagonal = solved(history)
        scores = np.zeros((len(users), history.shape[1]), np.float32)
        rows = (history.weighted(half_life)[users][:, kept] @ left).astype(np.float32)
        scores[:, kept] = rows @ right / diagonal
        return _with_ties_broken(scores, history)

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


def _inverse(rows: sparse.csr_array, ridge: float) -> np.ndarray:
    gram = (rows @ rows.T).toarray()
    gram.flat[:: len(gram) + 1] += ridge
    upper = lapack.spotri(linalg.cholesky(gram.T, overwrite_a=True), overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T


def _with_ties_broken(scores: np.ndarray, history: History) -> np.ndarray:
    """A user with few neighbours gets what is popular now for the rest."""
    popular, sizes = history.popularity(RECENT_HALF_LIFE), np.abs(scores).max(axis=1, keepdims=True)
    return scores / np.where(sizes > 0, sizes, 1) + 1e-9 * popular / max(popular.max(), 1e-30)
