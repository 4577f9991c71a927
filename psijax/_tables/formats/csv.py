"""Delimited text: finding the delimiter and the header, and checking each row's length."""

import contextlib
import itertools
import re
import statistics
from collections.abc import Collection, Sequence

from psijax._host.archives import reading
from psijax._tables import header, raw_table
from psijax._tables.formats import json
from psijax._tables.formats.csv_quoting import (
    LONGEST_LINE,
    Dialect,
    split_line,
    split_rows,
    too_long,
)
from psijax._tables.formats.decoding import InputFile, choose_encoding
from psijax._tables.header import HeaderRules
from psijax._tables.raw_table import LoadedColumns, NoRowsError, NumberedRows, RawTable

_HUGE = 2**22  # characters
_LONG_CELL = re.compile(r'(?<![^,;\t|])(?:"[^"]{1000,}+"|[^,;\t|"\r\n]{1000,}+)(?![^,;\t|\r\n])')


def read_text(source: InputFile, rules: HeaderRules, encoding: str | None) -> RawTable:
    """Open a text file: delimited, or JSON."""
    encoding = choose_encoding(source, encoding)
    with source.text(encoding) as file:
        filled = ((n, line) for n, line in enumerate(file, 1) if not raw_table.is_blank(line))
        head = list(itertools.islice(filled, header.HEAD_ROWS))
    if not head:
        raise NoRowsError(f"{source} is empty")
    if table := json.read_json(source, encoding, [line for _, line in head], rules):
        return table
    head = _within_limits(source, head)
    delimiter, start = header.find_in_text(source, head, rules)
    names, labels = raw_table.labelled(source, start.header, start.width)
    closed = (line for number, line in head if number > start.number and line.count('"') % 2 == 0)
    split = (split_line(line, delimiter) for line in closed)
    dialect = Dialect(delimiter, start.width, [row for row in split if len(row) == start.width])

    def rows(used: Collection[int]) -> NumberedRows:
        with reading(source.path), source.text(encoding) as file:
            lines = itertools.islice(file, start.number - 1, None)
            split = split_rows(str(source), lines, start.number, dialect, used)
            yield from raw_table.data_rows(split, start.header, start.width, rules.keeps_gaps)

    def load(positions: Sequence[int], required: Collection[int]) -> LoadedColumns:
        data = raw_table.without_totals(rows(required), str(source))
        checked = _whole(str(source), data, dialect, required)
        return raw_table.collect(checked, positions, str(source), "line", labels)

    def sound_rows() -> NumberedRows:
        # The error comes again in `load`, where the roles are known.
        with contextlib.suppress(ValueError):
            yield from raw_table.without_totals(rows(()), None)

    sample = raw_table.first_rows(sound_rows(), start.width)
    return RawTable(str(source), names, labels, sample, load, delimiter == ";", start.order)


def _within_limits(source: InputFile, head: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Return the lines to find the header by. They are split many ways, so huge cells are cut."""
    for number, line in head:
        if len(line) > LONGEST_LINE:
            raise too_long(source, number)
    head = [(n, _LONG_CELL.sub("x", line) if len(line) > _HUGE else line) for n, line in head]
    # Commas within quotes, as in a vector, part no columns.
    plain = (re.sub(r'"[^"]*+"', "", line) for _, line in head)
    widths = [1 + max(map(line.count, ",;\t")) for line in plain]
    raw_table.require_width(source, statistics.median_low(widths))
    return head


def _whole(
    source: str, rows: NumberedRows, dialect: Dialect, required: Collection[int]
) -> NumberedRows:
    needed, width = max(required) + 1, dialect.width
    for number, cells in rows:
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            column = min((at for at in required if at >= len(cells)), default=width) + 1
            raise ValueError(
                f"{source}, line {number}, column {column}: the row has {len(cells)} fields where "
                f"the first has {width}: {dialect.delimiter.join(cells)[:80]!r}"
            )
        yield number, cells
