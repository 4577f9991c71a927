"""A table as a file or a frame offers it, before any column is loaded."""

import array
import bisect
import collections
import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl

from psijax._host.console import printable
from psijax._host.errors import InputError
from psijax._tables.ids import as_objects, to_text

SAMPLE_ROWS = 5000
_MOST_COLUMNS = 20_000
_BATCH = 50_000
_FENCE = re.compile(r"```\w*\s*$")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum:?")

NumberedRows = Iterable[tuple[int, Sequence[Any]]]  # each with its number in the file


class NoRowsError(InputError):
    """The table is sound, and empty."""


class LoadedColumns(NamedTuple):
    """Whole columns, and the place of each row for an error to point at."""

    columns: list[pl.Series]
    place: Callable[[int, int], str]  # of a row, in one of these columns


class RawTable(NamedTuple):
    """Names and first rows to choose columns by, and a way to load those that were chosen."""

    source: str
    names: list[str]  # "#1", "#2" and so on if there is no header
    labels: list[str]  # for messages
    sample: list[pl.Series]
    # Takes the positions to load, and those of them that no row may stop short of.
    load: Callable[[Sequence[int], Collection[int]], LoadedColumns]
    decimal_comma: bool = False  # whether the layout says that 1,234 is not a thousand
    order: Any = None  # as in `header.TableStart`

    @property
    def is_empty(self) -> bool:
        """Whether there are no rows. An empty sample can also mean a broken first row."""
        return not self.sample or (
            self.sample[0].is_empty() and self.load([0], [0]).columns[0].is_empty()
        )

    @property
    def has_header(self) -> bool:
        """Whether the names are the table's own."""
        return self.names != numbered(len(self.names))


def require_width(source: object, width: int) -> None:
    """Refuse a table that has too many columns."""
    if width > _MOST_COLUMNS:
        raise ValueError(
            f"{source} has {width:,} columns, and the limit is {_MOST_COLUMNS:,}. Many numbers can "
            "go in one column, as a list"
        )


def numbered(width: int) -> list[str]:
    """Return the names of columns that have none."""
    return [f"#{at + 1}" for at in range(width)]


def labelled(
    source: object, header: Sequence[str] | None, width: int
) -> tuple[list[str], list[str]]:
    """Return the names and the labels of columns that people count from the left."""
    require_width(source, width)
    if header is None:
        return numbered(width), [str(at + 1) for at in range(width)]
    return list(header), [f"{at + 1} ({printable(name.strip())})" for at, name in enumerate(header)]


def collect(
    rows: NumberedRows, positions: Sequence[int], source: str, unit: str, labels: list[str]
) -> LoadedColumns:
    """Gather these positions of rows of text. A short row gives nulls."""
    numbers, rows = array.array("q"), iter(rows)
    pieces = [[as_column([])] for _ in positions]
    while batch := list(itertools.islice(rows, _BATCH)):
        numbers.extend(number for number, _ in batch)
        for at, own in zip(positions, pieces, strict=True):
            own.append(as_column([row[at] if at < len(row) else None for _, row in batch]))
    columns = [_end_to_end(own) for own in pieces]
    return LoadedColumns(
        columns, lambda row, at: f"{source}, {unit} {numbers[row]}, column {labels[positions[at]]}"
    )


def as_column(cells: list[Any]) -> pl.Series:
    """Return a column of text, or of objects if it has lists, as JSON may."""
    objects = as_objects(cells)
    return pl.Series(cells, dtype=pl.String) if objects is None else objects


def is_blank(text: str) -> bool:
    """Whether a line has nothing in it but delimiters and dashes, or is a Markdown fence."""
    return not text.strip(' \t\r\n,;|"\x1a\xa0-') or bool(text[0] == "`" and _FENCE.match(text))


def data_rows(
    rows: NumberedRows, header: Sequence[str] | None, width: int, keeps_gaps: bool
) -> NumberedRows:
    """Leave out blank rows, and the header, which comes again where files have been joined.

    With `keeps_gaps`, a row that has all its cells, each of them empty, stays unless it is last.
    """
    gaps: list[tuple[int, Sequence[str]]] = []
    for number, cells in rows:
        if not is_blank(text := "".join(cells)):
            if gaps:
                yield from gaps
                gaps.clear()
            if cells != header:
                yield number, cells
        elif keeps_gaps and max(len(cells), 1) == width and not re.search("--|`", text):
            gaps.append((number, [""] * width))


