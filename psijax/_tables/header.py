"""Finding the header among the first rows of a text file or a sheet, below any title."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from psijax._tables.formats.csv_quoting import DELIMITERS, is_spaced, split_line, usual_delimiter
from psijax._tables.formats.decoding import InputFile
from psijax._tables.raw_table import RawTable

HEAD_ROWS = 60

Head = Sequence[tuple[int, list[str]]]  # the first rows that are not blank, with their numbers
Lines = Sequence[tuple[int, str]]  # the same, not yet split


class TableStart(NamedTuple):
    """Where a table starts: at its header, or at its first row if it has none."""

    number: int
    width: int
    header: list[str] | None
    order: Any = None  # what `HeaderRules.guess` knows of the columns by their positions


class HeaderRules(Protocol):
    """What the readers need to know about the kind of table that is looked for."""

    @property
    def keeps_gaps(self) -> bool:
        """Whether a row of empty cells is a row."""

    def matches(self, cells: Sequence[str]) -> int:
        """Return how well a row fits the names that are expected, or 0 if it does not."""

    def guess(self, source: str, head: Head, delimiter: str, file_name: str) -> TableStart | None:
        """Find the start if no row matches. With None, the first full row is the header."""

    def require(self, table: RawTable) -> None:
        """Raise unless one of several files or sheets is of this kind."""

    def would_use(self, name: str) -> bool:
        """Whether it matters if a column of this name is missed."""

    def marks_a_row(self, key: str) -> bool:
        """Whether a JSON object with this key is a row, and no wrapper of a list of rows."""


def find_in_text(file: InputFile, lines: Lines, rules: HeaderRules) -> tuple[str, TableStart]:
    """Return the delimiter and the start of a text file."""
    delimiter, number, cells = max(_splits(lines), key=lambda each: rules.matches(each[2]))
    if rules.matches(cells):
        return delimiter, TableStart(number, len(cells), cells)
    delimiter = usual_delimiter([line for _, line in lines])
    head = [(number, split_line(line, delimiter)) for number, line in lines]
    return delimiter, rules.guess(str(file), head, delimiter, file.name) or _likeliest(head, rules)


def find_in_rows(source: str, head: Head, rules: HeaderRules) -> TableStart:
    """Return the start of rows that are split already."""
    best = _likeliest(head, rules)
    return best if rules.matches(best.header or ()) else rules.guess(source, head, "", "") or best


def _likeliest(head: Head, rules: HeaderRules) -> TableStart:
    """Return the row that matches best, or else the first that is about as full as most."""
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in head]
    full = max(sorted(filled)[len(filled) // 2] - 1, min(max(filled), 2))
    best = max(range(len(head)), key=lambda at: (rules.matches(head[at][1]), filled[at] >= full))
    number, cells = head[best]
    return TableStart(number, len(cells), cells)


def _splits(lines: Lines) -> Iterator[tuple[str, int, list[str]]]:
    """Yield each line under each delimiter that the rows below it have too, as a title's is not."""
    quotes = itertools.accumulate((line.count('"') for _, line in lines), initial=0)
    # A line within a quoted cell starts no row.
    rows = [each for each, before in zip(lines, quotes, strict=False) if before % 2 == 0]
    for (number, line), delimiter in itertools.product(lines, DELIMITERS):
        cells, below = split_line(line, delimiter), [text for at, text in rows if at > number]
        is_common = len(cells) > 1 and 4 * sum(delimiter in text for text in below) >= len(below)
        if is_common and (delimiter != " " or is_spaced(below[-5:], len(cells))):
            yield delimiter, number, cells
    # A single column is never split.
    yield "\x1f", lines[0][0], split_line(lines[0][1], "\x1f")
