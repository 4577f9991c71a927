"""How to know the header of an interaction log, and what to do if it has none."""

import re
import statistics
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from psijax._tables.cells import PLACEHOLDERS, TRUTHS
from psijax._tables.header import Head, TableStart
from psijax._tables.names import fold
from psijax._tables.raw_table import RawTable
from psijax.datasets.interactions import column_names, roles, slates
from psijax.datasets.interactions.column_choice import ColumnChoice, option
from psijax.datasets.interactions.column_profiles import ColumnProfile

_MOVIELENS = ColumnChoice.parse("user,item,reward,time")


class InteractionHeader(NamedTuple):
    """What the user has said about the columns, now and when the model was fitted."""

    choice: ColumnChoice | None
    remembered: ColumnChoice | None = None

    @property
    def keeps_gaps(self) -> bool:
        """A row with no ids is no interaction."""
        return False

    def guess(self, source: str, head: Head, delimiter: str, file_name: str) -> TableStart:
        """Find the start of a table whose header, if it has one, has no known names."""
        is_movielens = delimiter == "::" or re.fullmatch(r"u\w?\.(data|base|test)", file_name)
        by_order = is_movielens and not (self.choice and self.choice.has_ids)
        return _find_start(source, head, InteractionHeader(_MOVIELENS) if by_order else self)

    def require(self, table: RawTable) -> None:
        """Raise unless a table clearly has a user and an item."""
        roles.require_ids(slates.expanded(table, self.choice), *self)

    def would_use(self, name: str) -> bool:
        """Whether this could be the reward or the time."""
        return column_names.is_reward(name) or column_names.mentions_time(name)

    def marks_a_row(self, key: str) -> bool:
        """Whether this could be the user."""
        return column_names.user_rank(key) is not None

    def matches(self, cells: Sequence[str]) -> bool:
        """Whether a row has the names that were asked for, or a usual user's and item's."""
        if self.choice and self.choice.by_name:
            return len(cells) > 1 and len(self.choice.locate(cells)) == len(self.choice.wanted)
        known = self.remembered.locate_by_name(cells) if self.remembered else {}
        usual = {column_names.ROLES.get(fold(cell)) for cell in cells}
        return {"user", "item"} <= usual | set(known)

    def in_order(self, width: int) -> ColumnChoice | None:
        """Return the roles of a table with no header, if they are known."""
        if self.choice and (self.choice.has_ids or self.choice.by_name):
            return self.choice
        return self.remembered if self.remembered and self.remembered.width == width else None


