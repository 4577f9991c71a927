"""Delimited text and JSON Lines.

The standard library splits the rows, because it knows the line that each came from and refuses
broken quoting. Polars then takes the cells in batches.
"""

import array
import csv
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import polars as pl

from psijax.datasets.logs.columns import HOW_TO_NAME, Choice, Table, assign, recognise
from psijax.datasets.logs.decoding import Source, choose_encoding

_DELIMITERS = ("::", "\t", ";", ",", "|", " ")
_LINES_TO_SNIFF = 60
_BATCH = 50_000
_MOVIELENS = Choice.parse("user,item,reward,time")

_Rows = Iterator[tuple[int, list[Any]]]  # with the line on which each starts


def read_text(source: Source, choice: Choice | None, encoding: str | None) -> Table:
    """Read a text log of either kind."""
    encoding = choose_encoding(source, encoding)
    with source.text(encoding) as file:
        # Lines of nothing but delimiters are how spreadsheets write blank rows.
        filled = ((n, line) for n, line in enumerate(file, 1) if line.strip(' \t\r\n,;|"\x1a'))
        head = list(itertools.islice(filled, _LINES_TO_SNIFF))
        if not head:
            raise ValueError(f"{source} is empty")
        if re.match(r"\s*\[\s*(\{|$)", head[0][1]):
            raise ValueError(
                f"{source} is one JSON array: write it as JSON Lines, an object a line"
            )
        if 2 * sum(bool(re.match(r'\s*\{\s*"', line)) for _, line in head) >= len(head):
            return _read_json_lines(source, itertools.chain(head, filled), choice)
    layout = _find_layout(source, head, choice)
    with source.text(encoding) as file:
        rows = _data_rows(source, itertools.islice(file, layout.first - 1, None), layout)
        labels = {
            role: f"{at + 1} ({layout.header[at].strip() if layout.header else role})"
            for role, at in layout.positions.items()
        }
        return _collect(source, rows, labels)._replace(decimal_comma=layout.delimiter == ";")


class _Layout(NamedTuple):
    delimiter: str
    first: int  # the line of the header, or of the first row if there is none
    width: int
    header: list[str] | None
    positions: dict[str, int]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == "::":
        return line.rstrip("\r\n").split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _find_layout(source: Source, head: list[tuple[int, str]], choice: Choice | None) -> _Layout:
    """Find the header, below any title. Failing that, find the first row of data."""
    find = choice.locate if choice and choice.by_name else recognise
    for (number, line), delimiter in itertools.product(head, _DELIMITERS):
        cells = _split(line, delimiter)
        # A title can hold the words "user" and "item", so the rows below must agree.
        below = [text for later, text in head if later > number][-5:]
        if (
            find(cells)
            and all(delimiter in text for text in below[:1])
            and (delimiter != " " or _is_spaced(below, len(cells)))
        ):
            positions = assign(cells, choice, str(source))
            if (
                choice
                and not choice.by_name
                and any(positions[r] != (find(cells) or {})[r] for r in ("user", "item"))
            ):
                warnings.warn(f"{source}: --columns overrides the header {cells}", stacklevel=2)
            return _Layout(delimiter, number, len(cells), cells, positions)
    if choice and choice.by_name:
        raise ValueError(f"{source} has no header with the names {list(choice.wanted.values())}")
    return _layout_by_position(source, head, choice)


def _is_spaced(lines: list[str], width: int) -> bool:
    return all(len(line.split()) == width and not re.search(r"[,;\t]", line) for line in lines)


