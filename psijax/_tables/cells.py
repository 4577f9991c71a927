"""Reading a column as text, numbers or keys. A bad cell is an error, never a dropped row."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import polars as pl

from psijax._tables import ids
from psijax._tables.table import Table

# What R, pandas, SQL and spreadsheets write for a gap, in lower case.
PLACEHOLDERS = tuple(r"na n/a #n/a <na> nan nat null (null) none \n - ?".split())  # noqa: SIM905
TRUTHS = {"true": "1", "yes": "1", "t": "1", "y": "1", "false": "0", "no": "0", "f": "0", "n": "0"}

_PARSED_AT_ONCE = 2**14
_AMBIGUOUS = "{} could have a decimal mark or a thousands separator: write plain numbers"

T = TypeVar("T")


def _text(table: Table, name: str) -> pl.Series:
    cells = table.cells[name]
    if cells.dtype.is_nested():
        raise table.error(name, 0, f"expected text or numbers, got {cells.dtype}")
    return ids.to_text(_single_values(table, name))


def as_text(table: Table, name: str) -> pl.Series:
    """Return a column as text without surrounding space, refusing an empty cell."""
    text = _text(table, name)
    table.refuse(name, text == "", f"the {table.nouns.get(name, 'value')} is missing")
    return text


def gaps(table: Table, name: str) -> pl.Series:
    """Return which cells are missing: empty, or a placeholder such as NA."""
    cells = table.cells[name]
    if cells.dtype.is_numeric() or cells.dtype.is_temporal():
        return (cells.fill_nan(None) if cells.dtype.is_float() else cells).is_null()
    return _text(table, name).fill_null("").str.to_lowercase().is_in(["", *PLACEHOLDERS])


def read_numbers(table: Table, name: str) -> pl.Series:
    """Return a column as floats, with null for what is not a finite number."""
    cells = table.cells[name]
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        numbers = cells.cast(pl.Float64)
    elif (numbers := _text(table, name).cast(pl.Float64, strict=False)).null_count():
        text = as_text(table, name).str.normalize("NFKC").str.to_lowercase()
        text = _ungrouped(text.str.replace("−", "-").replace(TRUTHS))
        commas = text.str.contains(r"^[-+]?\d*,\d+(e[-+]?\d+)?$")
        grouped = text.str.contains(r"^[-+]?[1-9]\d{0,2}[,.]\d{3}$")
        points = text.str.contains(".", literal=True)
        if commas.any():
            settled = (table.decimal_comma or (commas & ~grouped).any()) and not points.any()
            table.refuse(name, grouped & (not settled), _AMBIGUOUS)
        numbers = text.str.replace(",", ".").cast(pl.Float64, strict=False)
    return numbers.set(~numbers.is_finite().fill_null(False), None)


def _ungrouped(text: pl.Series) -> pl.Series:
    """Drop the thousands separators that cannot be decimal marks."""
    start = r"^[-+]?[1-9]\d{0,2}"
    for pattern, separators in (
        (r"([ ']\d{3})+([.,]\d+)?$", "[ ']"),
        (r"(,\d{3})+(\.\d+|,\d{3})$", ","),
        (r"(\.\d{3})+(,\d+|\.\d{3})$", r"\."),
    ):
        if (grouped := text.str.contains(start + pattern)).any():
            text = text.str.replace_all(separators, "").zip_with(grouped, text)
    return text


def _single_values(table: Table, name: str) -> pl.Series:
    if (cells := table.cells[name]).dtype.is_nested():
        raise table.error(name, 0, f"expected one value, got {cells.dtype}")
    if cells.dtype == pl.Object:
        table.refuse(name, np.array([*map(ids.is_many, cells)]), "expected one value, got {}")
    return cells


def parse_each(table: Table, name: str, parse: Callable[[Any], T]) -> list[T]:
    """Read each cell as a Python value. An error names its place. Equal texts are read once."""
    found: list[T] = []
    known: dict[str, T] = {}
    try:
        # Polars holds a repeated text once, and Python would hold it for each row.
        starts = range(0, len(column := table.cells[name]), _PARSED_AT_ONCE)
        for cell in (one for at in starts for one in column.slice(at, _PARSED_AT_ONCE).to_list()):
            if type(cell) is str and cell not in known:
                known[cell] = parse(cell)
            found.append(known[cell] if type(cell) is str else parse(cell))
    except ValueError as error:
        raise table.error(name, len(found), str(error)) from None
    return found


def plain_numbers(cells: pl.Series) -> np.ndarray | None:
    """Return a column of nothing but plain finite numbers. It is quick, for tables of thousands."""
    if cells.dtype != pl.String and not cells.dtype.is_numeric():
        return None
    found = cells.cast(pl.Float64, strict=False).to_numpy()
    return found if np.isfinite(found).all() else None


def try_numbers(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, with NaN for the rest, and which cells are filled."""
    if table.has_commas and (text := table.cells[name]).dtype == pl.String:
        grouped = text.str.contains(r"^\s*[-+]?[1-9]\d{0,2}\.\d{3}\s*$").fill_null(False)
        if grouped.sum() == text.str.contains(r"^[^,.]*\.[^,.]*$").sum():
            table.refuse(name, grouped, _AMBIGUOUS)
    if (plain := plain_numbers(table.cells[name])) is not None:
        return plain, np.ones(len(plain), bool)
    column = table._replace(cells={name: _single_values(table, name)})
    filled = ~gaps(column, name)
    found = np.full(len(filled), np.nan)
    found[filled.to_numpy()] = read_numbers(column.keep(filled), name).to_numpy()
    return found, filled.to_numpy()


def numbers(table: Table, name: str, advice: str = "") -> np.ndarray:
    """Return a column's numbers, with NaN for a gap. Anything else is refused."""
    found, filled = try_numbers(table, name)
    table.refuse(name, filled & np.isnan(found), "expected a finite number, got {}", advice)
    return found


def texts(table: Table, name: str) -> pl.Series:
    """Return a column as text, with "" for a gap."""
    return ids.to_text(_single_values(table, name)).fill_null("")


def distinct_keys(table: Table, name: str, noun: str = "") -> tuple[list[str], np.ndarray]:
    """Return a column's `ids.cell_key`s in order of first appearance, and each cell's place there.

    Given a noun for the cells, a gap is refused.
    """
    text, places = texts(table, name), dict[str, int]()
    spellings = text.unique(maintain_order=True)
    distinct = table._replace(
        cells={name: spellings},
        place=lambda _, at: table.place(name, (text == spellings[at]).arg_true()[0]),
    )
    merged = [
        places.setdefault(key, len(places)) for key in parse_each(distinct, name, ids.cell_key)
    ]
    codes = text.replace_strict(spellings, pl.Series(merged, dtype=pl.Int32)).to_numpy()
    if noun:
        table.refuse(name, codes == places.get("", -1), f"the {noun} is missing")
    return list(places), codes
