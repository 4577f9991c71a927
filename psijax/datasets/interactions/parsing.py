"""From the chosen columns of a table to a frame of ids, rewards and times."""

import functools
import operator
import re
import warnings

import polars as pl

from psijax._tables import cells
from psijax._tables.ids import to_text
from psijax._tables.raw_table import NoRowsError, RawTable
from psijax._tables.times import UnknownOrderError, add_clock, read_times
from psijax.datasets.interactions.column_choice import WITHOUT, Table
from psijax.datasets.interactions.roles import Plan
from psijax.datasets.interactions.worth import read_rewards


def parse(
    raw: RawTable, plan: Plan, time_format: str | None, skip_missing: bool
) -> tuple[pl.DataFrame, dict[str, str]]:
    """Return the rows in order of time, and the label of each column that was used."""
    optional = plan.optional - ({"time"} if time_format else set())
    table = _load(raw, plan._replace(optional=optional), time_format)
    table = _without_gaps(
        table, [role for role in table.cells if role not in optional], skip_missing
    )
    parsed = {role: cells.read_ids(table, role) for role in ("user", "item")}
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
    return frame.sort("time", maintain_order=True) if "time" in parsed else frame, labels


def _load(raw: RawTable, plan: Plan, time_format: str | None) -> Table:
    picks = {role: positions for role, positions in plan.picks.items() if positions}
    # A time is a date or a year, month and day, and then perhaps a clock.
    time = picks.get("time", ())
    if len(time) in (2, 4) and not re.search("%[HI]", time_format or ""):
        picks |= {"time": time[:-1], "clock": time[-1:]}
    positions = sorted({at for each in picks.values() for at in each})
    required = {at for role in picks if role not in plan.optional for at in picks[role]}
    columns, place = raw.load(positions, required)

    def joined(own: tuple[int, ...]) -> pl.Series:
        parts = [columns[positions.index(at)] for at in own]
        if len(parts) == 1:
            return parts[0]
        return functools.reduce(lambda left, right: left + " " + right, map(to_text, parts))

    return Table(
        raw.source,
        {role: joined(own) for role, own in picks.items()},
        {role: " and ".join(raw.labels[at] for at in own) for role, own in picks.items()},
        lambda role, row: place(row, positions.index(picks[role][0])),
        raw.decimal_comma,
    )


def _without_gaps(table: Table, needed: list[str], skip: bool) -> Table:
    total = len(table.cells["user"])
    if total == 0:
        raise NoRowsError(f"{table.source} has no rows")
    gaps = {role: cells.gaps(table, role) for role in needed}
    missing = functools.reduce(operator.or_, gaps.values())
    if not missing.any():
        return table
    if not skip:
        for role, rows in gaps.items():
            cells.refuse_gaps(table, role, rows)
    causes = ", ".join(
        f"{rows.sum():,} with no {role}" for role, rows in gaps.items() if rows.any()
    )
    if missing.all():
        raise NoRowsError(f"{table.source} has no rows that are whole: {causes}")
    left_out = f"left out {missing.sum():,} of {total:,} rows: {causes}"
    warnings.warn(f"{table.source}: {left_out}", stacklevel=2)
    return table.keep(~missing)
