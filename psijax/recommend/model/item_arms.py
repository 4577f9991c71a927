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

from psijax import registry
from psijax._host.console import format_bytes
from psijax._host.memory import available
from psijax._inputs.padding import padded
from psijax.arms.stack import arm_axes, count_arms, map_arms
from psijax.arms.training import update_in_place
from psijax.recommend.blend.logit import Logit
from psijax.recommend.data.feedback import Feedback
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.settings import Settings
from psijax.state import State

# A fixed shape, so that logs of all sizes share one compilation.
_TRAINING_ROWS = 16_384
_WORKSPACE = 400e6  # bytes for compilation, and for chunks of rows and of scores

# New rows weigh ever more. Past this many half-lives the ridge would lose its meaning.
_HALF_LIVES_BEFORE_RETRAINING = 3


def padded_arm_count(items: int) -> int:
    """Round a number of arms up by at most a sixteenth, so a few new items need no compilation."""
    step = max(1 << max(items.bit_length() - 5, 0), 16)
    return -(-items // step) * step


@dataclasses.dataclass(frozen=True, eq=False)
class RecommenderModel:
    """A stack trained on a history. Arms beyond the history's items are spare."""

    settings: Settings
    history: History
    features: SvdFeatures
    states: State
    anchor: int  # the number of rows at which weights are 1
    origin: float = 0.0  # the arms learn how far a reward is above it
    blend: Logit | None = None  # without it the arms rank alone

    @classmethod
    def fit(
        cls,
        history: History,
        features: SvdFeatures,
        settings: Settings,
        arm_count: int,
        blend: Logit | None = None,
    ) -> "RecommenderModel":
        """Train the arms on the whole history, with complete settings."""
        states = _untrained(_ridges(features, settings, arm_count), *arm_layout(features, settings))
        by_rate = history.feedback is Feedback.IMPRESSIONS
        origin = history.rates(settings._number("half_life")).overall if by_rate else 0.0
        model = cls(settings, history, features, states, len(history), origin, blend)
        return model._trained_on(np.arange(len(history.examples.items)))

    def advance(self, history: History) -> "RecommenderModel":
        """Learn the rows by which `history` extends the model's own. The SVD is not taken again."""
        settings, start, examples = self.settings, len(self.history), history.examples
        tried = self.history.item_counts > 0
        features = self.features.fold_in(history, np.flatnonzero(~tried))
        arm_count = count_arms(self.states)
        if history.shape[1] > arm_count:
            arm_count = padded_arm_count(history.shape[1])
        share = min(_HALF_LIVES_BEFORE_RETRAINING * settings._number("half_life"), 1)
        if not settings.paper and history.clock[-1] > history.clock[self.anchor - 1] * (1 + share):
            return RecommenderModel.fit(history, features, settings, arm_count, self.blend)
        # An arm cannot unlearn, so it starts again if one of its pairs has changed.
        kept = padded(tried, arm_count)
        kept[examples.items[(examples.first < start) & (examples.last >= start)]] = False
        ridges = _ridges(features, settings, arm_count)
        states = _reset_arms(self.states, kept, ridges, *arm_layout(features, settings))
        model = dataclasses.replace(self, history=history, features=features, states=states)
        return model._trained_on(np.flatnonzero((examples.last >= start) | ~kept[examples.items]))

    def upgraded(self) -> "RecommenderModel":
        """Train again if an older file counted every row, or holds an id under two spellings."""
        history, kept = self.history.merged(count_once=not self.settings.paper)
        if (history.shape, history.feedback) == (self.history.shape, self.history.feedback):
            return self
        features = dataclasses.replace(self.features, items=self.features.items[kept])
        return self.fit(history, features, self.settings, count_arms(self.states), self.blend)

    def _trained_on(self, chosen: np.ndarray) -> "RecommenderModel":
        """Learn these examples. The stack is used up, so it must be this model's alone."""
        history, states = self.history, self.states
        users, items, _, last, values = history.examples
        weights = history.recency(self.settings._number("half_life"), self.anchor)[last]
        rewards = values - self.origin
        if self.settings.paper:
            rewards = history.rewards / (np.abs(history.rewards[: self.anchor]).max() or 1)
        # In order of item, so that few arms are split between chunks.
        order = chosen[np.lexsort((last[chosen], items[chosen]))]
        for first in range(0, len(order), _TRAINING_ROWS):
            rows = order[first : first + _TRAINING_ROWS]
            xs = self.contexts(users[rows], without=items[rows])
            parts = xs, rewards[rows].astype(np.float32), weights[rows].astype(np.float32)
            log = [padded(part, _TRAINING_ROWS) for part in (items[rows], *parts)]
            states = jax.block_until_ready(update_in_place(states, *log))
        if skipped := int(states.skipped.sum()):
            raise ValueError(f"{skipped} rows overflow float32: scale the ratings down")
        return dataclasses.replace(self, states=states)

    def contexts(self, users: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """Return what the arms see of each user."""
        intercept, whitening = map(self.settings._number, ("intercept", "whitening"))
        return self.features.contexts(self.history, users, intercept, whitening, without)


def _ridges(features: SvdFeatures, settings: Settings, arm_count: int) -> np.ndarray:
    """Outside the paper's set-up, item features have unit length."""
    lengths = np.ones(arm_count)
    if settings.paper:
        lengths[: len(features.items)] = np.linalg.norm(features.items, axis=1)
    return (settings._number("ridge") / np.maximum(lengths, 1e-8) ** 2).astype(np.float32)


def arm_layout(features: SvdFeatures, settings: Settings) -> tuple[str, int, int, int, int]:
    """Return the algorithm, dim, rank, buffer and seed of the arms."""
    dim = features.items.shape[1] + (not settings.paper)
    return str(settings.algorithm), dim, settings.rank, settings.buffer, settings.seed


@partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def _untrained(ridges: Array, algorithm: str, dim: int, rank: int, buffer: int, seed: int) -> State:
    def build(ridge: Array) -> State:
        return registry.build(algorithm, jax.random.key(seed), dim, rank, ridge, buffer)

    return jax.vmap(build, out_axes=arm_axes(build(ridges[0])))(ridges)


@partial(jax.jit, static_argnums=(3, 4, 5, 6, 7))
def _reset_arms(states: State, kept: Array, ridges: Array, *layout: str | int) -> State:
    """Return a copy of the `kept` arms, with untrained ones in all other places."""

    def merge(old: Array, new: Array) -> Array:
        old = jnp.pad(old, [(0, len(new) - len(old))] + [(0, 0)] * (old.ndim - 1))
        return jnp.where(jnp.expand_dims(kept, range(1, new.ndim)), old, new)

    return map_arms(merge, states, _untrained(ridges, *layout))


def require_memory(
    history: History, settings: Settings, features: int, arm_count: int, copies: int
) -> None:
    """Raise `MemoryError` unless this many copies of the stack, and the features, would fit."""
    algorithm = str(settings.algorithm)
    stack = registry.stack_bytes(algorithm, features + 1, settings.rank, settings.buffer, arm_count)
    svd = 8 * features * (3 * sum(history.shape) + 2 * min(history.shape))
    needed = max(copies * stack + 24 * features * arm_count, svd) + 200 * len(history) + _WORKSPACE
    if needed > (free := available()):
        sized = algorithm in registry.SIZED
        advice = f"or --rank ({settings.rank})" if sized else "or use --algorithm psi"
        raise MemoryError(
            f"this job needs about {format_bytes(needed)} of memory and {format_bytes(free)} is "
            f"available. The {algorithm} models of {history.shape[1]:,} items take "
            f"{format_bytes(stack)}. Lower --features ({features}) {advice}, or drop rare items"
        )
