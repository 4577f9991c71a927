"""Reading ids and rewards. A cell that cannot be read is an error, never a dropped row."""

import polars as pl

from psijax.datasets.logs.columns import Table


def refuse(table: Table, role: str, bad: pl.Series, problem: str) -> None:
    """Raise for the first bad cell, if there is one. `{}` in the problem stands for its value."""
    bad = bad.fill_null(True)
    if bad.any():
        row, others = int(bad.arg_true()[0]), int(bad.sum()) - 1
        text = problem.replace("{}", f"{table.cells[role][row]!r:.60}")
        raise table.error(role, row, text + f" ({others} more rows like it)" * (others > 0))


def as_text(table: Table, role: str) -> pl.Series:
    """Return a column as text without surrounding space, refusing an empty cell."""
    cells = table.cells[role]
    if cells.dtype.is_nested() or cells.dtype == pl.Object:
        raise table.error(role, 0, f"expected text or numbers, got {cells.dtype}")
    text = cells.cast(pl.String).str.strip_chars()
    name = {"user": "user id", "item": "item id", "reward": "rating"}.get(role, role)
    refuse(table, role, text == "", f"the {name} is missing")
    return text


def read_ids(table: Table, role: str) -> pl.Series:
    """Return ids as text, as they were written."""
    cells = table.cells[role]
    if cells.dtype.is_float():
        refuse(table, role, cells.is_nan(), f"the {role} id is missing")
        limit = 2**53 if cells.dtype == pl.Float64 else 2**24
        exact = (cells == cells.floor()) & (cells.abs() < limit)
        refuse(table, role, ~exact, "the id {} is a float that may have lost digits: use text")
        return cells.cast(pl.Int64).cast(pl.String)
    ids = as_text(table, role)
    broken = ids.str.contains(r"[\r\n\x00]")
    refuse(table, role, broken, "the id {} runs over several lines or holds NUL: is a quote open?")
    return ids


def read_numbers(table: Table, role: str) -> pl.Series:
    """Return a column as floats, with null for what is not a finite number."""
    cells = table.cells[role]
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        numbers = cells.cast(pl.Float64)
    else:
        text = as_text(table, role).str.to_lowercase().str.replace("−", "-")
        text = text.replace({"true": "1", "false": "0"})
        commas = text.str.contains(r"^[-+]?\d*,\d+(e[-+]?\d+)?$")
        grouped = text.str.contains(r"^[-+]?[1-9]\d{0,2}[,.]\d{3}$")
        points = text.str.contains(".", literal=True)
        if commas.any():
            settled = (table.decimal_comma or (commas & ~grouped).any()) and not points.any()
            ambiguous = "{} could have a decimal mark or a thousands separator: write plain numbers"
            refuse(table, role, grouped & (not settled), ambiguous)
        numbers = text.str.replace(",", ".").cast(pl.Float64, strict=False)
    return numbers.set(~numbers.is_finite().fill_null(False), None)


def read_rewards(table: Table) -> pl.Series:
    """Return the ratings."""
    rewards = read_numbers(table, "reward")
    refuse(table, "reward", ~(rewards.abs() < 1e15), "cannot read {} as a rating")
    return rewards
