"""The settings of an agent."""

import dataclasses
import difflib
import math
from numbers import Real
from typing import Any

from psijax._inputs import checks

# Forgetting takes a pass over all arms, so it is done this often in a half-life.
_STEPS_A_HALF_LIFE = 16

# The others shape the model, or its draws, from the start.
CHANGEABLE = ("floor", "alpha", "gamma", "half_life")
_OF_OTHER_LIBRARIES = (
    "epsilon",
    "temperature",
    "learning_rate",
    "exploration",
    "settings",
    "sample",
)


@dataclasses.dataclass(frozen=True)
class AgentSettings:
    """How an agent learns and explores. `Agent` describes each."""

    seed: int = 0
    half_life: float | None = None
    rank: int = 8
    ridge: float = 6.0
    alpha: float = 0.6
    gamma: float = 100.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        forgets = self.half_life is not None and self.half_life != math.inf
        vars(self).update(
            seed=checks.integer("seed", self.seed, minimum=0),
            half_life=_number("half_life", self.half_life, 1, 1e15) if forgets else None,
            rank=checks.integer("rank", self.rank, minimum=0),
            ridge=_number("ridge", self.ridge, 1e-6, 1e12),
            alpha=_number("alpha", self.alpha, -1e6, 1e6),
            gamma=_number("gamma", self.gamma, 0, 1e12),
            floor=_number("floor", self.floor, 0, 1),
        )

    @property
    def forgetting_schedule(self) -> tuple[int, float]:
        """After how many rows the agent forgets, and by what factor."""
        if self.half_life is None:
            return 2**62, 1.0
        every = max(round(self.half_life / _STEPS_A_HALF_LIFE), 1)
        return every, 0.5 ** (every / self.half_life)


def refuse_fixed_setting(name: str) -> None:
    """Raise for an attribute that looks like a setting, but would be ignored."""
    known = [*(each.name for each in dataclasses.fields(AgentSettings)), *_OF_OTHER_LIBRARIES]
    if name not in CHANGEABLE and difflib.get_close_matches(name.lower(), known, 1, 0.8):
        raise AttributeError(
            f"{name!r} cannot be set on an agent: only {', '.join(CHANGEABLE)} can change"
        )


def _number(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r:.60}")
    return float(value)
