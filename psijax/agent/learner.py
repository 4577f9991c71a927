"""An agent without its ids and columns: encoded rows in, probabilities out."""

import copy
import dataclasses
import math
from array import array
from collections.abc import Iterator
from typing import Self

import numpy as np

from psijax.agent.encoding.encoder import Encoded
from psijax.agent.fingerprints import Footprint, marks_of
from psijax.agent.models.per_arm import Forecast, Policy, Stack
from psijax.agent.settings import Settings


@dataclasses.dataclass
class Rewards:
    """The level and the spread of the rewards, which free the policy from their scale.

    The models learn rewards minus `origin`, which is the first one. The moments are of those
    differences, and fade as the models do.
    """

    rows: int = 0
    origin: float = 0.0
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    def merge(self, weight: float, mean: float, squares: float = 0.0) -> None:
        """Take in the moments of more rows."""
        gap, before = mean - self.mean, self.weight
        self.weight += weight
        self.mean += gap * weight / self.weight
        self.squares += squares + gap * gap * weight * before / self.weight

    def fade(self, factor: float) -> None:
        """Lower the weight of all rows."""
        self.weight, self.squares = factor * self.weight, factor * self.squares


class Learner:
    """The models, and what the policy knows of the rewards. It takes no lock of its own."""

    def __init__(
        self, settings: Settings, stack: Stack, rewards: Rewards, footprint: Footprint
    ) -> None:
        self.settings, self.stack, self.rewards, self.footprint = (
            settings,
            stack,
            rewards,
            footprint,
        )
        self._every, self._factor = settings.fading

    @classmethod
    def blank(cls, settings: Settings, dim: int, width: int, arms: int) -> Self:
        """Return one that has learnt nothing."""
        stack = Stack.blank(dim, settings.rank, settings.ridge, arms, width)
        return cls(settings, stack, Rewards(), Footprint())

    def __copy__(self) -> Self:
        copies = copy.copy(self.stack), copy.copy(self.rewards), copy.copy(self.footprint)
        return type(self)(self.settings, *copies)

    def policy(self) -> Policy:
        """Widths and gaps count in standard deviations of the rewards, and γ grows as √rows."""
        rewards, settings = self.rewards, self.settings
        # While all rewards are equal, so are the means, and any spread will do.
        spread = math.sqrt(rewards.squares / rewards.weight) if rewards.squares else 1.0
        spread = max(spread, 1e-20)
        gamma = settings.gamma * math.sqrt(rewards.weight) / spread
        return settings.alpha * spread, min(gamma, 1e37), settings.floor

    def learn(self, x: array, arm: int, code: int, reward: float) -> None:
        """Learn one row. The arm is given by its place and its code."""
        rewards = self.rewards
        if not rewards.rows:
            rewards.origin = reward
        self.stack.learn(x, arm, reward - rewards.origin)
        self.footprint.add(x, code)
        rewards.merge(1.0, reward - rewards.origin)
        rewards.rows += 1
        if not rewards.rows % self._every:
            self.stack.forget(self._factor)
            rewards.fade(self._factor)

    def taught(self, xs: Encoded, arms: np.ndarray, codes: np.ndarray, earned: np.ndarray) -> Self:
        """Return a learner that has also learnt these rows, each with its weight by now."""
        rewards, footprint = copy.copy(self.rewards), copy.copy(self.footprint)
        rewards.origin = rewards.origin if rewards.rows else float(earned[0])
        steps = (rewards.rows + np.arange(len(xs) + 1)) // self._every
        weights, earned = self._factor ** (steps[-1] - steps[:-1]), earned - rewards.origin

        def seen(rows: slice, dense: np.ndarray) -> None:
            footprint.extend(marks_of(dense), codes[rows])

        stack = self.stack.taught(xs, arms, earned, weights, float(weights[0]), seen)
        mean = float(np.average(earned, weights=weights))
        rewards.fade(float(weights[0]))
        rewards.merge(float(weights.sum()), mean, float(weights @ (earned - mean) ** 2))
        rewards.rows += len(xs)
        return type(self)(self.settings, stack, rewards, footprint)

    def forecasts(
        self, xs: Encoded, mask: np.ndarray, lots: np.ndarray | None = None
    ) -> Iterator[Forecast]:
        """Score many rows, a chunk at a time. The means are on the rewards' own scale."""
        for rows, dense in self.stack.chunks(xs):
            own = np.zeros(len(dense)) if lots is None else lots[rows]
            found = self.stack.forecast(dense, mask, own, self.policy())
            yield found._replace(means=found.means.astype(float) + self.rewards.origin)
