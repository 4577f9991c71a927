"""What a user says about a log's columns: which is the user, the item and so on."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from psijax._tables.names import fold
from psijax.datasets.interactions.column_names import ROLES, USUAL

IN_PYTHON = "(`columns=` in Python)"
# What follows from doing without a role.
WITHOUT = {
    "reward": "every row counts as a like",
    "time": "the rows are taken to be oldest first",
    "clock": "only the dates are used",
}

_IGNORED = ("", "skip", "ignore")

Picks = dict[str, tuple[int, ...]]  # the positions of each role: a time can have several


class ColumnChoice(NamedTuple):
    """Each role's column: a name, "#3" for the third, "date+time", "clicks/views" or "_"."""

    wanted: dict[str, str]
    ignored: frozenset[int] = frozenset()
    width: int | None = None  # of the table without a header that this was remembered from

    @classmethod
    def parse(cls, columns: str | Sequence[str]) -> "ColumnChoice":
        """Read "item,user,_,time", or "user=who,item=what"."""
        entries = columns.split(",") if isinstance(columns, str) else list(columns)
        wanted: dict[str, str] = {}
        ignored = set()
        for position, entry in enumerate(entries):
            word, named, name = entry.partition("=")
            role, where = ROLES.get(fold(word)), name.strip() if named else f"#{position + 1}"
            if fold(word) in _IGNORED:
                ignored |= set() if named else {position}
            elif role == "time" and role in wanted and not named:
                wanted[role] += f"+{where}"
            elif role is None or role in wanted:
                raise ValueError(
                    f"columns: {word.strip()!r} is unknown or repeated. Use each of user, item, "
                    "reward and time once, and _ to ignore a column, or write user=NAME,item=NAME"
                )
            else:
                wanted[role] = where
        if not wanted or "_" in (wanted.get("user"), wanted.get("item")):
            raise ValueError(f"columns must include user and item, got {','.join(entries)!r}")
        return cls(wanted, frozenset(ignored))

    @property
    def by_name(self) -> bool:
        """Whether a header is needed."""
        return not all(re.fullmatch(r"[#\d+/]*#\d+|_", where) for where in self.wanted.values())

    @property
    def has_ids(self) -> bool:
        """Whether the user or the item is among the roles."""
        return not {"user", "item"}.isdisjoint(self.wanted)

    def locate(self, header: Sequence[str]) -> Picks:
        """Return the positions of those roles that the header has."""
        found = {role: _find(where, header) for role, where in self.wanted.items()}
        return {role: positions for role, positions in found.items() if positions is not None}

    def locate_by_name(self, header: Sequence[str]) -> Picks:
        """Do `locate` for another table, in which the same position need not mean the same."""
        named = {role: where for role, where in self.wanted.items() if not where.startswith("#")}
        return ColumnChoice(named).locate(header)


def _find(where: str, header: Sequence[str]) -> tuple[int, ...] | None:
    names = [name.strip().casefold() for name in header]
    if where.casefold() in names:
        return (names.index(where.casefold()),)
    if where == "_":
        return ()
    if re.fullmatch(r"#\d+", where):
        return (int(where[1:]) - 1,) if 0 < int(where[1:]) <= len(header) else None
    for mark in (mark for mark in "+/" if mark in where):
        parts = [_find(part.strip(), header) for part in where.split(mark)]
        if all(parts) or mark == "+":
            return tuple(part[0] for part in parts if part) if all(parts) else None
    alike = tuple(at for at, name in enumerate(header) if fold(name) == fold(where) != "")
    return alike if len(alike) == 1 else None


def spelling(picks: Mapping[str, Sequence[int]], header: Sequence[str]) -> dict[str, str]:
    """Return what `ColumnChoice` would need to find these columns again."""

    def name(at: int) -> str:
        own = header[at].strip()
        plain = own.isprintable() and re.fullmatch(r"[^,]{1,200}", own)
        return own if plain and _find(own, header) == (at,) else f"#{at + 1}"

    marks = {role: "/" if role == "reward" else "+" for role in USUAL if role in picks}
    return {role: mark.join(map(name, picks[role])) or "_" for role, mark in marks.items()}


def option(picks: Mapping[str, Sequence[int]], header: Sequence[str]) -> str:
    """Return the option that picks these columns, ready to paste into a shell."""
    entries = (f"{role}={name}" for role, name in spelling(picks, header).items())
    return f"--columns {shlex.quote(','.join(entries))}"