def without_totals(rows: NumberedRows, source: str | None) -> NumberedRows:
    """Leave out a last row of totals. With a source, say so."""
    last = None
    for row in rows:
        if last:
            yield last
        last = row
    filled = [cell.strip() for cell in (last[1] if last else []) if cell.strip()] or [""]
    if last and not (_TOTAL.fullmatch(filled[0]) and len(filled) < len(last[1])):
        yield last
    elif last and source:
        warnings.warn(
            f"{source}: the last row, {filled!r:.80}, is left out as totals", stacklevel=2
        )


def first_rows(rows: NumberedRows, width: int) -> list[pl.Series]:
    """Return the sample of rows of text."""
    return collect(itertools.islice(rows, SAMPLE_ROWS), range(width), "", "", []).columns


def concatenate(source: str, parts: Sequence[RawTable]) -> RawTable:
    """Join tables end to end, matching their columns by name."""
    keys = [_keys(part.names) for part in parts]
    union = list(dict.fromkeys(itertools.chain(*keys)))
    places = [[*map(dict(zip(own, itertools.count())).get, union)] for own in keys]
    # The first part that has a column lends its name and label.
    owners: dict[tuple[str, int], tuple[str, str]] = {}
    for part, own in reversed([*zip(parts, keys, strict=True)]):
        owners |= zip(own, zip(part.names, part.labels, strict=True), strict=True)

    def stack(tables: Iterable[Sequence[pl.Series | None]]) -> list[pl.Series]:
        filled = []
        for columns in tables:
            rows = max((len(column) for column in columns if column is not None), default=0)
            filled.append([pl.Series([None] * rows) if each is None else each for each in columns])
        return [_end_to_end(pieces) for pieces in zip(*filled, strict=True)]

    def load(positions: Sequence[int], required: Collection[int]) -> LoadedColumns:
        loaded, tables, starts = [], [], [0]
        for part, own in zip(parts, places, strict=True):
            if lacking := [union[at][0] for at in required if own[at] is None]:
                raise ValueError(f"{part.source} has no column {lacking[0]!r}, as the others have")
            held = [place for at in positions if (place := own[at]) is not None]
            cells = part.load(held, [place for at in required if (place := own[at]) is not None])
            slot_of: dict[int | None, int] = dict(zip(held, itertools.count()))
            slots = [slot_of.get(own[at]) for at in positions]
            loaded.append((part.source, cells, slots))
            tables.append([None if slot is None else cells.columns[slot] for slot in slots])
            starts.append(starts[-1] + len(cells.columns[0]))

        def place_of(row: int, at: int) -> str:
            index = bisect.bisect_right(starts, row) - 1
            name, cells, slots = loaded[index]
            slot = slots[at]
            return name if slot is None else cells.place(row - starts[index], slot)

        return LoadedColumns(stack(tables), place_of)

    share = max(SAMPLE_ROWS // len(parts), 100)
    sample = stack(
        [None if at is None else part.sample[at][:share] for at in own]
        for part, own in zip(parts, places, strict=True)
    )
    names, labels = ([owners[key][side] for key in union] for side in (0, 1))
    decimal_comma = all(part.decimal_comma for part in parts)
    return RawTable(source, names, labels, sample, load, decimal_comma, parts[0].order)


def _keys(names: Sequence[str]) -> list[tuple[str, int]]:
    seen = collections.defaultdict[str, Iterator[int]](itertools.count)
    return [(key := name.strip().casefold(), next(seen[key])) for name in names]


def _end_to_end(pieces: Sequence[pl.Series]) -> pl.Series:
    dtypes = {piece.dtype for piece in pieces}
    if pl.Object in dtypes or (len(dtypes) > 1 and any(each.is_nested() for each in dtypes)):
        if (
            objects := as_objects([cell for each in pieces for cell in each.to_list()])
        ) is not None:
            return objects
        dtypes.add(pl.String())
    if len(dtypes) > 1:
        pieces = [to_text(piece) for piece in pieces]
    return pl.concat([piece.alias("") for piece in pieces])
