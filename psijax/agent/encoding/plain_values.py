"""A table's cells as the values that a caller would give, whatever its file made of them."""

import json
from collections.abc import Callable, Iterator

import polars as pl

from psijax._tables import Table, cells, ids, lists
from psijax.agent.encoding.column_kinds import Boolean, Column, Number
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.encoding.list_kinds import Tags, Vector

_READERS: dict[str, Callable[[object], object]] = {
    Boolean.kind: lambda cell: {"1": True, "0": False}.get(
        Boolean.SPELLINGS[ids.cell_key(cell).lower()]
    ),
    Tags.kind: lists.items,
    Vector.kind: lambda cell: lists.numbers(cell).tolist() or None,
}


def flat_column(column: Column, table: Table, name: str) -> pl.Series:
    """Check a column, and return it as numbers or as text. Lists become JSON."""
    parsed, held = column.parse(table, name), table.cells[name]
    if isinstance(column, Number):
        series = pl.Series(parsed).fill_nan(None)
        is_whole = ((series == series.floor()) & (series.abs() < 2**53)).all()
        series = series.cast(pl.Int64) if is_whole else series
    elif held.dtype == pl.Object or held.dtype.is_nested():
        series = pl.Series([json.dumps(lists.items(cell)) for cell in held.to_list()])
    else:
        series = cells.texts(table, name).replace("", None)
    return series.alias(column.name)


def plain_contexts(encoder: Encoder, table: Table) -> Iterator[dict[str, object]]:
    """Yield each row of a table that has been checked, with None for a gap."""
    names, found = encoder.names_in(table)[0], dict[str, list[object]]()
    for column in (each for each in encoder.features if each.name in names):
        name = names[column.name]
        if read := _READERS.get(column.kind):
            found[column.name] = cells.parse_each(table, name, read)
        elif isinstance(column, Number) or table.cells[name].dtype == pl.String:
            found[column.name] = flat_column(column, table, name).to_list()
        else:
            found[column.name] = table.cells[name].to_list()
    absent = dict.fromkeys(encoder.used)
    return (absent | {name: own[at] for name, own in found.items()} for at in range(table.rows))
