"""An agent without its ids and columns: encoded rows in, probabilities out."""

import copy
import dataclasses
import math
from array import array
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from psijax.agent.allowed import AllowedArms, Offer
from psijax.agent.encoding.encoder import EncodedRows
from psijax.agent.exposure import Exposure
from psijax.agent.models.interface import ArmModel, Forecast, Policy, Slate, Uniforms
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

    @property
    def spread(self) -> float:
        """The standard deviation. While all rewards are equal, so are the means: any will do."""
        return max(math.sqrt(self.squares / self.weight), 1e-20) if self.squares else 1.0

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
        spread, weight, settings = self.rewards.spread, self.rewards.weight, self.settings
        gamma = min(settings.gamma * math.sqrt(weight) / spread, 1e37)
        moments, counts = (weight, self.rewards.mean, spread), self.exposure.rows_and_shares
        return settings.alpha * spread, gamma, settings.floor, counts, moments

    def slate(self, x: array, offer: Offer, k: int, uniforms: Uniforms) -> Slate:
        """Draw up to k arms."""
        return self.model.slate(x, offer, k, uniforms, self.policy())

    def count_request(self, offer: Offer) -> None:
        """Note which arms a request allowed, which sets their shares."""
        if self.model.needs_shares:
            self.exposure.add_request(offer.places)

    def count_requests(self, allowed: AllowedArms) -> None:
        """Do `count_request` for many rows."""
        if self.model.needs_shares:
            self.exposure.add_requests(len(allowed.rows), allowed.counts())

    def slates(
        self, xs: EncodedRows, allowed: AllowedArms, k: int, uniforms: Callable[..., Uniforms]
    ) -> list[Slate]:
        """Do `slate` for many rows. `uniforms` takes the place of a row, and its context."""
        slates = list[Slate]()
        for rows, dense in xs.chunks(self.model.chunk_rows):
            own = [uniforms(at, x) for at, x in enumerate(dense, rows.start)]
            slates += self.model.slates(dense, allowed[rows], k, own, self.policy())
        return slates

    def predict(self, x: array, offer: Offer) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the widths, on the rewards' own scale."""
        means, widths = self.model.predict(x, offer, self.policy()).astype(float)
        return means + self.rewards.origin, widths * self.rewards.spread

    def learn(self, x: array, arm: int, reward: float, features: np.ndarray | None = None) -> None:
        """Learn one row. The arm is given by its place, which is negative for a candidate."""
        rewards = self.rewards
        origin = rewards.origin if rewards.rows else reward
        self.model.learn(x, arm, reward - origin, features)
        rewards.origin = origin
        if arm >= 0:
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
        self, xs: EncodedRows, arms: Offer, earned: np.ndarray, allowed: AllowedArms | None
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
        if allowed is not None and model.needs_shares:
            exposure.add_requests(len(xs), allowed.counts())
        known = arms.places >= 0
        counts = np.bincount(arms.places[known], weights[known], len(exposure.rows))
        exposure.add_rows(slice(None), counts)
        own, chunks = earned - rewards.origin, xs.chunks(model.chunk_rows)
        batches = ((arms.take(rows), dense, own[rows], weights[rows]) for rows, dense in chunks)
        return type(self)(self.settings, model.learn_batches(factor, batches), exposure, rewards)

    def forecasts(self, xs: EncodedRows, allowed: AllowedArms) -> Iterator[Forecast]:
        """Score many rows, a few at a time. The means are on the rewards' own scale."""
        for rows, dense in xs.chunks(self.model.chunk_rows):
            for found in self.model.forecasts(dense, allowed[rows], self.policy()):
                yield found._replace(means=found.means.astype(float) + self.rewards.origin)
