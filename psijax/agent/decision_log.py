"""Logged decisions: contexts, each with its arm, its reward and perhaps its probability."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from psijax._tables import Table, cells, find, fold, listed
from psijax.agent.encoding import values

# The squares of rewards are summed in float32.
_MOST_REWARD = 1e15
_PROBABILITIES = ("probability", "propensity", "propensityscore", "pscore", "prob")


class DecisionLog(NamedTuple):
    """A table split into its contexts and the names of the other columns, by role."""

    table: Table
    roles: dict[str, str]

    @classmethod
    def split(
        cls,
        table: Table,
        asked: Mapping[str, str],
        remembered: Mapping[str, str],
        taken: Collection[str],
    ) -> "DecisionLog":
        """Find the roles that are asked for, and a probability if there is one.

        A role that is asked for by its own name may also go by the name it had in an earlier log.
        `taken` holds the names of the contexts' columns.
        """
        header, roles = list(table.cells), dict[str, str]()
        for role in dict.fromkeys([*asked, "probability"]):
            names: list[Any] = [asked.get(role, role)]
            if names[0] == role:
                usual = [name for name in header if fold(name) in _PROBABILITIES]
                names += [remembered.get(role, role), *usual * (role == "probability")]
            found = [own for name in names if (own := find(name, header)) is not None]
            found = [own for own in found if role in asked or own not in taken]
            if found and (found[0] in taken or found[0] in roles.values()):
                other = "a part of the context" if found[0] in taken else "another role"
                raise ValueError(f"the column {found[0]!r} cannot be both the {role} and {other}")
            if found:
                roles[role] = found[0]
            elif role in asked:
                raise ValueError(
                    f"{table.source} has no column {names[0]!r}; it has {listed(table.labels)}. "
                    f"Name the {role}'s with --{role} (`{role}=` in Python)"
                )
        return cls(table, roles)

    @property
    def contexts(self) -> Table:
        """The columns that have no role."""
        return self.table.without(list(self.roles.values()))

    def rewards(self) -> np.ndarray:
        """Return the rewards, refusing a gap."""
        found = cells.numbers(self.table, name := self.roles["reward"])
        self.table.refuse(name, np.isnan(found), "the reward is missing")
        too_large = np.abs(found) > _MOST_REWARD
        self.table.refuse(name, too_large, f"the reward {{}} is beyond ±{_MOST_REWARD:g}")
        return found

    def probabilities(self) -> np.ndarray:
        """Return the logged probabilities."""
        found = cells.numbers(self.table, name := self.roles["probability"])
        self.table.refuse(name, np.isnan(found), "the probability is missing")
        wrong = (found < 1e-30) | (found > 1 + 1e-6)
        self.table.refuse(name, wrong, "a probability must be above 0 and at most 1, got {}")
        return np.minimum(found, 1)


def one_reward(value: Any) -> float:
    """Check a single reward, which may be a NumPy or JAX scalar."""
    if type(value) in (float, int) and -_MOST_REWARD <= value <= _MOST_REWARD:
        return float(value)
    try:
        found = values.number(value.item() if getattr(value, "shape", None) == () else value)
    except ValueError:
        found = math.nan
    if not abs(found) <= _MOST_REWARD:
        raise ValueError(f"reward must be a number within ±{_MOST_REWARD:g}, got {value!r:.60}")
    return found