def _find_start(source: str, head: Head, rules: InteractionHeader) -> TableStart:
    width = statistics.mode(len(cells) for _, cells in head[len(head) // 2 :])
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in head]
    first = next((at for at, count in enumerate(filled) if count > 1), 0)
    for at, (number, cells) in enumerate(head[:12]):
        full = len(cells) >= width - 1 and filled[at] > 1 and _are_words(cells)
        named = full and any(map(column_names.is_surely_heading, cells))
        if named and (at == first or _is_header(head[at:])):
            return TableStart(number, len(cells), cells)
    order = rules.in_order(width)
    if not order:
        first = next((at for at, count in enumerate(filled) if count >= max(filled) - 1 > 0), first)
    number, cells = head[first]
    is_header = _is_header(head[first:], order)
    if is_header and order is rules.remembered:
        order = None
    if not order and not is_header and not _are_words(cells):
        raise ValueError(_no_header(source, head[first:]))
    if order and order.by_name:
        is_header = True
    elif order:
        for line, row in head[: first + is_header]:
            warnings.warn(
                f"{source}, line {line}, was taken as a heading: {_shown(row)}", stacklevel=2
            )
        if not is_header and _might_be_header(head[first:]):
            warnings.warn(
                f"{source}, line {number}, was read as a row: {_shown(cells)}. If it is a header, "
                "name the columns by it, as in --columns user=NAME,item=NAME",
                stacklevel=2,
            )
    elif not is_header and not any(column_names.user_rank(cell) is not None for cell in cells):
        raise ValueError(_no_header(source, head[first:], could_be=True))
    return TableStart(number, len(cells), cells if is_header or not order else None, order)


def check_override(source: str, header: Sequence[str], choice: ColumnChoice | None) -> None:
    """Warn if columns given in order contradict the header."""
    picks = choice.locate(header) if choice and not choice.by_name else {}
    said = {role: column_names.ROLES.get(fold(header[at[0]])) for role, at in picks.items() if at}
    if said.get("user") == "item" or said.get("item") == "user":
        warnings.warn(f"{source}: --columns overrides the header {list(header)}", stacklevel=2)


def _shown(cells: Sequence[str]) -> str:
    return repr(",".join(cells).strip()[:80])


def _is_word(cell: str) -> bool:
    value = cell.strip().lower()
    return bool(re.match(r"[^\W\d]\D*$", value)) and value not in ("true", "false", "nan")


def _are_words(cells: Sequence[str]) -> bool:
    """Whether no cell is a number or a date, as none in a header is."""
    return not any(re.fullmatch(r"[-+\d][-+\d\s.,:/TZe]*", cell.strip()) for cell in cells)


def _is_header(head: Head, order: ColumnChoice | None = None) -> bool:
    """Whether the first row is unlike those below it, as names are."""
    cells, below = head[0][1], [row for _, row in head[1:]]
    picks = order.locate(cells) if order and not order.by_name else {}
    typed = [cells[at] for role in ("reward", "time") for at in picks.get(role, ())]
    if typed:
        return all(_is_word(cell) and cell.strip().lower() not in TRUTHS for cell in typed)

    def stands_out(at: int) -> bool:
        values = [row[at].strip() for row in below if at < len(row)]
        values = [value for value in values if value.lower() not in ("", *PLACEHOLDERS)]
        marked = cells[at].strip().lower() in PLACEHOLDERS
        numeric = len(values) > 0 and all(re.search(r"\d", value) for value in values)
        return _is_word(cells[at]) and not marked and numeric

    ids = [at for role in ("user", "item") for at in picks.get(role, ())]
    rest = [at for at in range(len(cells)) if at not in ids]
    named = sum(column_names.is_id(cell) and _is_word(cell) for cell in cells) > 1
    return _are_words(cells) and (
        named or any(map(stands_out, rest)) or (len(ids) > 1 and all(map(stands_out, ids)))
    )


def _might_be_header(head: Head) -> bool:
    """Whether the first row is all words, none of which comes again where others do."""
    cells, later = head[0][1], [cell for _, row in head[1:] for cell in row]
    others_recur = len(set(later)) < len(later)
    return others_recur and all(map(_is_word, cells)) and set(cells).isdisjoint(later)


def _no_header(source: str, head: Head, could_be: bool = False) -> str:
    cells = head[0][1]
    values = ([row[at] for _, row in head if at < len(row)] for at in range(len(cells)))
    columns = [ColumnProfile("", pl.Series(each, dtype=pl.String)) for each in values]
    rest = ["_"] * len(columns[2:])
    for role, fits in (
        ("time", [each.is_moment for each in columns[2:]]),
        ("reward", [each.is_number and not each.is_moment for each in columns[2:]]),
    ):
        if any(fits):
            rest[fits.index(True)] = role
    orders = [",".join([*ids, *rest]) for ids in (("user", "item"), ("item", "user"))]
    could_be = could_be and len(cells) > 1
    named = option({"user": [0], "item": [1]}, cells) if could_be else ""
    return (
        f"{source} has no header that names a user and an item; it starts with {_shown(cells)}. "
        "The order is not guessed, since some logs put the item first. Name the columns in order "
        f"(`columns=` in Python), with _ for one to ignore, as in --columns {orders[0]} or "
        f"--columns {orders[1]}" + f". If that is a header, use its names: {named}" * could_be
    )
