"""An agent without its ids and columns: encoded rows in, probabilities out."""

import copy
import dataclasses
import math
from array import array
from collections.abc import Iterator
from typing import Self

import numpy as np

from psijax.agent.encoding.encoder import EncodedRows
from psijax.agent.fingerprints import Fingerprints, row_hashes
from psijax.agent.models.interface import ArmModel, Batch, Forecast, Policy
from psijax.agent.settings import AgentSettings


@dataclasses.dataclass
class RewardStats:
    """The level and the spread of the rewards, which free the policy from their scale.

    The model learns rewards minus `origin`, which is the first one. The moments are of those
    differences, and are forgotten as the model's rows are.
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

    def decay(self, factor: float) -> None:
        """Lower the weight of all rows."""
        self.weight, self.squares = factor * self.weight, factor * self.squares


@dataclasses.dataclass
class Learner:
    """The model, and what the policy knows of the rewards. It takes no lock of its own."""

    settings: AgentSettings
    model: ArmModel
    rewards: RewardStats = dataclasses.field(default_factory=RewardStats)
    fingerprints: Fingerprints = dataclasses.field(default_factory=Fingerprints)

    def __post_init__(self) -> None:
        self._every, self._factor = self.settings.forgetting_schedule

    def __copy__(self) -> Self:
        copies = copy.copy(self.model), copy.copy(self.rewards), copy.copy(self.fingerprints)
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
        self.model.learn(x, arm, reward - rewards.origin)
        self.fingerprints.add(x, code)
        rewards.merge(1.0, reward - rewards.origin)
        rewards.rows += 1
        if not rewards.rows % self._every:
            self.model.forget(self._factor)
            rewards.decay(self._factor)

    def learn_batch(
        self, xs: EncodedRows, arms: np.ndarray, codes: np.ndarray, earned: np.ndarray
    ) -> Self:
        """Return a learner that has also learnt these rows, each with its weight by now."""
        rewards, fingerprints = copy.copy(self.rewards), copy.copy(self.fingerprints)
        rewards.origin = rewards.origin if rewards.rows else float(earned[0])
        steps = (rewards.rows + np.arange(len(xs) + 1)) // self._every
        weights, earned = self._factor ** (steps[-1] - steps[:-1]), earned - rewards.origin

        def batches() -> Iterator[Batch]:
            for rows, dense in xs.chunks(self.model.chunk_rows):
                yield arms[rows], dense, earned[rows], weights[rows]
                fingerprints.extend(row_hashes(dense), codes[rows])

        model = self.model.learn_batches(float(weights[0]), batches())
        mean = float(np.average(earned, weights=weights))
        rewards.decay(float(weights[0]))
        rewards.merge(float(weights.sum()), mean, float(weights @ (earned - mean) ** 2))
        rewards.rows += len(xs)
        return type(self)(self.settings, model, rewards, fingerprints)

    def forecasts(
        self, xs: EncodedRows, mask: np.ndarray, uniforms: np.ndarray | None = None
    ) -> Iterator[Forecast]:
        """Score many rows, a chunk at a time. The means are on the rewards' own scale."""
        for rows, dense in xs.chunks(self.model.chunk_rows):
            own = np.zeros(len(dense)) if uniforms is None else uniforms[rows]
            found = self.model.forecast(dense, mask, own, self.policy())
            yield found._replace(means=found.means.astype(float) + self.rewards.origin)
