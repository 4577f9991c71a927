"""Deciding which column of a log plays which role, from what was asked, names and values.

What is clear is taken. What is ambiguous stops, with an option to paste. A column that could fill
an empty role, but is not clear enough to be taken, gets a warning.
"""

from typing import NamedTuple

from psijax._tables.raw_table import RawTable
from psijax.datasets.interactions.column_choice import ColumnChoice, Picks
from psijax.datasets.interactions.roles.assignment import RoleAssignment
from psijax.datasets.interactions.roles.reward import find_reward, warn_of_unused_rewards
from psijax.datasets.interactions.roles.timestamp import find_time, warn_of_unused_times
from psijax.datasets.interactions.roles.user_item import find_ids
from psijax.datasets.interactions.worth import RATE, Worth


class ColumnPlan(NamedTuple):
    """The columns to read. A role with no position was declined by the user."""

    picks: Picks
    # Roles that the log can do without: if their cells cannot be read, that is only a warning.
    optional: set[str]
    worth: Worth | None


def assign(
    table: RawTable,
    choice: ColumnChoice | None,
    remembered: ColumnChoice | None,
    worth: Worth | None,
) -> ColumnPlan:
    """Give each role its column. `remembered` fills in for `choice`, wherever it fits."""
    assignment = RoleAssignment(table, choice, remembered)
    find_ids(assignment)
    find_time(assignment)
    find_reward(assignment, worth)
    warn_of_unused_rewards(assignment)
    warn_of_unused_times(assignment)
    worth = worth or (RATE if len(assignment.picks.get("reward", ())) > 1 else None)
    optional = assignment.optional - ({"reward"} if worth else set())
    return ColumnPlan(assignment.picks, optional, worth)


def require_ids(
    table: RawTable, choice: ColumnChoice | None, remembered: ColumnChoice | None
) -> None:
    """Raise unless a table clearly has a user and an item."""
    find_ids(RoleAssignment(table, choice, remembered), guessing=False)
