"""All that an agent asks of its model. Arms go by their places, and contexts are encoded."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from psijax.agent.allowed import AllowedArms, Offer
from psijax.agent.settings import AgentSettings
from psijax.state import State

# Alpha, gamma and floor in the units of the rewards, each arm's rows and share as (2, arms), and
# the weight, the mean and the standard deviation of all rewards.
Policy = tuple[float, float, float, np.ndarray, tuple[float, float, float]]
Batch = tuple[Offer, np.ndarray, np.ndarray, np.ndarray]  # arms, contexts, rewards, weights
Slate = list[
    tuple[int, float]
]  # the place of each arm, among candidates if any, and its probability
Uniforms = Callable[[int], float]  # the random numbers of a request


class Forecast(NamedTuple):
    """For each row and arm its probability and mean reward.

    With an offer, there is one row, and a column for each arm that is offered.
    """

    probabilities: np.ndarray
    means: np.ndarray
    offer: Offer | None = None


class ArmModel(Protocol):
    """It takes no lock, and `copy.copy` of it shares nothing that changes."""

    settings: AgentSettings
    chunk_rows: int  # the most rows to give it at once
    needs_shares: bool  # whether it reads how often each arm was allowed

    def slate(self, x: array, offer: Offer, k: int, uniforms: Uniforms, policy: Policy) -> Slate:
        """Draw up to k arms, each as if only those that are left had been offered."""

    def slates(
        self, xs: np.ndarray, allowed: AllowedArms, k: int, uniforms: list[Uniforms], policy: Policy
    ) -> list[Slate]:
        """Do `slate` for many rows."""

    def probabilities(self, x: array, offer: Offer, policy: Policy) -> np.ndarray:
        """Return that of each arm that is offered."""

    def predict(self, x: array, offer: Offer, policy: Policy) -> np.ndarray:
        """Return the means and the widths of the arms that are offered, as two rows."""

    def forecasts(self, xs: np.ndarray, allowed: AllowedArms, policy: Policy) -> Iterator[Forecast]:
        """Score many rows, in order."""

    def learn(self, x: array, arm: int, reward: float, features: np.ndarray | None) -> None:
        """Learn one row. An arm that comes with its features may have a negative place."""

    def forget(self, factor: float) -> None:
        """Lower the weight of all rows so far."""

    def lowered(self, by: float) -> Self:
        """Return a new model, for which all past rewards were lower by so much."""

    def learn_batches(self, factor: float, batches: Iterable[Batch]) -> Self:
        """Return a new model that has forgotten by this factor, and then learnt these rows."""

    def with_arms(self, kept: Sequence[int], count: int, room: int, described: Offer) -> Self:
        """Return a new model of `count` arms, with room for more: these, then untrained ones.

        `described` has the features of those that are new or have changed, by their new places.
        """

    def compile(self, room: int, settings: AgentSettings, only_if_in_use: bool) -> None:
        """Compile all that single rounds need, with this room and these settings.

        It reads nothing that is learnt, so it can run while others use the model.
        """

    def untrained(self) -> Self:
        """Return a model like this one that has learnt nothing."""

    def states(self) -> State:
        """Return a copy of what it has learnt, for a model file."""
