"""The settings of an agent."""

import dataclasses
import difflib
import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from psijax._inputs import checks
from psijax._tables import shown
from psijax.policy.state import Start

# The squares of rewards are summed in float32.
MOST_REWARD = 1e15

# The others shape the model, or its draws, from the start.
CHANGEABLE = ("floor", "alpha", "gamma", "half_life", "budget", "unknown", "reward_range")
# The first three are settings of other libraries.
_TRIED = "epsilon", "temperature", "learning_rate", "exploration", "settings", "sample"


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
    budget: float | None = None
    unknown: str = "raise"
    reward_range: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.unknown, str) or self.unknown not in ("raise", "ignore"):
            raise ValueError(f"unknown must be 'raise' or 'ignore', got {shown(self.unknown)}")
        vars(self).update(
            seed=checks.integer("seed", self.seed, minimum=0),
            half_life=_unless_endless("half_life", self.half_life, 1),
            rank=checks.integer("rank", self.rank, minimum=0),
            ridge=number("ridge", self.ridge, 1e-6, 1e12),
            alpha=number("alpha", self.alpha, -1e6, 1e6),
            gamma=number("gamma", self.gamma, 0, 1e12),
            floor=number("floor", self.floor, 0, 1),
            budget=checked_budget(self.budget),
            reward_range=None if self.reward_range is None else _range(self.reward_range),
        )

    def start(self, arms: int) -> Start:
        """Return them as a policy of so many arms takes them."""
        low, high = self.reward_range or (0, 0)
        own = self.alpha, self.gamma, self.floor, self.half_life or math.inf, math.inf
        breadth = AgentSettings.ridge / self.ridge
        return Start(*map(np.float32, (*own, max(arms, 1), breadth, high - low)))


def refuse_fixed_setting(name: str) -> None:
    """Raise for an attribute that looks like a setting, but would be ignored."""
    known = [*(each.name for each in dataclasses.fields(AgentSettings)), *_TRIED]
    if name not in CHANGEABLE and difflib.get_close_matches(name.lower(), known, 1, 0.8):
        raise AttributeError(
            f"{name!r} cannot be set on an agent: only {', '.join(CHANGEABLE)} and costs can change"
        )


def unwrapped(value: object) -> object:
    """Return what a NumPy or JAX scalar holds."""
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def number(name: str, value: object, low: float, high: float) -> float:
    """Check a number that was given in Python, which may be a NumPy or JAX scalar."""
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {shown(value)}")
    return float(value)


def checked_budget(budget: object) -> float | None:
    """Return None for no limit."""
    return _unless_endless("budget", budget, 0)


def _unless_endless(name: str, value: object, low: float) -> float | None:
    is_endless = value is None or (isinstance(value, float) and value == math.inf)
    return None if is_endless else number(name, value, low, MOST_REWARD)


def _range(given: object) -> tuple[float, float]:
    is_list = isinstance(given, tuple | list | np.ndarray)
    if not is_list or (ends := np.array(given, object)).shape != (2,):
        raise ValueError(f"reward_range must be the lowest and highest reward, got {shown(given)}")
    low, high = (number("each end of reward_range", end, -MOST_REWARD, MOST_REWARD) for end in ends)
    if low >= high:
        raise ValueError(f"reward_range must rise from its first number, got {shown(given)}")
    return low, high
