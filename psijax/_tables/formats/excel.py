"""Spreadsheets: xlsx, xls and ods."""

import contextlib
import datetime
import inspect
import io
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

from psijax._tables import header, raw_table
from psijax._tables.formats.decoding import InputFile
from psijax._tables.formats.sheet_survey import Survey, survey
from psijax._tables.header import HeaderRules
from psijax._tables.raw_table import LoadedColumns, NoRowsError, RawTable

_MOST_UNPACKED_BYTES = 2**31
# The empty cells that a workbook may span, beside three for each filled one.
_MOST_EMPTY_CELLS = 10_000_000


@contextlib.contextmanager
def _opening(source: InputFile) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in Rust is no `Exception`
        raise ValueError(f"{source} is damaged, or has a password: {error}") from None


def open_sheets(source: InputFile, rules: HeaderRules) -> dict[str, Callable[[], RawTable]]:
    """Return a way to open each sheet, by its name."""
    import python_calamine as calamine

    with source.open() as file:
        data = file.read()
    surveys, is_ods = dict[str, Survey](), False
    if data.startswith(b"PK"):
        with _opening(source):
            archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(each.file_size for each in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise ValueError(f"{source} unpacks to over 2 GiB, which is the limit: save it as CSV")
        with _opening(source):
            surveys, is_ods = survey(archive), "content.xml" in archive.namelist()
    too_large = _too_large(source, surveys)
    if too_large and is_ods:  # of which all sheets are read at once
        raise next(iter(too_large.values()))
    with _opening(source):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    # Newer versions warn unless they are told, and older ones have no such option.
    known = inspect.signature(book.get_sheet_by_name).parameters
    options = {"load_merged_cells": False} if "load_merged_cells" in known else {}

    def read(name: str) -> RawTable:
        if name in too_large:
            raise too_large[name]
        with _opening(source):
            grid = book.get_sheet_by_name(name, **options).to_python(skip_empty_area=False)
        return _as_table(f"{source}, sheet {name!r}", grid, surveys.get(name, Survey()), rules)

    return {name: partial(read, name) for name in book.sheet_names}


def _too_large(source: InputFile, surveys: dict[str, Survey]) -> dict[str, ValueError]:
    errors, room = {}, _MOST_EMPTY_CELLS
    for name, each in surveys.items():
        if (empty := max(each.rows * each.columns - 4 * each.filled, 0)) <= room:
            room -= empty
            continue
        errors[name] = ValueError(
            f"{source}, sheet {name!r}, reaches to row {each.rows:,} and column {each.columns:,} "
            f"with few cells filled, which is past the limit of {_MOST_EMPTY_CELLS:,} empty cells. "
            "Delete the cells that lie far from the table"
        )
    return errors


def _as_table(source: str, grid: list[list[Any]], found: Survey, rules: HeaderRules) -> RawTable:
    spelt = [(number, [*map(_text, row)]) for number, row in enumerate(grid, 1)]
    filled = [(number, row) for number, row in spelt if not raw_table.is_blank("".join(row))]
    if lost := found.computed_rows.difference(number for number, _ in filled):
        warnings.warn(
            f"{source}: {len(lost):,} row(s), such as row {min(lost)}, are taken as blank, since "
            "they hold only errors such as #N/A, or formulas with no stored value",
            stacklevel=2,
        )
    if not filled:
        raise NoRowsError(f"{source} is empty")
    start = header.find_in_rows(source, filled[: header.HEAD_ROWS], rules)
    names, labels = raw_table.labelled(source, start.header, start.width)
    below = spelt[start.number - 1 :]
    rows = list(raw_table.data_rows(below, start.header, start.width, rules.keeps_gaps))

    def load(positions: Sequence[int], _required: Collection[int]) -> LoadedColumns:
        data = raw_table.without_totals(rows, source)
        return raw_table.collect(data, positions, source, "row", labels)

    sample = raw_table.first_rows(raw_table.without_totals(rows, None), start.width)
    return RawTable(source, names, labels, sample, load, order=start.order)


def _text(value: Any) -> str:
    """A sheet holds every number as a float."""
    if type(value) is str:
        return value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return str(value) if value.days else f"0 days {value}"
    return str(value)
