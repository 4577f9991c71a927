"""Spreadsheets: xlsx, xls and ods."""

import datetime
import io
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from psijax._tables import header, raw_table
from psijax._tables.formats.decoding import InputFile
from psijax._tables.header import HeaderRules
from psijax._tables.raw_table import LoadedColumns, NoRowsError, RawTable


def open_sheets(source: InputFile, rules: HeaderRules) -> dict[str, Callable[[], RawTable]]:
    """Return a way to open each sheet, by its name."""
    import python_calamine as calamine

    with source.open() as file:
        data = io.BytesIO(file.read())
    try:
        book = calamine.CalamineWorkbook.from_filelike(data)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in Rust is no `Exception`
        raise ValueError(f"{source} is damaged, or has a password: {error}") from None
    return {
        name: partial(_as_table, f"{source}, sheet {name!r}", grid, rules)
        for name, grid in sheets.items()
    }


def _as_table(source: str, grid: list[list[Any]], rules: HeaderRules) -> RawTable:
    spelt = [(number, [*map(_text, row)]) for number, row in enumerate(grid, 1)]
    filled = [(number, row) for number, row in spelt if not raw_table.is_blank("".join(row))]
    if not filled:
        raise NoRowsError(f"{source} is empty")
    start = header.find_in_rows(source, filled[: header.HEAD_ROWS], rules)
    names, labels = raw_table.labelled(start.header, start.width)
    below = spelt[start.number - 1 :]
    rows = list(raw_table.data_rows(below, start.header, start.width, rules.keeps_gaps))

    def load(positions: Sequence[int], _required: Collection[int]) -> LoadedColumns:
        data = raw_table.without_totals(rows, source)
        return raw_table.collect(data, positions, source, "row", labels)

    sample = raw_table.first_rows(raw_table.without_totals(rows, None), start.width)
    return RawTable(source, names, labels, sample, load, order=start.order)


def _text(value: Any) -> str:
    """A sheet holds every number as a float."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return str(value) if value.days else f"0 days {value}"
    return str(value)
