"""Deciding which column of a log plays which role."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import polars as pl

# The names of each role, most specific first: Amazon's `asin` is only a variant of `parent_asin`.
_NAMES = {
    "user": "user userid uid customerid customer reviewerid reviewer visitorid memberid "
    "clientid accountid username sessionid",
    "item": "item itemid parentasin asin iid movieid movie productid product articleid bookid "
    "isbn trackid songid businessid sku",
    "reward": "reward rating ratings overall stars bookrating score clicked click",
    "time": "timestamp unixreviewtime unixtime datetime eventtime createdat ts date time "
    "reviewtime",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_IGNORED = ("", "skip", "ignore")

HOW_TO_NAME = (
    "Name the columns in order, as in --columns item,user,reward,time (`columns=` in Python), "
    "with _ for one to ignore"
)


class Table(NamedTuple):
    """The columns of a log by role, unparsed, with what an error needs to point at a cell."""

    source: str
    cells: dict[str, pl.Series]
    labels: dict[str, str]
    row_name: Callable[[int], str]
    decimal_comma: bool = False  # whether the layout says that 1,234 is not a thousand

    def error(self, role: str, row: int, problem: str) -> ValueError:
        """Return the error for one cell."""
        place = f"{self.source}, {self.row_name(row)}, column {self.labels[role]}"
        return ValueError(f"{place}: {problem}")


def _fold(name: str) -> str:
    # Notes such as "Rating (1-5)" and "user_id:token" are no part of the name.
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[:].*", "", name)).casefold()


def recognise(header: Sequence[str]) -> dict[str, int] | None:
    """Return the position of each role that the header names, if it names a user and an item."""
    folded = [_fold(name) for name in header]
    found = {}
    for role, names in _NAMES.items():
        if name := next((name for name in names.split() if name in folded), None):
            found[role] = folded.index(name)
    return found if {"user", "item"} <= set(found) else None


class Choice(NamedTuple):
    """What the user said about the columns: each role's position, or its name in the header."""

    wanted: dict[str, int | str]

    @classmethod
    def parse(cls, columns: str | Sequence[str]) -> "Choice":
        """Read "item,user,_,time", or "user=who,item=what"."""
        entries = columns.split(",") if isinstance(columns, str) else list(columns)
        wanted: dict[str, int | str] = {}
        for position, entry in enumerate(entries):
            word, named, name = entry.partition("=")
            if _fold(word) in _IGNORED:
                continue
            role = _ROLES.get(_fold(word))
            if role is None or role in wanted:
                raise ValueError(
                    f"columns: {word.strip()!r} is unknown or repeated. Use each of user, item, "
                    "reward and time once, and _ to ignore a column, or write user=NAME,item=NAME"
                )
            wanted[role] = name.strip() if named else position
        if not {"user", "item"} <= set(wanted):
            raise ValueError(f"columns must include user and item, got {','.join(entries)!r}")
        return cls(wanted)

    @property
    def by_name(self) -> bool:
        """Whether a header is needed."""
        return any(isinstance(where, str) for where in self.wanted.values())

    def locate(self, header: Sequence[str]) -> dict[str, int] | None:
        """Return the position of each role, if the header has them all."""
        names = [name.strip().casefold() for name in header]
        found = {}
        for role, where in self.wanted.items():
            if isinstance(where, str) and where.casefold() in names:
                found[role] = names.index(where.casefold())
            elif isinstance(where, int) and where < len(header):
                found[role] = where
        return found if len(found) == len(self.wanted) else None


def assign(header: Sequence[str], choice: Choice | None, source: str) -> dict[str, int]:
    """Return the position of each role in a table that has column names."""
    found = choice.locate(header) if choice else recognise(header)
    if found is None:
        problem = (
            "does not have the columns asked for" if choice else "has no user and item columns"
        )
        raise ValueError(f"{source} {problem}: it has {list(header)[:12]}. {HOW_TO_NAME}")
    folded = [_fold(name) for name in header]
    for position in () if choice else found.values():
        if folded.count(folded[position]) > 1:
            raise ValueError(f"{source} has two columns named {header[position]!r}. {HOW_TO_NAME}")
    return found
