"""Python values as columns, in which {"user": {"age": 31}} is the column user.age."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import polars as pl

from psijax._tables import ids
from psijax._tables.table import Table

_MOST_LEVELS = 32


def flat_items(
    row: Mapping[Any, Any], whole: Collection[str] = (), outer: tuple[str, ...] = ()
) -> Iterator[tuple[str, Any]]:
    """Yield the innermost values of a dict by their names. Those named in `whole` stay whole."""
    if len(outer) > _MOST_LEVELS:
        raise ValueError(f"{outer[0]!r} is nested more than {_MOST_LEVELS} levels deep")
    for key, value in row.items():
        name = ".".join(path := (*outer, str(key).strip()))
        if isinstance(value, dict) and name not in whole:
            yield from flat_items(value, whole, path)
        else:
            yield name, value


def outer_names(names: Collection[str]) -> set[str]:
    """Return the names that others are nested in, as user is for user.age."""
    return {name[:at] for name in names for at, letter in enumerate(name) if letter == "."}


def as_series(cells: list[Any]) -> pl.Series:
    """Return floats as floats, collections as they are, and all else as text."""
    if (objects := ids.as_objects(cells)) is not None:
        return objects
    cells = [None if ids.is_missing(cell) else cell for cell in cells]
    kinds = set(map(type, cells)) - {type(None)}
    exact = kinds == {float, int} and all(abs(cell) < 2**53 for cell in cells if type(cell) is int)
    if kinds == {float} or exact:
        return pl.Series(cells, dtype=pl.Float64, strict=False)
    return pl.Series([None if cell is None else ids.spell(cell) for cell in cells], dtype=pl.String)


def flattened(table: Table) -> Table:
    """Replace each column of dicts by the columns inside it."""
    cells, owners = dict[str, pl.Series](), dict[str, str]()
    for name, column in table.cells.items():
        parts = {name: column}
        if column.dtype in (pl.Object, pl.Struct) and dict in map(type, column):
            rows = [dict(flat_items({name: cell})) for cell in column.to_list()]
            names = dict.fromkeys(inner for row in rows for inner in row)
            parts = {inner: as_series([row.get(inner) for row in rows]) for inner in names}
        if twice := parts.keys() & cells.keys():
            raise ValueError(f"{table.source} has two columns named {min(twice)!r}")
        cells |= parts
        owners |= dict.fromkeys(parts, name)
    # Where a dict is missing, so is all that it would hold.
    for name in outer_names(cells) & cells.keys():
        if cells[name].null_count() == table.rows:
            del cells[name]
    labels = {name: table.labels[name] if owners[name] == name else repr(name) for name in cells}
    unread = {name: label for name, label in table.labels.items() if name not in table.cells}
    order = {name: at for at, name in enumerate(table.labels)}
    named = sorted((labels | unread).items(), key=lambda pair: order[owners.get(pair[0], pair[0])])
    return table._replace(
        cells=cells, labels=dict(named), place=lambda name, row: table.place(owners[name], row)
    )
