"""From the chosen columns of a table to a frame of ids, rewards and times."""

import functools
import operator
import re
import warnings

import polars as pl

from psijax._tables import cells, ids
from psijax._tables.raw_table import NoRowsError, RawTable
from psijax._tables.table import Table
from psijax._tables.times import UnknownOrderError, add_clock, read_times, warn_of_late_times
from psijax.datasets.interactions.column_choice import WITHOUT
from psijax.datasets.interactions.roles import ColumnPlan
from psijax.datasets.interactions.worth import read_rewards

_NOUNS = {"user": "user id", "item": "item id", "reward": "rating"}
_NOUNS |= {"time": "time", "clock": "time of day", "shown": "number of impressions"}
_NUMBER = rf"^-?\d+(\.0+)?$|{ids.GROUPED}"
_FEWEST_NUMBERS = 3  # that make a column one of numbers


def parse(
    raw: RawTable, plan: ColumnPlan, time_format: str | None, skip_missing: bool
) -> tuple[pl.DataFrame, dict[str, str]]:
    """Return the rows in order of time, and the label of each column that was used."""
    optional = plan.optional - ({"time"} if time_format else set())
    table = _load(raw, plan._replace(optional=optional), time_format)
    needed = [role for role in table.cells if role not in optional]
    table = _without_gaps(table, needed, skip_missing)
    parsed = {role: _read_ids(table, role) for role in ("user", "item")}
    readers = {
        "reward": lambda: read_rewards(table, plan.worth),
        "time": lambda: read_times(table, time_format),
        "clock": lambda: add_clock(table, parsed["time"]),
    }
    for role, read in readers.items():
        if role in table.cells and (role != "clock" or "time" in parsed):
            try:
                parsed[role] = read()
            except ValueError as error:
                if role not in optional or isinstance(error, UnknownOrderError):
                    raise
                warnings.warn(f"{error}. The column is not used, so {WITHOUT[role]}", stacklevel=2)
    labels = {role: table.labels[role] for role in parsed}
    if "clock" in parsed:
        parsed["time"] = parsed.pop("clock")
        labels["time"] += f" and {labels.pop('clock')}"
    frame = pl.DataFrame(parsed)
    if "time" in parsed:
        warn_of_late_times(table, parsed["time"])
    if "shown" in table.cells:
        frame = _as_rates(table, frame)
        labels["reward"] += f" over {table.labels['shown']}"
    return frame.sort("time", maintain_order=True) if "time" in parsed else frame, labels


def _as_rates(table: Table, frame: pl.DataFrame) -> pl.DataFrame:
    """Give each row of a user and an item all their clicks over all their impressions."""
    shown = cells.read_numbers(table, "shown")
    table.refuse("shown", ~(shown >= 0), "cannot read {} as a number of impressions")
    table.warn(
        "shown", unshown := (shown == 0) & (frame["reward"] <= 0), "never shown, so left out"
    )
    frame = frame.with_columns(shown=shown.clip(lower_bound=1)).filter(~unshown)
    clicks, total = (pl.col(name).sum().over("user", "item") for name in ("reward", "shown"))
    return frame.with_columns(reward=clicks / total).drop("shown")


def _load(raw: RawTable, plan: ColumnPlan, time_format: str | None) -> Table:
    picks = {role: positions for role, positions in plan.picks.items() if positions}
    # A time is a date or a year, month and day, and then perhaps a clock.
    time = picks.get("time", ())
    if len(time) in (2, 4) and not re.search("%[HI]", time_format or ""):
        picks |= {"time": time[:-1], "clock": time[-1:]}
    if len(reward := picks.get("reward", ())) == 2:
        picks |= {"reward": reward[:1], "shown": reward[1:]}
    positions = sorted({at for each in picks.values() for at in each})
    required = {at for role in picks if role not in plan.optional for at in picks[role]}
    columns, place = raw.load(positions, required)

    def joined(own: tuple[int, ...]) -> pl.Series:
        parts = [columns[positions.index(at)] for at in own]
        if len(parts) == 1:
            return parts[0]
        return functools.reduce(lambda left, right: left + " " + right, map(ids.to_text, parts))

    return Table(
        raw.source,
        {role: joined(own) for role, own in picks.items()},
        {role: " and ".join(raw.labels[at] for at in own) for role, own in picks.items()},
        lambda role, row: place(row, positions.index(picks[role][0])),
        raw.decimal_comma,
        nouns=_NOUNS,
    )


def _without_gaps(table: Table, needed: list[str], skip: bool) -> Table:
    total = len(table.cells["user"])
    if total == 0:
        raise NoRowsError(f"{table.source} has no rows")
    gaps = {role: _gaps(table, role) for role in needed}
    missing = functools.reduce(operator.or_, gaps.values())
    if not missing.any():
        return table
    if not skip:
        for role, rows in gaps.items():
            _refuse_gaps(table, role, rows)
    causes = ", ".join(
        f"{rows.sum():,} with no {role}" for role, rows in gaps.items() if rows.any()
    )
    if missing.all():
        raise NoRowsError(f"{table.source} has no rows that are whole: {causes}")
    left_out = f"left out {missing.sum():,} of {total:,} rows: {causes}"
    warnings.warn(f"{table.source}: {left_out}", stacklevel=2)
    return table.keep(~missing)


def _gaps(table: Table, role: str) -> pl.Series:
    """Return which cells are missing. NA and its like are ids, unless the others are numbers."""
    missing, dtype = cells.gaps(table, role), table.cells[role].dtype
    if role not in ("user", "item") or dtype.is_numeric() or not missing.any():
        return missing
    text = ids.to_text(table.cells[role]).fill_null("")
    marked, others = missing & (text != ""), text.filter(~missing)
    if len(others) >= _FEWEST_NUMBERS and others.str.contains(_NUMBER).all():
        return missing
    if marked.sum() > 1 and len(others) and others.str.contains(r"\d").all():
        problem = f"{{}} is taken as one {role} in {marked.sum()} rows. If it is a gap, blank it"
        table.warn(role, marked, problem)
    return missing & ~marked


def _refuse_gaps(table: Table, role: str, missing: pl.Series) -> None:
    """Raise if a cell is missing, and say how to go on."""
    advice = (
        ". To leave such rows out, add --skip-missing (in Python, `skip_missing=True` in read_log)"
    )
    if missing.all() and role in ("reward", "time"):
        advice = f". To do without this column, add --columns {role}=_"
    if missing.any():
        marked = ids.to_text(table.cells[role].filter(missing).head(1))[0]
        problem = f"the {_NOUNS[role]} is missing"
        table.refuse(role, missing, f"cannot read {{}}: {problem}" if marked else problem, advice)


def _read_ids(table: Table, role: str) -> pl.Series:
    """Return ids as text, as they were written, but for whole numbers that became floats."""
    column = table.cells[role]
    if column.dtype.is_float():
        limit = 2**53 if column.dtype == pl.Float64 else 2**24
        exact = (column == column.floor()) & (column.abs() < limit)
        table.refuse(role, ~exact, "the id {} is a float that may have lost digits: use text")
        return column.cast(pl.Int64).cast(pl.String)
    text = cells.as_text(table, role)
    broken = text.str.contains(r"[\r\n\x00]")
    table.refuse(role, broken, "the id {} runs over several lines or holds NUL: is a quote open?")
    rounded = text.str.contains(r"^\d[.,]\d+[eE]\+\d+$|^\d{16,}\.0$")
    table.warn(role, rounded, "the id {} was saved as a float, and may have lost digits")
    return ids.column_keys(text) if text.str.contains(_NUMBER).all() else text
