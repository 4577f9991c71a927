"""One linear bandit an item, over numbered users and items.

The paper's context is x_user ⊗ x_item. Within one arm x_item is constant, so that equals LinUCB
on ‖x_item‖ · x_user, and that in turn equals LinUCB on x_user with ridge λ/‖x_item‖². In this
last form all arms share one short context.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import arms, registry
from psijax.arms.stack import count_arms, map_arms
from psijax.arms.training import update_in_place
from psijax.padding import padded
from psijax.recommend.features import Features
from psijax.recommend.history import History
from psijax.recommend.settings import Settings
from psijax.state import State

# Fixed shapes, so that logs and requests of all sizes share their compilations.
_TRAINING_ROWS = 16_384
_SCORING_ROWS = (1, 128)

# New rows weigh ever more. Past this many half-lives the ridge would lose its meaning.
_HALF_LIVES_BEFORE_RETRAINING = 3


def room_for(items: int) -> int:
    """Round a number of arms up by at most a sixteenth, so a few new items need no compilation."""
    step = max(1 << max(items.bit_length() - 5, 0), 16)
    return -(-items // step) * step


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A stack trained on a history. Arms beyond the history's items are spare."""

    settings: Settings
    history: History
    features: Features
    states: State
    anchor: int  # the number of rows at which weights are 1

    @classmethod
    def fit(
        cls, history: History, features: Features, settings: Settings, arm_count: int
    ) -> "Model":
        """Train on the whole history, with complete settings."""
        ridges = _ridges(features, settings, arm_count)
        states = _untrained(ridges, *_layout(features, settings))
        return cls(settings, history, features, states, len(history))._trained_from(0)

    def advance(self, history: History) -> "Model":
        """Learn the rows by which `history` extends the model's own. The SVD is not taken again."""
        features, settings = self.features.fold_in(history), self.settings
        arm_count = count_arms(self.states)
        arm_count = arm_count if history.shape[1] <= arm_count else room_for(history.shape[1])
        share = min(_HALF_LIVES_BEFORE_RETRAINING * settings._number("half_life"), 1)
        if not settings.paper and len(history) > self.anchor * (1 + share):
            return Model.fit(history, features, settings, arm_count)
        ridges = _ridges(features, settings, arm_count)
        states = _grown(self.states, self.history.shape[1], ridges, *_layout(features, settings))
        return Model(settings, history, features, states, self.anchor)._trained_from(
            len(self.history)
        )

    def merged(self) -> "Model":
        """Train again if the history holds an id under two spellings, as an older file can."""
        history, kept = self.history.merged()
        if history.shape == self.history.shape:
            return self
        features = dataclasses.replace(self.features, items=self.features.items[kept])
        return Model.fit(history, features, self.settings, count_arms(self.states))

    def _trained_from(self, start: int) -> "Model":
        """Learn rows from `start` on. The stack is used up, so it must be this model's alone."""
        history, states = self.history, self.states
        weights = history.recency(self.settings._number("half_life"), self.anchor)
        if self.settings.paper:
            rewards = history.rewards / (np.abs(history.rewards[: self.anchor]).max() or 1)
        else:
            rewards = history.rewards > 0
        # In order of item, so that few arms are split between chunks.
        order = start + np.argsort(history.items[start:], kind="stable")
        for first in range(0, len(order), _TRAINING_ROWS):
            rows = order[first : first + _TRAINING_ROWS]
            xs = self._contexts(history.users[rows], without=history.items[rows])
            parts = xs, rewards[rows].astype(np.float32), weights[rows].astype(np.float32)
            log = [padded(part, _TRAINING_ROWS) for part in (history.items[rows], *parts)]
            states = jax.block_until_ready(update_in_place(states, *log))
        if skipped := int(states.skipped.sum()):
            raise ValueError(f"{skipped} rows overflow float32: scale the ratings down")
        return dataclasses.replace(self, states=states)

    def _contexts(self, users: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        intercept, whitening = map(self.settings._number, ("intercept", "whitening"))
        return self.features.contexts(self.history, users, intercept, whitening, without)

    def top(
        self,
        users: np.ndarray,
        k: int,
        exclude_seen: bool = True,
        allowed: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores and the numbers of each user's k best items, padded with −1."""
        offered = np.ones(self.history.shape[1], bool) if allowed is None else allowed
        offered = padded(offered, count_arms(self.states))
        size = _SCORING_ROWS[len(users) > 4]
        scores, items = np.zeros((len(users), k), np.float32), np.zeros((len(users), k), np.int32)
        for first in range(0, len(users), size):
            batch = users[first : first + size]
            mask = np.tile(offered, (size, 1))
            if exclude_seen:
                mask[self.history.seen(batch)] = False
            xs = padded(self._contexts(batch), size)
            best = arms.top_k(self.states, xs, k, self.settings._number("alpha"), mask)
            for table, part in zip((scores, items), best, strict=True):
                table[first : first + size] = np.asarray(part)[: len(batch)]
        return scores, items


def _ridges(features: Features, settings: Settings, arm_count: int) -> np.ndarray:
    """Outside the paper's set-up, item features have unit length."""
    lengths = np.ones(arm_count)
    if settings.paper:
        lengths[: len(features.items)] = np.linalg.norm(features.items, axis=1)
    return (settings._number("ridge") / np.maximum(lengths, 1e-8) ** 2).astype(np.float32)


def _layout(features: Features, settings: Settings) -> tuple[str, int, int, int, int]:
    dim = features.items.shape[1] + (not settings.paper)
    return str(settings.algorithm), dim, settings.rank, settings.buffer, settings.seed


@partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def _untrained(ridges: Array, algorithm: str, dim: int, rank: int, buffer: int, seed: int) -> State:
    def build(ridge: Array) -> State:
        return registry.build(algorithm, jax.random.key(seed), dim, rank, ridge, buffer)

    return jax.vmap(build, out_axes=build(ridges[0])._arm_axes())(ridges)


@partial(jax.jit, static_argnums=(3, 4, 5, 6, 7))
def _grown(states: State, used: Array, ridges: Array, *layout: str | int) -> State:
    """Return a copy of the first `used` arms, followed by untrained ones."""

    def merge(old: Array, new: Array) -> Array:
        old = jnp.pad(old, [(0, len(new) - len(old))] + [(0, 0)] * (old.ndim - 1))
        return jnp.where(jax.lax.broadcasted_iota(jnp.int32, new.shape, 0) < used, old, new)

    return map_arms(merge, states, _untrained(ridges, *layout))
