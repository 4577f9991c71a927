"""Logs whose rows have a list of the items shown, and those that were clicked."""

import re
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from psijax._tables import cells, lists
from psijax._tables.names import fold
from psijax._tables.raw_table import LoadedColumns, RawTable
from psijax._tables.table import Table
from psijax.datasets.interactions import column_names
from psijax.datasets.interactions.column_choice import ColumnChoice

_RESPONSE = re.compile("click|purchas|bought|chosen|selected|liked|convert|label|reward")
_SAMPLE_ROWS, _MOST_COLUMNS = 1000, 50

_items = partial(lists.items, separators=lists.SEPARATORS + " ")


def expanded(table: RawTable, choice: ColumnChoice | None) -> RawTable:
    """Return a table with a row for each item shown, or the same one if it has no such lists."""
    asked = choice.locate(table.names) if choice else {}
    if not (pair := _find(table)) or not _is_the_item(table, pair[0], asked.get("item")):
        return table
    names = list(table.names)
    for role, at in zip(("item", "reward"), pair, strict=True):
        names[at] = names[at] if asked.get(role) == (at,) else role

    def load(positions: Sequence[int], required: Collection[int]) -> LoadedColumns:
        needed = list(dict.fromkeys([*pair, *positions]))
        columns, place = table.load(needed, set(required) - {pair[1]} | {pair[0]})
        rows, spread = _spread(columns, lambda name, row: place(row, int(name)))
        if lost := len(columns[0]) - len(np.unique(rows)):
            warnings.warn(f"{table.source}: {lost:,} rows show no item", stacklevel=2)
        slots = [needed.index(at) for at in positions]
        return LoadedColumns(
            [spread[at] for at in slots], lambda row, at: place(int(rows[row]), slots[at])
        )

    order = list(dict.fromkeys([*pair, *range(len(names))]))
    spread = _spread([table.sample[at][:_SAMPLE_ROWS] for at in order], lambda *_: table.source)[1]
    return table._replace(names=names, sample=[spread[at] for at in np.argsort(order)], load=load)


def _find(table: RawTable) -> tuple[int, int] | None:
    """Return the columns of what was shown and what was clicked."""
    responses = [at for at, name in enumerate(table.names) if _RESPONSE.search(fold(name))]
    for shown, column in enumerate(table.sample[: _MOST_COLUMNS * bool(responses)]):
        slates = _lists_in(column[:50])
        if 2 * sum(len(each) > 1 for each in slates) < len(slates):
            continue
        slates = _lists_in(column[:_SAMPLE_ROWS])
        for at in (at for at in responses[:_MOST_COLUMNS] if at != shown):
            pairs = zip(slates, _lists_in(table.sample[at][:_SAMPLE_ROWS]), strict=False)
            fits = [_are_flags(own, slate) or set(own) <= set(slate) for slate, own in pairs if own]
            if fits and np.mean(fits) >= 0.9:
                return shown, at
    return None


def _is_the_item(table: RawTable, shown: int, asked: tuple[int, ...] | None) -> bool:
    """Beside a plain column of items, a list is something else, such as the item's genres."""
    others = (name for at, name in enumerate(table.names) if at != shown)
    return (
        asked == (shown,) if asked else "item" not in map(column_names.ROLES.get, map(fold, others))
    )


def _lists_in(column: pl.Series) -> list[list[str]]:
    try:
        return [_items(cell) for cell in column.to_list()]
    except ValueError:
        return [[]]


def _are_flags(clicked: list[str], shown: list[str]) -> bool:
    """Whether this is a 0 or a 1 for each item, and no list of ids."""
    is_binary = set(clicked) <= {"0", "1", "true", "false"}
    are_ids = len(set(clicked)) == len(clicked) and set(clicked) <= set(shown)
    return is_binary and len(clicked) == len(shown) and not are_ids


def _spread(columns: list[pl.Series], place: Any) -> tuple[np.ndarray, list[pl.Series]]:
    """Return each impression's row, and the columns, of which the first two are the lists."""
    both = Table("", {"0": columns[0], "1": columns[1]}, {}, place)
    rows, items, clicks = list[int](), list[str](), list[bool]()
    for row, (shown, clicked) in enumerate(
        zip(*(cells.parse_each(both, n, _items) for n in "01"), strict=True)
    ):
        if _are_flags(clicked, shown):
            clicked = [
                item for item, flag in zip(shown, clicked, strict=True) if flag in ("1", "true")
            ]
        own = dict.fromkeys(shown, False) | dict.fromkeys(clicked, True)
        rows += [row] * len(own)
        items += own
        clicks += own.values()
    first = pl.Series(items, dtype=pl.String), pl.Series(clicks, dtype=pl.Int8)
    return np.array(rows, int), [*first, *(column.gather(rows) for column in columns[2:])]
