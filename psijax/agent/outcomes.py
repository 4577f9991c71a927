"""What a choice led to: checking its reward, weight and place, one by one or in a table."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psijax._tables import Table, cells, shown
from psijax.agent.encoding import values
from psijax.agent.settings import MOST_REWARD, unwrapped


class Quantity(NamedTuple):
    """A kind of number, and its range."""

    name: str
    low: float
    high: float
    is_whole: bool = False

    def within(self, ends: Sequence[float] | None) -> "Quantity":
        """Return it with this range, if there is one."""
        return self if ends is None else self._replace(low=ends[0], high=ends[1])

    @property
    def wanted(self) -> str:
        """What it must be, for a message."""
        ends = f"from {self.low:g} to {self.high:g}"
        ends = f"within ±{self.high:g}" if self.low == -self.high else ends
        is_set = self.name == REWARD.name and self != REWARD
        return f"a {'whole ' * self.is_whole}number {ends}" + ", the agent's reward_range" * is_set

    def one(self, value: object) -> float:
        """Check a single one, which may be a NumPy or JAX scalar, or text."""
        if type(value) in (float, int, bool):
            found: Any = value
        else:
            try:
                found = values.number(unwrapped(value))
            except ValueError:
                found = math.nan
        if not self.low <= found <= self.high or (self.is_whole and found % 1):
            raise ValueError(f"{self.name} must be {self.wanted}, got {shown(value)}")
        return float(found)

    def column(self, table: Table, name: str | None) -> np.ndarray:
        """Check a table's column, refusing a gap. Without a column, each is 1."""
        if name is None:
            return np.ones(table.rows)
        found = cells.numbers(table, name)
        table.refuse(name, np.isnan(found), f"the {self.name} is missing")
        wrong = (found < self.low) | (found > self.high) | (self.is_whole & (found % 1 != 0))
        table.refuse(name, wrong, f"the {self.name} must be {self.wanted}, got {{}}")
        return found


REWARD = Quantity("reward", -MOST_REWARD, MOST_REWARD)
COST = Quantity("cost", -MOST_REWARD, MOST_REWARD)
WEIGHT = Quantity("weight", 0, 1e9)
PLACE = Quantity("place", 1, 1e9, is_whole=True)
