"""The simple recommenders that the bandit is measured against."""

import math
from collections.abc import Callable

import numpy as np

from psijax.recommend.data.feedback import Feedback
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.top_k import best_columns

RECENT_HALF_LIFE = 0.1

_CHUNK_FLOATS = 2**22

# (history, users) -> scores, (users, items), or (items,) for all users alike
Scorer = Callable[[History, np.ndarray], np.ndarray]


def popular(half_life: float) -> Scorer:
    """Score by the number of positive rows, weighted by recency."""
    return lambda history, _users: history.popularity(half_life)


def best_rate(history: History, _users: np.ndarray) -> np.ndarray:
    """Score by the rate of reward, as for an unknown user."""
    return history.taken_as(Feedback.IMPRESSIONS).rates(math.inf).items


def pure_svd(features: SvdFeatures) -> Scorer:
    """Score by A V Vᵀ."""

    def score(history: History, users: np.ndarray) -> np.ndarray:
        nonlocal features
        features = features.fold_in(history)
        return features.users(history, users) @ features.items.T

    return score


def random(seed: int) -> Scorer:
    """Score by chance."""
    rng = np.random.default_rng(seed)
    return lambda history, users: rng.random((len(users), history.shape[1]), np.float32)


def top(scorer: Scorer, history: History, users: np.ndarray, k: int) -> np.ndarray:
    """Return each user's k best unseen items, padded with −1."""
    size = max(_CHUNK_FLOATS // history.shape[1], 1)
    chunks, scores = [np.zeros((0, k), int)], np.zeros((0, 0))
    for first in range(0, len(users), size):
        batch = users[first : first + size]
        scores = scores if scores.ndim == 1 else scorer(history, batch)
        table = np.broadcast_to(scores, (len(batch), history.shape[1])).astype(np.float32, "C")
        table[history.seen(batch)] = -np.inf
        chunks.append(best_columns(table, k))
    return np.vstack(chunks)
