"""An agent without its ids and columns: encoded rows in, probabilities out."""

import copy
import dataclasses
import math
from array import array
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from psijax.agent.allowed import AllowedArms
from psijax.agent.encoding.encoder import EncodedRows
from psijax.agent.exposure import Exposure
from psijax.agent.models.interface import ArmModel, Forecast, Policy
from psijax.agent.settings import AgentSettings

# The standard deviations by which the mean reward may lie from the origin.
_MOST_OFFSET = 3


@dataclasses.dataclass
class RewardStats:
    """The level and the spread of the rewards, which free the policy from their scale.

    The model learns rewards minus `origin`, which is what it expects of an arm that it knows
    nothing of. The moments are of those differences, and are forgotten as the model's rows are.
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

    def move_origin(self) -> float:
        """Move it to the mean if that is far away, as after an outlier. Return by how much."""
        if self.mean * self.mean * self.weight <= _MOST_OFFSET**2 * self.squares:
            return 0.0
        before, self.origin = self.origin, self.origin + self.mean
        self.mean -= self.origin - before
        return self.origin - before


@dataclasses.dataclass
class Learner:
    """The model, and what the policy knows of the rewards and the arms. It takes no lock."""

    settings: AgentSettings
    model: ArmModel
    exposure: Exposure
    rewards: RewardStats = dataclasses.field(default_factory=RewardStats)

    def __post_init__(self) -> None:
        self._every, self._factor = self.settings.forgetting_schedule
        self.model.settings = self.settings

    def __copy__(self) -> Self:
        parts = self.model, self.exposure, self.rewards
        return type(self)(self.settings, *map(copy.copy, parts))  # type: ignore[arg-type]

    def untrained(self) -> Self:
        """Return a learner like this one that has learnt nothing."""
        return type(self)(
            self.settings, self.model.untrained(), Exposure.of(0 * self.exposure.rows)
        )

    def policy(self) -> Policy:
        """Widths and gaps count in standard deviations of the rewards, and γ grows as √rows."""
        rewards, settings = self.rewards, self.settings
        # While all rewards are equal, so are the means, and any spread will do.
        spread = math.sqrt(rewards.squares / rewards.weight) if rewards.squares else 1.0
        spread = max(spread, 1e-20)
        gamma = min(settings.gamma * math.sqrt(rewards.weight) / spread, 1e37)
        return settings.alpha * spread, gamma, settings.floor, self.exposure.rows_and_shares

    def learn(self, x: array, arm: int, reward: float) -> None:
        """Learn one row. The arm is given by its place."""
        rewards = self.rewards
        if not rewards.rows:
            rewards.origin = reward
        self.model.learn(x, arm, reward - rewards.origin)
        self.exposure.add_rows(arm, 1.0)
        rewards.merge(1.0, reward - rewards.origin)
        rewards.rows += 1
        if moved := rewards.move_origin():
            self.model = self.model.lowered(moved)
        if not rewards.rows % self._every:
            self.model.forget(self._factor)
            self.exposure.decay(self._factor)
            rewards.decay(self._factor)

    def learn_batch(
        self, xs: EncodedRows, arms: np.ndarray, earned: np.ndarray, allowed: AllowedArms | None
    ) -> Self:
        """Return a learner that has also learnt these rows, each with its weight by now."""
        rewards, exposure, model = copy.copy(self.rewards), copy.copy(self.exposure), self.model
        rewards.origin = rewards.origin if rewards.rows else float(earned[0])
        steps = (rewards.rows + np.arange(len(xs) + 1)) // self._every
        weights = self._factor ** (steps[-1] - steps[:-1])
        mean = float(np.average(own := earned - rewards.origin, weights=weights))
        rewards.decay(factor := float(weights[0]))
        rewards.merge(float(weights.sum()), mean, float(weights @ (own - mean) ** 2))
        if (moved := rewards.move_origin()) and rewards.rows:
            model = model.lowered(moved)
        rewards.rows += len(xs)

        exposure.decay(factor)
        if allowed is not None:
            exposure.add_requests(len(xs), allowed.counts())
        exposure.add_rows(slice(None), np.bincount(arms, weights, len(exposure.rows)))
        own, chunks = earned - rewards.origin, xs.chunks(model.chunk_rows)
        batches = ((arms[rows], dense, own[rows], weights[rows]) for rows, dense in chunks)
        return type(self)(self.settings, model.learn_batches(factor, batches), exposure, rewards)

    def forecasts(
        self,
        xs: EncodedRows,
        allowed: AllowedArms,
        uniform: Callable[[int, np.ndarray], float] | None = None,
    ) -> Iterator[Forecast]:
        """Score many rows, a chunk at a time. The means are on the rewards' own scale.

        `uniform` gives the random number of a row, from its place and its context.
        """
        for rows, dense in xs.chunks(self.model.chunk_rows):
            own = [uniform(at, x) if uniform else 0.0 for at, x in enumerate(dense, rows.start)]
            found = self.model.forecast(dense, allowed[rows].masks(), np.array(own), self.policy())
            yield found._replace(means=found.means.astype(float) + self.rewards.origin)
