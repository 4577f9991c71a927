"""Reads a table as named columns, from a file, a frame, dicts or lists."""

import os
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import polars as pl

from psijax._host.addresses import without_password
from psijax._inputs.host_arrays import is_pandas_frame
from psijax._tables import ids, lists, nesting
from psijax._tables.formats.frames import is_frame, read_frame
from psijax._tables.formats.paths import read_path
from psijax._tables.header import Head
from psijax._tables.names import find, fold, listed
from psijax._tables.raw_table import NoRowsError, RawTable
from psijax._tables.table import Table

# What pandas and R call the row numbers that they write.
_UNNAMED = re.compile(r"(Unnamed: \d+)?")


class PandasLike(Protocol):
    """A pandas frame, or one of its rows. pandas is no dependency of ours."""

    @property
    def iloc(self) -> object:
        """What tells it from other objects."""


TableLike = (
    str
    | os.PathLike[str]
    | pl.DataFrame
    | pl.LazyFrame
    | PandasLike
    | Mapping[str, object]
    | Iterable[Mapping[str, object]]
    | Table
)


class _ExpectedNames(NamedTuple):
    """The `HeaderRules` of a table of which only some names are known."""

    names: Sequence[str]
    expected: set[str]  # the same, loosely
    ignored: Collection[str]
    keeps_gaps: bool

    def matches(self, cells: Sequence[str]) -> int:
        return len(self.expected & _loosely(cells)) if self.expected else 0

    def guess(self, source: str, head: Head, delimiter: str, file_name: str) -> None:
        return None

    def marks_a_row(self, key: str) -> bool:
        return any(find(name, [key]) for name in self.ignored)

    def require(self, table: RawTable) -> None:
        if self.expected and not self.matches(table.names):
            raise ValueError(f"{table.source} has none of the columns {listed(self.names)}")

    def would_use(self, name: str) -> bool:
        return True


def _loosely(names: Iterable[object]) -> set[str]:
    return {fold(text := str(name)[:1000]) or text.strip().casefold() for name in names}


def read_table(
    source: Any,
    argument: str = "the table",
    expected: Sequence[str] = (),
    *,
    ignore: Collection[str] = (),
    encoding: str | None = None,
    keeps_gaps: bool = False,
) -> Table:
    """Return the columns by name, unparsed. Messages call anything but a file `argument`.

    The header of a file is the row with most of the `expected` names, or else the first full one.
    A column to `ignore` is not read, and has only a label.
    """
    if isinstance(source, Table):
        kept = {name: source.cells[name] for name in _kept(list(source.cells), ignore)}
        return source._replace(cells=kept)
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source).expanduser()).exists():
            raise FileNotFoundError(f"the table {without_password(path)} does not exist")
        raw = read_path(
            path, _ExpectedNames(expected, _loosely(expected), ignore, keeps_gaps), encoding
        )
        if raw.is_empty:
            raise NoRowsError(f"{raw.source} has no rows")
        return _loaded(raw, ignore)
    if not is_frame(source):
        return _from_python(source, argument, ignore)
    frame = source.collect() if isinstance(source, pl.LazyFrame) else source
    return _from_frame(frame, argument, ignore)


def _from_frame(frame: Any, argument: str, ignore: Collection[str]) -> Table:
    if len(frame) and not len(frame.columns):
        return _without_columns(argument, len(frame))
    if not is_pandas_frame(frame):
        return _loaded(read_frame(frame, argument), ignore)
    table = _loaded(read_frame(frame.reset_index(drop=True), argument), ignore)
    for name, cells in ((str(name).strip(), cells) for name, cells in frame.items()):
        if name in table.cells and cells.dtype.name == "category":
            table.cells[name] = ids.to_text(table.cells[name]).cast(pl.Categorical)
    return table


def _loaded(raw: RawTable, ignore: Collection[str]) -> Table:
    names = [name.strip() for name in raw.names]
    unnamed = {at for at, name in enumerate(names) if _UNNAMED.fullmatch(name)}
    for at in sorted(unnamed):
        if (ids.to_text(raw.sample[at]) != "").any():
            message = f"{raw.source}: column {at + 1} has no name, and is left out"
            warnings.warn(message, stacklevel=2)
    kept = set(_kept(names, ignore))
    used = [at for at, name in enumerate(names) if at not in unnamed and name in kept]
    slots = {names[at]: slot for slot, at in enumerate(used)}
    if twice := [names[at] for slot, at in enumerate(used) if slots[names[at]] != slot]:
        raise ValueError(f"{raw.source} has two columns named {twice[0]!r}")
    labels = {name: raw.labels[at] for at, name in enumerate(names) if at not in unnamed}
    cells = raw.load(used or [0], used or [0])
    if not used:
        return _without_columns(raw.source, len(cells.columns[0]))._replace(labels=labels)
    table = Table(
        raw.source,
        dict(zip(slots, cells.columns, strict=True)),
        labels,
        lambda name, row: cells.place(row, slots[name]),
        raw.decimal_comma,
        len(cells.columns[0]),
        has_commas=raw.decimal_comma and any(map(_has_decimal_commas, cells.columns)),
    )
    table = nesting.flattened(table)
    return table._replace(cells={name: table.cells[name] for name in _kept([*table.cells], ignore)})


def _has_decimal_commas(cells: pl.Series) -> bool:
    """Whether it has a number such as 5,55, whose comma cannot part thousands."""
    return cells.dtype == pl.String and cells.str.contains(r"^\s*-?\d+,(\d\d?|\d{4,})\s*$").any()


def _without_columns(source: str, rows: int) -> Table:
    return Table(source, {}, {}, lambda _, row: f"{source}, row {row + 1}", rows=rows)


def _kept(header: Sequence[str], ignore: Collection[str]) -> list[str]:
    ignored, outer = {find(name, header) for name in ignore}, tuple(f"{name}." for name in ignore)
    return [name for name in header if name not in ignored and not name.startswith(outer)]


def is_columns(source: Any) -> bool:
    """Whether this is a dict of columns, and not one row."""
    columns = source.values() if isinstance(source, Mapping) else ()
    return bool(columns) and all(map(lists.is_list, columns))


def _as_columns(source: Any, argument: str) -> tuple[dict[str, list[Any]], int]:
    """Take a dict of columns, one dict, or many. Return also the number of rows."""
    if is_columns(source):
        columns = {str(name): list(cells) for name, cells in source.items()}
        if len(lengths := {len(cells) for cells in columns.values()}) > 1:
            raise ValueError(f"the columns of {argument} differ in length: {sorted(lengths)}")
        return columns, lengths.pop()
    is_rows = isinstance(source, Iterable) and not isinstance(source, Mapping)
    rows = list(source) if is_rows else [source]
    if wrong := [row for row in rows if not isinstance(row, Mapping)]:
        found = type(source).__name__ + f" of {type(wrong[0]).__name__}" * (wrong[0] is not source)
        raise ValueError(
            f"{argument} must be a pandas or Polars frame, dicts or a path, got {found}"
        )
    names = dict.fromkeys(name for row in rows for name in row)
    return {str(name): [row.get(name) for row in rows] for name in names}, len(rows)


def _from_python(source: Any, argument: str, ignore: Collection[str]) -> Table:
    columns, rows = _as_columns(source, argument)
    if rows and not columns:
        return _without_columns(argument, rows)
    kept = set(_kept(list(columns), ignore))
    series = {
        name: nesting.as_series(cells if name in kept else [None] * rows)
        for name, cells in columns.items()
    }
    return _loaded(read_frame(pl.DataFrame(series), argument), ignore)
