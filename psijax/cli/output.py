"""What the commands print: progress on stderr, and CSV or JSON on stdout."""

import json
import sys
import time
from typing import Any

import polars as pl

from psijax._host.console import json_ready, note, printable

_BEGAN = time.perf_counter()
# What a spreadsheet would evaluate. A whole number is harmless.
_FORMULA, _NUMBER = r"^\s*[=+\-@]", r"^-\d+$"


def report(message: str) -> None:
    """Tell the user what is going on, and when."""
    note(f"[{time.perf_counter() - _BEGAN:5.1f} s] {message}")


def as_inert_text(table: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before each cell and name that a spreadsheet would run as a formula."""

    def inert(cells: pl.Series) -> pl.Series:
        if cells.dtype != pl.String:
            return cells
        formula = cells.str.contains(_FORMULA) & ~cells.str.contains(_NUMBER)
        return cells.str.replace("^", "'").zip_with(formula.fill_null(False), cells)

    names = inert(pl.Series(table.columns, dtype=pl.String))
    return pl.DataFrame(
        [inert(cells).alias(name) for cells, name in zip(table, names, strict=True)]
    )


def print_csv(table: pl.DataFrame, raw: bool = False, header: bool = True) -> None:
    """Print a table, with users' text as text unless it is wanted raw."""
    table = table if raw else as_inert_text(table)
    if sys.stdout.isatty():
        table = table.with_columns(pl.col(pl.String).map_elements(printable, pl.String))
    sys.stdout.buffer.write(table.write_csv(include_header=header).encode())


def print_json(document: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(json_ready(document), indent=1, default=str))
