"""Delimited text: finding the delimiter and the header, and checking each row's length."""

import contextlib
import itertools
import re
from collections.abc import Collection, Sequence

from psijax.archives import reading
from psijax.datasets.logs import headers, records, tables
from psijax.datasets.logs.columns import Choice
from psijax.datasets.logs.decoding import Source, choose_encoding
from psijax.datasets.logs.delimited import Dialect, split_line, split_rows
from psijax.datasets.logs.headers import Hints, Start
from psijax.datasets.logs.tables import Cells, NoRowsError, RawTable, Rows

_DELIMITERS = ("::", "\t", ";", ",", "|", " ")
_MOVIELENS = Choice.parse("user,item,reward,time")

_Lines = list[tuple[int, str]]


def read_text(source: Source, hints: Hints, encoding: str | None) -> RawTable:
    """Open a text log: delimited, or JSON."""
    encoding = choose_encoding(source, encoding)
    with source.text(encoding) as file:
        filled = ((n, line) for n, line in enumerate(file, 1) if not tables.is_blank(line))
        head = list(itertools.islice(filled, headers.HEAD_ROWS))
    if not head:
        raise NoRowsError(f"{source} is empty")
    if table := records.read_json(source, encoding, [line for _, line in head]):
        return table
    delimiter, start = _find_layout(source, head, hints)
    names, labels = tables.labelled(start.header, start.width)
    closed = (line for number, line in head if number > start.number and line.count('"') % 2 == 0)
    split = (split_line(line, delimiter) for line in closed)
    dialect = Dialect(delimiter, start.width, [row for row in split if len(row) == start.width])

    def rows(used: Collection[int]) -> Rows:
        with reading(source.path), source.text(encoding) as file:
            lines = itertools.islice(file, start.number - 1, None)
            for number, cells in split_rows(str(source), lines, start.number, dialect, used):
                # A header comes again where files have been joined.
                if cells != start.header and not tables.is_blank("".join(cells)):
                    yield number, cells

    def load(positions: Sequence[int], required: Collection[int]) -> Cells:
        data = tables.without_totals(rows(required), str(source))
        checked = _whole(str(source), data, dialect, required)
        return tables.collect(checked, positions, str(source), "line", labels)

    def sound_rows() -> Rows:
        # The error comes again in `load`, where the roles are known.
        with contextlib.suppress(ValueError):
            yield from tables.without_totals(rows(()), None)

    sample = tables.first_rows(sound_rows(), start.width)
    return RawTable(str(source), names, labels, sample, load, delimiter == ";", start.order)


def _find_layout(source: Source, head: _Lines, hints: Hints) -> tuple[str, Start]:
    """Return the delimiter and the start."""
    for (number, line), delimiter in itertools.product(head, _DELIMITERS):
        cells = split_line(line, delimiter)
        # A title can hold the words "user" and "item", so the rows below must agree.
        below = [text for later, text in head if later > number][-5:]
        if (
            hints.is_header(cells)
            and all(delimiter in text for text in below[:1])
            and (delimiter != " " or _is_spaced(below, len(cells)))
        ):
            return delimiter, Start(number, len(cells), cells)
    usual = (
        each
        for each in _DELIMITERS
        if 2 * sum(len(split_line(line, each)) > 1 for _, line in head) > len(head)
    )
    delimiter = next(usual, ",")
    is_movielens = delimiter == "::" or re.fullmatch(r"u\w?\.(data|base|test)", source.name)
    hints = (
        Hints(_MOVIELENS) if is_movielens and not (hints.choice and hints.choice.has_ids) else hints
    )
    rows = [(number, split_line(line, delimiter)) for number, line in head]
    return delimiter, headers.find_start(str(source), rows, hints)


def _is_spaced(lines: list[str], width: int) -> bool:
    return all(len(line.split()) == width and not re.search(r"[,;\t]", line) for line in lines)


def _whole(source: str, rows: Rows, dialect: Dialect, required: Collection[int]) -> Rows:
    needed, width = max(required) + 1, dialect.width
    for number, cells in rows:
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            column = min((at for at in required if at >= len(cells)), default=width) + 1
            raise ValueError(
                f"{source}, line {number}, column {column}: the row has {len(cells)} fields where "
                f"the first has {width}: {dialect.delimiter.join(cells)[:80]!r}"
            )
        yield number, cells
