"""Splitting delimited text into rows, without letting a stray quote swallow any.

The standard library does the splitting, because it refuses broken quoting. But a quote that opens
a cell by accident, and another many lines on, are valid CSV. So a cell of several lines is checked
for holding what are really rows.
"""

import collections
import csv
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

DELIMITERS = ("::", "\t", ";", ",", "|", " ")

LONGEST_LINE = 2**26  # and cell
_SURELY_ROWS = 4  # so many lines of a text do not look like rows by chance


class Dialect(NamedTuple):
    """How a file's lines are split, and what its rows look like."""

    delimiter: str
    width: int
    examples: Sequence[Sequence[str]]  # some rows that are each on one line

    def literally(self, line: str) -> list[str]:
        """Split a line, taking a quote as a letter unless its cell is properly quoted."""
        mark, text = re.escape(self.delimiter), line.rstrip("\r\n")
        cell = rf'{mark} *(?:"((?:[^"]++|"")*+)"(?={mark}|$)|([^{mark}]*))'
        pieces = re.findall(cell, self.delimiter + text)
        cells = [quoted.replace('""', '"') or plain for quoted, plain in pieces]
        return cells if len(cells) == self.width else text.split(self.delimiter)

    def is_row(self, line: str, used: Collection[int]) -> bool:
        """Whether a line alone has the cells of a row. Prose has commas, but hardly ever tabs."""
        cells = self.literally(line)
        if len(cells) != self.width:
            return False
        return self.delimiter == "\t" or all(
            any(_form(row[at]) == _form(cells[at]) for row in self.examples)
            for at in used
            if cells[at].strip()
        )

    def are_rows(self, lines: Sequence[str], used: Collection[int]) -> bool:
        """Whether most of these lines are."""
        some = [line for line in lines[:200] if line.strip()]
        return 2 * sum(self.is_row(line, used) for line in some) > len(some)


def _form(cell: str) -> tuple[bool, bool]:
    """Whether a cell has digits, and whether it has letters."""
    return bool(re.search(r"\d", cell)), bool(re.search(r"[^\W\d]", cell))


def too_long(source: object, number: int) -> ValueError:
    """Return the error for a line, or a quoted cell, that is past the limit."""
    return ValueError(
        f"{source}, line {number}: the row is longer than the limit of {LONGEST_LINE:,} characters"
    )


def split_line(line: str, delimiter: str, **options: str) -> list[str]:
    """Split one line as best it can be."""
    if delimiter == "::":
        return line.rstrip("\r\n").split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, **options))  # type: ignore[arg-type]
    except csv.Error:
        return [line]


def usual_delimiter(lines: Sequence[str]) -> str:
    """Return the first delimiter that splits most of these lines, or else a comma."""
    for delimiter in DELIMITERS:
        if 2 * sum(len(split_line(line, delimiter)) > 1 for line in lines) > len(lines):
            return delimiter
    return ","


def is_spaced(lines: Sequence[str], width: int) -> bool:
    """Whether spaces, and nothing else, split each line into this many cells."""
    return all(len(line.split()) == width and not re.search(r"[,;\t]", line) for line in lines)


def split_rows(
    source: str, lines: Iterable[str], first: int, dialect: Dialect, used: Collection[int]
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of its first line. `used` is empty for a mere look."""
    if dialect.delimiter == "::":
        yield from ((number, split_line(line, "::")) for number, line in enumerate(lines, first))
        return
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    unread, taken, strays, doubts = collections.deque[str](), list[str](), [], []

    def feed() -> Iterator[str]:
        while line := unread.popleft() if unread else next(rest, ""):
            if len(line) > LONGEST_LINE:
                raise too_long(source, number + len(taken))
            taken.append(line)
            yield line

    number, rest, reader = first, iter(lines), None
    while True:
        reader = reader or csv.reader(
            feed(), delimiter=dialect.delimiter, skipinitialspace=True, strict=True
        )
        taken.clear()
        try:
            cells, failure = next(reader), ""
        except StopIteration:
            break
        except csv.Error as error:
            if "field limit" in str(error):
                raise too_long(source, number) from None
            cells, failure = [], str(error)
        if failure or len(taken) > 1 or (len(cells) != dialect.width and '"' in taken[0]):
            if mended := _recover_row(taken, dialect, used, bool(failure)):
                unread.extendleft(reversed(taken[1:]))
                del taken[1:]
                cells, reader = mended, None
                strays.append(number)
            elif failure:
                raise ValueError(f"{source}, line {number}: the quoting is broken ({failure})")
            elif len(taken) > _SURELY_ROWS and dialect.are_rows(taken[1:], used):
                last = number + len(taken) - 1
                raise ValueError(
                    f"{source}, line {number}: a quote opens a cell that runs to line {last}, "
                    "over lines that look like rows. Remove the quote, or quote its cell properly"
                )
            elif len(taken) > 1 and dialect.are_rows(taken, ()):
                doubts.append(f"{number} to {number + len(taken) - 1}")
        yield number, cells
        number += len(taken)
    if used and strays and dialect.delimiter != "\t":
        message = f"line {strays[0]}, has a stray quote, which was read as part of its cell"
        warnings.warn(f"{source}, {message}", stacklevel=2)
    if used and doubts:
        message = f"lines {doubts[0]}, are one quoted cell, but look like rows: is a quote open?"
        warnings.warn(f"{source}, {message}", stacklevel=2)


def _recover_row(
    lines: list[str], dialect: Dialect, used: Collection[int], failed: bool
) -> list[str]:
    """Return the first line's cells if it and the others are rows by themselves."""
    later = [line for line in lines[1:200] if line.strip()]
    # Two lines that are valid as one row need more to show that they are two.
    compared = range(dialect.width) if len(later) == 1 and not failed else used
    if later and not dialect.are_rows(later, compared):
        return []
    if failed and '\\"' in lines[0]:
        escaped = split_line(lines[0], dialect.delimiter, escapechar="\\")
        if len(escaped) == dialect.width:
            return escaped
    cells = dialect.literally(lines[0])
    # Tab-separated files often have no quoting. In others, a quote in an id may not belong to it.
    certain = dialect.delimiter == "\t" or not any(
        cells[at].startswith('"') for at in used if at < len(cells)
    )
    return cells if certain and len(cells) == dialect.width else []