def _layout_by_position(
    source: Source, head: list[tuple[int, str]], choice: Choice | None
) -> _Layout:
    usual = (
        each
        for each in _DELIMITERS
        if 2 * sum(len(_split(line, each)) > 1 for _, line in head) > len(head)
    )
    delimiter = next(usual, ",")
    rows = [(number, _split(line, delimiter)) for number, line in head]
    if not choice and (delimiter == "::" or re.fullmatch(r"u\w?\.(data|base|test)", source.name)):
        choice = _MOVIELENS
    if not choice:
        raise ValueError(
            f"{source} has no header that names a user and an item; it starts with "
            f"{head[0][1].strip()[:80]!r}. The order is not guessed, since some logs put the item "
            f"first. {HOW_TO_NAME}"
        )
    start = next(
        (i for i, (_, cells) in enumerate(rows) if sum(bool(c.strip()) for c in cells) > 1), 0
    )
    number, cells = rows[start]
    positions = assign(cells, choice, f"{source}, line {number},")
    typed = [
        cells[positions[role]].strip().lower() for role in ("reward", "time") if role in positions
    ]
    is_header = bool(typed) and all(
        re.match(r"[^\W\d]\D*$", cell) and cell not in ("true", "false", "nan") for cell in typed
    )
    for line, text in head[: start + is_header]:
        warnings.warn(
            f"{source}, line {line}, was taken as a heading: {text.strip()[:80]!r}", stacklevel=2
        )
    return _Layout(delimiter, number, len(cells), cells if is_header else None, positions)


def _split_all(source: Source, lines: Iterable[str], layout: _Layout) -> _Rows:
    if layout.delimiter == "::":
        yield from ((n, _split(line, "::")) for n, line in enumerate(lines, layout.first))
        return
    csv.field_size_limit(max(csv.field_size_limit(), 2**26))
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    number = layout.first
    try:
        for cells in reader:
            yield number, cells
            number = layout.first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{source}, line {number}: the quoting is broken ({error})") from None


def _data_rows(source: Source, lines: Iterable[str], layout: _Layout) -> _Rows:
    positions, width = list(layout.positions.values()), layout.width
    needed = max(positions) + 1
    for number, cells in _split_all(source, lines, layout):
        # A header comes again where files have been joined.
        if cells == layout.header or not "".join(cells).strip(" \t\x1a\xa0"):
            continue
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            column = min((at for at in positions if at >= len(cells)), default=width) + 1
            raise ValueError(
                f"{source}, line {number}, column {column}: the row has {len(cells)} fields where "
                f"the first has {width}: {layout.delimiter.join(cells)[:80]!r}"
            )
        yield number, [cells[at] for at in positions]


def _read_json_lines(
    source: Source, lines: Iterator[tuple[int, str]], choice: Choice | None
) -> Table:
    def parse(number: int, line: str) -> dict[str, Any]:
        try:
            # Numbers stay as written, so that long ids lose no digit.
            record = json.loads(line, parse_int=str, parse_float=str, parse_constant=str)
        except (json.JSONDecodeError, RecursionError) as error:
            place = f"line {number}, column {getattr(error, 'colno', 1)}"
            raise ValueError(f"{source}, {place}: not one JSON object a line") from None
        if not isinstance(record, dict):
            raise ValueError(f"{source}, line {number}: not a JSON object")
        return record

    def cell(number: int, key: str, value: Any) -> str | None:
        if isinstance(value, dict | list):
            raise ValueError(f"{source}, line {number}, column {key!r}: expected one value")
        return None if value is None else str(value)

    records = ((number, parse(number, line)) for number, line in lines)
    head = list(itertools.islice(records, 1000))
    keys = list(dict.fromkeys(key for _, record in head for key in record))
    names = {role: keys[at] for role, at in assign(keys, choice, str(source)).items()}
    rows = (
        (number, [cell(number, key, record.get(key)) for key in names.values()])
        for number, record in itertools.chain(head, records)
    )
    return _collect(source, rows, {role: repr(key) for role, key in names.items()})


def _collect(source: Source, rows: _Rows, labels: dict[str, str]) -> Table:
    lines = array.array("q")
    columns = {role: pl.Series([], dtype=pl.String) for role in labels}
    while batch := list(itertools.islice(rows, _BATCH)):
        lines.extend(number for number, _ in batch)
        for at, column in enumerate(columns.values()):
            column.append(pl.Series([cells[at] for _, cells in batch], dtype=pl.String))
    return Table(str(source), columns, labels, lambda row: f"line {lines[row]}")
