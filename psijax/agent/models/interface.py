"""All that an agent asks of its model. Arms go by their places, and contexts are encoded."""

from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from psijax.agent.settings import AgentSettings
from psijax.state import State

# Alpha, gamma and floor in the units of the rewards, and each arm's rows and share as (2, arms).
Policy = tuple[float, float, float, np.ndarray]
Batch = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # arms, contexts, rewards, weights


class Forecast(NamedTuple):
    """For each row and arm its probability and mean reward, and for each row the arm drawn."""

    probabilities: np.ndarray
    means: np.ndarray
    choices: np.ndarray


class ArmModel(Protocol):
    """It takes no lock, and `copy.copy` of it shares nothing that changes.

    A mask says which arms are allowed, and None allows all. A uniform from [0, 1) makes a draw.
    """

    settings: AgentSettings
    chunk_rows: int  # the most rows to give it at once

    def choose(
        self, x: array, mask: np.ndarray | None, uniform: float, policy: Policy
    ) -> tuple[list[float], int]:
        """Return each arm's probability, perhaps followed by zeros, and the arm drawn."""

    def forecast(
        self, xs: np.ndarray, masks: np.ndarray, uniforms: np.ndarray, policy: Policy
    ) -> Forecast:
        """Do `choose` for many rows, each with its mask."""

    def learn(self, x: array, arm: int, reward: float) -> None:
        """Learn one row."""

    def forget(self, factor: float) -> None:
        """Lower the weight of all rows so far."""

    def lowered(self, by: float) -> Self:
        """Return a new model, for which all past rewards were lower by so much."""

    def learn_batches(self, factor: float, batches: Iterable[Batch]) -> Self:
        """Return a new model that has forgotten by this factor, and then learnt these rows."""

    def with_arms(self, kept: Sequence[int], count: int, room: int) -> Self:
        """Return a new model of `count` arms, with room for more: these, then untrained ones."""

    def compile(self, room: int, settings: AgentSettings, only_if_in_use: bool) -> None:
        """Compile all that single rounds need, with this room and these settings.

        It reads nothing that is learnt, so it can run while others use the model.
        """

    def untrained(self) -> Self:
        """Return a model like this one that has learnt nothing."""

    def states(self) -> State:
        """Return a copy of what it has learnt, for a model file."""
