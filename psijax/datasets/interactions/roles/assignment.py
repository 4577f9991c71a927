"""The roles that are filled so far, and the columns that are left."""

import warnings
from collections.abc import Callable, Iterable, Sequence

from psijax._tables.names import fold
from psijax._tables.raw_table import RawTable
from psijax.datasets.interactions import column_choice, column_names
from psijax.datasets.interactions.column_choice import IN_PYTHON, WITHOUT, ColumnChoice, Picks
from psijax.datasets.interactions.column_profiles import ColumnProfile

# Looking at a column's values takes milliseconds. Past so many, only fitting names are followed up.
_MOST_EXAMINED = 250

Rank = Callable[[str], int | None]


def _unexamined(names: Sequence[str]) -> set[int]:
    late = range(_MOST_EXAMINED, len(names))
    fitting = sorted(
        (own, at) for at in late if (own := column_names.any_rank(names[at])) is not None
    )
    return set(late).difference(at for _, at in fitting[:_MOST_EXAMINED])


class RoleAssignment:
    """Starts from what the user asked for. Columns are known by their positions."""

    def __init__(
        self, table: RawTable, choice: ColumnChoice | None, remembered: ColumnChoice | None
    ) -> None:
        if table.order and not (choice and choice.has_ids):
            choice = ColumnChoice(table.order.wanted | (choice.wanted if choice else {}))
        self.table, self.asked = table, choice is not None
        self.columns = list(map(ColumnProfile, table.names, table.sample))
        self.ignored = set(choice.ignored if choice else ()) | _unexamined(table.names)
        self.picks: Picks = choice.locate(table.names) if choice else {}
        self.optional: set[str] = set()
        self.named = set(self.picks)
        for role, where in (choice.wanted if choice else {}).items():
            if role not in self.picks:
                raise ValueError(
                    f"{table.source} does not have the columns asked for: {where!r} is not among "
                    f"{table.names[:20]}"
                )
            is_rate = role == "reward" and len(self.picks[role]) == 2 and "/" in where
            if len(self.picks[role]) > 1 and role != "time" and not is_rate:
                raise ValueError(f"columns: only the time can be joined from several, not {role}")
        earlier = remembered.locate_by_name(table.names) if remembered else {}
        for role, positions in earlier.items():
            taken = set(choice.ignored if choice else ()).union(*self.picks.values())
            if role not in self.picks and taken.isdisjoint(positions):
                self.picks[role] = positions

    def is_open(self, role: str) -> bool:
        """Whether a role is empty, and the user has not just said that it should be."""
        return not self.picks.get(role) and role not in self.named

    def column(self, role: str) -> ColumnProfile:
        """Return the first column of a role that is filled."""
        return self.columns[self.picks[role][0]]

    def free(self, test: Callable[[ColumnProfile], object] = lambda _: True) -> list[int]:
        """Return the columns without a role that pass a test."""
        taken = self.ignored.union(*self.picks.values())
        return [at for at, each in enumerate(self.columns) if at not in taken and test(each)]

    def best(self, rank: Rank, test: Callable[[ColumnProfile], object]) -> list[int]:
        """Return the free columns whose names fit best, of those that pass a test."""
        fitting = self.free(lambda each: rank(each.name) is not None and test(each))
        ranks = {at: rank(self.columns[at].name) or 0 for at in fitting}
        return [at for at, own in ranks.items() if own == min(ranks.values())]

    def usual(
        self, rank: Rank, test: Callable[[ColumnProfile], object] = lambda _: True
    ) -> list[int]:
        """Do `best`, if it is one of the usual names that fits best."""
        found = self.best(rank, test)
        return [at for at in found if (rank(self.columns[at].name) or 0) < column_names.BY_RULE]

    def describes_an_id(self, column: ColumnProfile) -> bool:
        """Whether this is a fact about the user or the item, and not about the row."""
        return any(column.is_fixed_by(self.column(role)) for role in ("user", "item"))

    def option(self, **more: tuple[int, ...]) -> str:
        """Return the option for the roles so far, and these."""
        return column_choice.option(self.picks | more, self.table.names)

    def listed(self, positions: Iterable[int]) -> str:
        """Name columns in a message."""
        *others, last = [repr(self.columns[at].name) for at in positions]
        return f"{', '.join(others[:30])} or {last}" if others else last

    def take_one(self, role: str, found: list[int]) -> None:
        """Fill a role, or stop if several columns fit it equally well."""
        if len(found) > 1:
            problem = f"is ambiguous: the {role} could be {self.listed(found)}"
            if len({fold(self.columns[at].name) for at in found}) == 1:
                problem = f"has two columns named {self.listed(found[:1])}"
            options = " or ".join(self.option(**{role: (at,)}) for at in found[:4])
            raise ValueError(f"{self.table.source} {problem}. Say which {IN_PYTHON}: {options}")
        if found:
            self.picks[role] = (found[0],)

    def warn(self, message: str) -> None:
        """Warn about this table."""
        warnings.warn(f"{self.table.source}: {message}", stacklevel=2)

    def warn_of_unused(self, role: str, found: list[int], advice: str = "") -> None:
        """Warn of unused columns that could fill an empty role, the likeliest first."""
        advice = advice or f"To use it, pass {self.option(**{role: (found[0],)})} {IN_PYTHON}"
        self.warn(
            f"{self.listed(found)} could be the {role} but is not used, so {WITHOUT[role]}. "
            f"{advice}. To say that there is none, write {role}=_"
        )
