"""Reading ids and rewards. A cell that cannot be read is an error, never a dropped row."""

import warnings

import polars as pl

from psijax._tables import ids
from psijax.datasets.interactions.column_choice import Table

# What R, pandas, SQL and spreadsheets write for a gap, in lower case.
PLACEHOLDERS = (
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "nat",
    "null",
    "(null)",
    "none",
    "\\n",
    "-",
    "?",
)
TRUTHS = dict.fromkeys(("true", "yes", "t", "y"), "1") | dict.fromkeys(
    ("false", "no", "f", "n"), "0"
)

_NOUNS = {"user": "user id", "item": "item id", "reward": "rating", "clock": "time of day"}
_NUMBER = rf"^-?\d+(\.0+)?$|{ids.GROUPED}"
_FEWEST_NUMBERS = 3  # that make a column one of numbers


def complaint(table: Table, role: str, bad: pl.Series, problem: str) -> str:
    """Describe the first bad cell, or return "". `{}` in the problem stands for its value."""
    bad = bad.fill_null(True)
    if not bad.any():
        return ""
    row, others = int(bad.arg_true()[0]), int(bad.sum()) - 1
    text = problem.replace("{}", f"{table.cells[role][row]!r:.60}")
    return str(table.error(role, row, text + f" ({others} more rows like it)" * (others > 0)))


def refuse(table: Table, role: str, bad: pl.Series, problem: str, advice: str = "") -> None:
    """Raise for the first bad cell, if there is one."""
    if message := complaint(table, role, bad, problem):
        raise ValueError(message + advice)


def warn(table: Table, role: str, odd: pl.Series, problem: str) -> None:
    """Warn of the first odd cell, if there is one."""
    if message := complaint(table, role, odd, problem):
        warnings.warn(message, stacklevel=2)


def _text(table: Table, role: str) -> pl.Series:
    cells = table.cells[role]
    if cells.dtype.is_nested():
        raise table.error(role, 0, f"expected text or numbers, got {cells.dtype}")
    return ids.to_text(cells)


def as_text(table: Table, role: str) -> pl.Series:
    """Return a column as text without surrounding space, refusing an empty cell."""
    text = _text(table, role)
    refuse(table, role, text == "", f"the {_NOUNS.get(role, role)} is missing")
    return text


def gaps(table: Table, role: str) -> pl.Series:
    """Return which cells are missing. NA and its like are ids, unless the others are numbers."""
    cells = table.cells[role]
    if cells.dtype.is_numeric() or cells.dtype.is_temporal():
        return (cells.fill_nan(None) if cells.dtype.is_float() else cells).is_null()
    text = _text(table, role).fill_null("")
    blank, marked = text == "", text.str.to_lowercase().is_in(PLACEHOLDERS)
    if role not in ("user", "item") or not marked.any():
        return blank | marked
    others = text.filter(~blank & ~marked)
    if len(others) >= _FEWEST_NUMBERS and others.str.contains(_NUMBER).all():
        return blank | marked
    if marked.sum() > 1 and len(others) and others.str.contains(r"\d").all():
        problem = f"{{}} is taken as one {role} in {marked.sum()} rows. If it is a gap, blank it"
        warn(table, role, marked, problem)
    return blank


def refuse_gaps(table: Table, role: str, missing: pl.Series) -> None:
    """Raise if a cell is missing, and say how to go on."""
    advice = (
        ". To leave such rows out, add --skip-missing (in Python, `skip_missing=True` in read_log)"
    )
    if missing.all() and role in ("reward", "time"):
        advice = f". To do without this column, add --columns {role}=_"
    if missing.any():
        marked = ids.to_text(table.cells[role].filter(missing).head(1))[0]
        problem = f"the {_NOUNS.get(role, role)} is missing"
        refuse(table, role, missing, f"cannot read {{}}: {problem}" if marked else problem, advice)


def read_ids(table: Table, role: str) -> pl.Series:
    """Return ids as text, as they were written, but for whole numbers that became floats."""
    cells = table.cells[role]
    if cells.dtype.is_float():
        limit = 2**53 if cells.dtype == pl.Float64 else 2**24
        exact = (cells == cells.floor()) & (cells.abs() < limit)
        refuse(table, role, ~exact, "the id {} is a float that may have lost digits: use text")
        return cells.cast(pl.Int64).cast(pl.String)
    text = as_text(table, role)
    broken = text.str.contains(r"[\r\n\x00]")
    refuse(table, role, broken, "the id {} runs over several lines or holds NUL: is a quote open?")
    rounded = text.str.contains(r"^\d[.,]\d+[eE]\+\d+$|^\d{16,}\.0$")
    warn(table, role, rounded, "the id {} was saved as a float, and may have lost digits")
    return ids.keys(text) if text.str.contains(_NUMBER).all() else text


def read_numbers(table: Table, role: str) -> pl.Series:
    """Return a column as floats, with null for what is not a finite number."""
    cells = table.cells[role]
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        numbers = cells.cast(pl.Float64)
    elif (numbers := _text(table, role).cast(pl.Float64, strict=False)).null_count():
        text = as_text(table, role).str.normalize("NFKC").str.to_lowercase()
        text = _ungrouped(text.str.replace("−", "-").replace(TRUTHS))
        commas = text.str.contains(r"^[-+]?\d*,\d+(e[-+]?\d+)?$")
        grouped = text.str.contains(r"^[-+]?[1-9]\d{0,2}[,.]\d{3}$")
        points = text.str.contains(".", literal=True)
        if commas.any():
            settled = (table.decimal_comma or (commas & ~grouped).any()) and not points.any()
            ambiguous = "{} could have a decimal mark or a thousands separator: write plain numbers"
            refuse(table, role, grouped & (not settled), ambiguous)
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
