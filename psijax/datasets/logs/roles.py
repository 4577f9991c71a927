"""Deciding which column of a log plays which role, from what was asked, names and values.

What is clear is taken. What is ambiguous stops, with an option to paste. A column that could fill
an empty role, but is not clear enough to be taken, gets a warning.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

from psijax.datasets.logs import names
from psijax.datasets.logs.columns import Choice, Picks, option
from psijax.datasets.logs.profiles import Profile
from psijax.datasets.logs.tables import SAMPLE_ROWS, RawTable

WITHOUT = {
    "reward": "every row counts as a like",
    "time": "the rows are taken to be oldest first",
    "clock": "only the dates are used",
}
_IN_PYTHON = "(`columns=` in Python)"
_YMD = ("year", "month", "day")


class Plan(NamedTuple):
    """The columns to read. A role with no position was declined by the user."""

    picks: Picks
    # Roles that the log can do without: if their cells cannot be read, that is only a warning.
    optional: set[str]


def assign(table: RawTable, choice: Choice | None, remembered: Choice | None = None) -> Plan:
    """Give each role its column. `remembered` fills in for `choice`, wherever it fits."""
    casting = _Casting(table, choice, remembered)
    casting.find_ids()
    casting.find_time()
    casting.find_reward()
    casting.point_out_the_rest()
    return Plan(casting.picks, casting.optional)


def require_ids(table: RawTable, choice: Choice | None, remembered: Choice | None) -> None:
    """Raise unless a table clearly has a user and an item."""
    _Casting(table, choice, remembered).find_ids(guessing=False)


class _Casting:
    """The roles that are filled so far, and the columns that are left."""

    def __init__(self, table: RawTable, choice: Choice | None, remembered: Choice | None) -> None:
        choice = choice or table.order
        self.table, self.asked = table, choice is not None
        self.columns = [Profile(*each) for each in zip(table.names, table.sample, strict=True)]
        self.ignored = set(choice.ignored if choice else ())
        self.picks: Picks = choice.locate(table.names) if choice else {}
        self.optional: set[str] = set()
        if choice and (
            lacking := [at for role, at in choice.wanted.items() if role not in self.picks]
        ):
            raise ValueError(
                f"{table.source} does not have the columns asked for, {lacking}: it has "
                f"{table.names[:20]}"
            )
        if several := [role for role in self.picks if len(self.picks[role]) > 1 and role != "time"]:
            raise ValueError(f"columns: only the time can be joined from several, not {several[0]}")
        for role, positions in (
            remembered.locate_by_name(table.names) if remembered else {}
        ).items():
            if role not in self.picks and set(positions) <= set(self.free()):
                self.picks[role] = positions

    def free(self, test: Callable[[Profile], object] = lambda _: True) -> list[int]:
        """Return the columns without a role that pass a test."""
        taken = self.ignored.union(*self.picks.values())
        return [at for at, each in enumerate(self.columns) if at not in taken and test(each)]

    def best(self, rank: Callable[[str], int | None], among: Iterable[int]) -> list[int]:
        """Return the columns whose names fit best: one, or several that fit equally."""
        ranks = {at: own for at in among if (own := rank(self.columns[at].name)) is not None}
        return [at for at, own in ranks.items() if own == min(ranks.values())]

    def is_usual(self, at: int, role: str) -> bool:
        """Whether a column has one of the role's usual names."""
        return names.ROLES.get(names.fold(self.columns[at].name)) == role

    def describes_an_id(self, column: Profile) -> bool:
        """Whether this is a fact about the user or the item, and not about the row."""
        ids = (self.columns[self.picks[role][0]] for role in ("user", "item"))
        return any(column.is_fixed_by(each) for each in ids)

    def option(self, **more: tuple[int, ...]) -> str:
        """Return the option for the roles so far, and these."""
        return option(self.picks | more, self.table.names)

    def listed(self, positions: Iterable[int], word: str = "or") -> str:
        """Name columns in a message."""
        *others, last = [repr(self.columns[at].name) for at in positions][:8]
        return f"{', '.join(others)} {word} {last}" if others else last

    def take_one(self, role: str, found: list[int]) -> None:
        """Fill a role, or stop if several columns fit it equally well."""
        if len(found) > 1:
            same = len({names.fold(self.columns[at].name) for at in found}) == 1
            problem = (
                f"has two columns named {self.listed(found[:1])}"
                if same
                else f"is ambiguous: the {role} could be {self.listed(found)}"
            )
            options = " or ".join(self.option(**{role: (at,)}) for at in found[:4])
            raise ValueError(f"{self.table.source} {problem}. Say which {_IN_PYTHON}: {options}")
        if found:
            self.picks[role] = (found[0],)

    def warn(self, message: str) -> None:
        """Warn about this table."""
        warnings.warn(f"{self.table.source}: {message}", stacklevel=2)

    def find_ids(self, guessing: bool = True) -> None:
        """Find the user by name, and the item by name or because no other column can be it."""
        for role, rank in (("user", names.user_rank), ("item", names.item_rank)):
            if role not in self.picks:
                fitting = self.best(rank, self.free(lambda each: not each.is_empty))
                usual = [at for at in self.best(rank, self.free()) if self.is_usual(at, role)]
                self.take_one(role, usual or fitting)
        lacking = [role for role in ("user", "item") if role not in self.picks]
        # A shop or an author can stand beside an item too, so a user is never guessed unasked.
        if lacking == ["item"] or (lacking == ["user"] and self.asked):
            other = self.picks["user" if lacking == ["item"] else "item"][0]
            found = self._ids_beside(self.columns[other])
            clear = self.asked or any(names.is_id(self.columns[at].name) for at in found)
            self.take_one(lacking[0], found if clear or guessing else [])
            if found and guessing and not clear:
                self.warn(f"{self.listed(found)} is taken as the item. {self.option()} confirms it")
        if not {"user", "item"} <= set(self.picks):
            raise ValueError(self._no_ids())

    def _possible_ids(self) -> list[int]:
        def possible(each: Profile) -> bool:
            named = names.reward_rank(each.name) is not None or names.is_outcome(each.name)
            other = each.is_flag or each.is_moment or each.is_clock or each.has_fractions
            other = other or (named and each.is_number) or names.fold(each.name) in names.ROLES
            return not (each.is_empty or each.is_date) and (names.is_id(each.name) or not other)

        return self.free(possible)

    def _ids_beside(self, other: Profile) -> list[int]:
        """Narrow down the columns that could be the other id."""
        columns, possible = self.columns, self._possible_ids()
        found = [at for at in possible if not names.is_circumstance(columns[at].name)]
        named = [at for at in found if names.is_id(columns[at].name)]

        def is_shared(at: int) -> bool:
            own = columns[at]
            return not (own.is_unique or own.is_fixed_by(other) or other.is_fixed_by(own))

        # Without a name to go by, the values must not speak against it.
        found = named or [at for at in found if is_shared(at) and not other.is_unique]
        for test in (
            lambda at: names.user_rank(columns[at].name) is None,
            is_shared,
            lambda at: bool(named) or not columns[at].is_number,
        ):
            found = [at for at in found if test(at)] or found
        return found

    def _no_ids(self) -> str:
        source, header = self.table.source, self.table.names
        lacking = [role for role in ("user", "item") if role not in self.picks]
        spare = [*self._possible_ids(), *self.free(lambda each: not names.is_index(each.name))]
        spare = sorted(dict.fromkeys(spare), key=lambda at: not names.is_id(header[at]))
        if len(spare) < len(lacking):
            return f"{source} has no user and item columns: it has only {header[:20]}"
        guess = {role: (at,) for role, at in zip(lacking, spare, strict=False)}
        return (
            f"{source} has no {' and '.join(lacking)} column{'s' * (len(lacking) - 1)} that can be "
            f"recognised: it has {header[:20]}. Name {'them' if lacking[1:] else 'it'} "
            f"{_IN_PYTHON}, as in {self.option(**guess)}"
        )

    def find_time(self) -> None:
        """Find when each row happened, in one column or in several."""
        if "time" in self.picks:
            return
        dated = self.free(lambda each: not each.is_clock)
        usual = [at for at in self.best(names.time_rank, dated) if self.is_usual(at, "time")]
        found = self.best(names.time_rank, self.free(self._is_own_time))
        found = found or self.free(self._is_unnamed_time)
        # Beside a real date, small numbers under "time" are how long something took.
        durations = (
            usual and self.columns[usual[0]].is_number and not self.columns[usual[0]].is_moment
        )
        if usual and not (durations and len(found) == 1 and self.columns[found[0]].is_moment):
            self.take_one("time", usual[:1] if self.asked else usual)
        elif len(found) == 1:
            self.picks["time"] = (found[0],)
        else:
            parts = [
                self.free(lambda each, unit=unit: names.fold(each.name) == unit) for unit in _YMD
            ]
            if not all(parts):
                return
            self.picks["time"] = tuple(part[0] for part in parts)
        first = self.picks["time"][0]
        if self.asked or not self.is_usual(first, "time"):
            self.optional.add("time")
        clocks = self.free(lambda each: self._is_clock_of(each, self.columns[first]))
        if clocks:
            self.picks["time"] += (clocks[0],)
            self.optional.add("clock")

    def _is_own_time(self, column: Profile) -> bool:
        rank = names.time_rank(column.name)
        counts = "timestamp" in names.fold(column.name) and column.is_number
        if rank is None or not (column.is_moment or counts):
            return False
        return rank <= names.BY_RULE or not self.describes_an_id(column)

    def _is_unnamed_time(self, column: Profile) -> bool:
        """Dates under a name that says nothing: an index, or ones that vary for users and items."""
        if not column.is_date or names.is_other_date(column.name):
            return False
        ids = (self.columns[self.picks[role][0]] for role in ("user", "item"))
        return names.is_index(column.name) or all(column.is_fixed_by(each) is False for each in ids)

    @staticmethod
    def _is_clock_of(column: Profile, date: Profile) -> bool:
        if date.has_time_of_day or not names.is_clock_of(column.name, date.name):
            return False
        return column.is_clock or column.is_moment or names.fold(column.name) in ("time", "hour")

    def find_reward(self) -> None:
        """Take a usual name, or else a yes-or-no outcome, a rating or a count."""
        if "reward" in self.picks:
            return
        usual = [
            at for at in self.best(names.reward_rank, self.free()) if self.is_usual(at, "reward")
        ]
        outcomes = self.free(lambda each: names.is_outcome(each.name) and each.is_flag)
        numbers = self.free(lambda each: each.is_number and not each.is_moment)
        numbers = self.best(names.reward_rank, numbers)
        numbers = [at for at in numbers if not self.describes_an_id(self.columns[at])]
        if usual:
            self.take_one("reward", usual[:1] if self.asked else usual)
        elif outcomes:
            # To go on without one would make a like of every row that says no.
            self.take_one("reward", outcomes)
        elif len(numbers) == 1:
            self.take_one("reward", numbers)
        taken = self.picks.get("reward", ())
        if taken and taken[0] not in outcomes and (self.asked or not usual):
            self.optional.add("reward")
        if taken and (rivals := [at for at in outcomes if at not in taken]):
            self.warn(
                f"the reward is {self.listed(taken)}, but could be {self.listed(rivals)}. "
                f"Say which {_IN_PYTHON}, as in {self.option(reward=(rivals[0],))}"
            )

    def point_out_the_rest(self) -> None:
        """Warn of unused columns that could fill a role that is empty."""
        for role, test in (("reward", self._could_be_reward), ("time", _could_be_time)):
            if role in self.picks or not (found := self.free(test)):
                continue
            columns = self.columns
            found.sort(key=lambda at: (not columns[at].is_flag, columns[at].is_few_words))
            advice = f"To use it, pass {self.option(**{role: (found[0],)})} {_IN_PYTHON}"
            if role == "reward" and not (columns[found[0]].is_flag or columns[found[0]].is_number):
                advice = "If some rows are not likes, leave them out or give them a rating of 0"
            self.warn(
                f"{self.listed(found)} could be the {role} but is not used, so {WITHOUT[role]}. "
                f"{advice}. To say that there is none, write {role}=_"
            )

    def _could_be_reward(self, column: Profile) -> bool:
        named = names.is_outcome(column.name) or names.reward_rank(column.name) is not None
        if column.is_empty:
            return named and len(column.text) >= SAMPLE_ROWS
        if named or column.is_flag:
            return True
        ranks = names.user_rank(column.name), names.item_rank(column.name)
        if column.is_moment or column.is_clock or names.is_id(column.name) or ranks != (None, None):
            return False
        if column.is_number:
            return not names.is_index(column.name)
        return column.is_few_words and not self.describes_an_id(column)


def _could_be_time(column: Profile) -> bool:
    if names.mentions_time(column.name) or column.is_date or column.is_clock:
        return not column.is_empty or len(column.text) >= SAMPLE_ROWS
    return column.is_moment and not names.is_id(column.name)
