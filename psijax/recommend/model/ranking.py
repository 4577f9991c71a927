"""Each user's best items under a model: by the arms alone, or with the blend."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import arms
from psijax._inputs.padding import padded
from psijax.arms.stack import arm_axes, count_arms, gather_arms
from psijax.linalg import safe_sqrt
from psijax.recommend.blend.logit import Logit
from psijax.recommend.blend.signals import PRIOR, Shortlist, Signals
from psijax.recommend.data.feedback import Feedback
from psijax.recommend.model.item_arms import RecommenderModel
from psijax.recommend.top_k import best_columns
from psijax.state import State

# Fixed shapes, so that requests of all sizes share their compilations.
_FEW_USERS, _SCORING_ROWS, _GATHERED_ARMS = 4, 128, 32
_USERS_A_CHUNK = 4096

Mask = np.ndarray | None  # the items that may be offered, or None for all
Lists = tuple[np.ndarray, np.ndarray]  # scores and items, (users, k), padded with −inf and −1


class ArmRanker:
    """An item's score is its arm's upper confidence bound."""

    def __init__(self, model: RecommenderModel) -> None:
        self._model, self._alpha = model, model.settings._number("alpha")

    def top(
        self, users: np.ndarray, k: int, exclude_seen: bool = True, allowed: Mask = None
    ) -> Lists:
        """Return each user's k best items."""
        model, history = self._model, self._model.history
        offered = np.ones(history.shape[1], bool) if allowed is None else allowed
        offered = padded(offered, count_arms(model.states))
        size = 1 if len(users) <= _FEW_USERS else _SCORING_ROWS
        scores, items = _blank(len(users), k)
        for first in range(0, len(users), size):
            batch = users[first : first + size]
            mask = np.tile(offered, (size, 1))
            if exclude_seen:
                mask[history.seen(batch) if size > 1 else (0, history.seen_by(batch[0]))] = False
            found = self._search(padded(model.contexts(batch), size), k, mask)
            for table, part in zip((scores, items), found, strict=True):
                table[first : first + size] = np.asarray(part)[: len(batch)]
        return scores + np.float32(model.origin), items

    def _search(self, xs: np.ndarray, k: int, mask: np.ndarray) -> tuple[Any, Any]:
        if len(xs) > 1 or self._alpha or self._model.history.feedback is not Feedback.IMPRESSIONS:
            return arms.top_k(self._model.states, xs, k, self._alpha, mask)
        # Rates lie too close together for `top_k` to prune, but they have few features.
        means = np.where(mask, xs[0] @ self._columns, -np.inf)
        best = best_columns(means, k)
        return np.where(best >= 0, means[0, best], -np.inf), best

    def scores(self, user: int, items: np.ndarray) -> np.ndarray:
        """Return one user's scores for these items."""
        context = self._model.contexts(np.array([user]))[0]
        means, widths = _predict(self._model.states, items, context)
        return self._model.origin + means + self._alpha * widths

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.ascontiguousarray(np.asarray(_thetas(self._model.states)).T)


class BlendRanker:
    """An item's score is β · z, plus alpha times its arm's width over that of an untrained arm.

    The width of β · z is left out: it is largest for the items that are best known.
    """

    def __init__(self, model: RecommenderModel) -> None:
        thetas = np.asarray(_thetas(model.states))[: model.history.shape[1]]
        self._model, self._signals = model, Signals(model.history, model.features, thetas)
        self._blend = model.blend or Logit.around(PRIOR)

    def shortlists(
        self, users: np.ndarray, k: int, exclude_seen: bool = True, allowed: Mask = None
    ) -> Iterator[Shortlist]:
        """Yield each user's candidates, with their z."""
        for first in range(0, len(users), _USERS_A_CHUNK):
            batch = users[first : first + _USERS_A_CHUNK]
            contexts = self._model.contexts(batch)
            yield from self._signals.shortlists(batch, contexts, k, exclude_seen, allowed)

    def top(
        self, users: np.ndarray, k: int, exclude_seen: bool = True, allowed: Mask = None
    ) -> Lists:
        """Return the k best items of each user's shortlist."""
        scores, items = _blank(len(users), k)
        for at, shortlist in enumerate(self.shortlists(users, k, exclude_seen, allowed)):
            own = self._blend_scores(shortlist)
            best = best_columns(own[None], k)[0]
            best = best[best >= 0]
            scores[at, : len(best)], items[at, : len(best)] = own[best], shortlist.items[best]
        return scores, items

    def scores(self, user: int, items: np.ndarray) -> np.ndarray:
        """Return one user's scores for these items."""
        allowed = np.zeros(self._model.history.shape[1], bool)
        allowed[items] = True
        shortlist = next(self.shortlists(np.array([user]), len(items), False, allowed))
        return self._blend_scores(shortlist)[np.searchsorted(shortlist.items, items)]

    def _blend_scores(self, shortlist: Shortlist) -> np.ndarray:
        model, (items, signals, context) = self._model, shortlist
        scores = self._blend.beta.astype(np.float32) @ signals
        if alpha := model.settings.alpha:
            untrained = (np.linalg.norm(context) or 1) / model.settings._number("ridge") ** 0.5
            scores += alpha * _predict(model.states, items, context)[1] / untrained
        return scores


def ranker(model: RecommenderModel) -> ArmRanker | BlendRanker:
    """Return what ranks for this model. Keep it, since it takes a while to set up."""
    return ArmRanker(model) if model.blend is None else BlendRanker(model)


def _blank(users: int, k: int) -> Lists:
    return np.full((users, k), -np.inf, np.float32), np.full((users, k), -1)


def _predict(states: State, items: np.ndarray, context: np.ndarray) -> np.ndarray:
    """Return the means and the widths of these arms."""
    ids = padded(items, max(1 << (len(items) - 1).bit_length(), _GATHERED_ARMS), np.int32)
    return np.asarray(_predict_padded(states, ids, context))[:, : len(items)]


@jax.jit
def _predict_padded(states: State, ids: Array, context: Array) -> Array:
    def predict(arm: State) -> Array:
        mean, variance = arm._moments(context[None])
        return jnp.concatenate([mean, safe_sqrt(variance)])

    return jax.vmap(predict, (arm_axes(states),), 1)(gather_arms(states, ids))


@jax.jit
def _thetas(states: State) -> Array:
    axes = jnp.eye(states.dim, dtype=states.dtype)
    return jax.vmap(lambda arm: arm._moments(axes)[0], (arm_axes(states),))(states)
