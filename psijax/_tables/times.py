"""Reading a column of times, as Unix seconds."""

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from psijax._tables import dates
from psijax._tables.cells import as_text, read_numbers
from psijax._tables.table import Table

COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?"
SPREADSHEET_DAYS = 2e4, 8e4  # 1954 to 2119
_DAY = 86_400
_SPREADSHEET_DAYS_TO_1970 = 25_569
_PLAUSIBLE = 315e6, 4.1e9  # 1980 to 2100
_HINT = "Set --time-format (`time_format=` in Python), as in %d/%m/%Y or %m/%d/%Y"


class UnknownOrderError(ValueError):
    """The order of the rows depends on whether dates start with the day or the month."""


def read_times(table: Table, time_format: str | None) -> pl.Series:
    """Read numbers in any unit from seconds to nanoseconds, dates or durations."""
    cells = table.cells["time"]
    if cells.dtype in (pl.Date, pl.Datetime, pl.Duration):
        table.refuse("time", cells.is_null(), "the time is missing")
        spans = cells.dtype == pl.Duration
        return (cells.dt.total_microseconds() if spans else cells.dt.epoch("us")) / 1e6
    text = as_text(table, "time")
    if time_format:
        seconds = _each(text, partial(dates.by_format, time_format))
    else:
        numbers = read_numbers(table, "time")
        days = numbers.is_between(*SPREADSHEET_DAYS).fill_null(False)
        is_serial = "date" in table.labels["time"].lower() or (numbers % 1 > 0).any()
        if text.str.contains(f"^{COMPACT_DATE}$").all():
            seconds = _each(text.str.pad_end(14, "0"), partial(dates.by_format, "%Y%m%d%H%M%S"))
        elif is_serial and days.all():
            seconds = ((numbers - _SPREADSHEET_DAYS_TO_1970) * _DAY).round(3)
        elif 2 * numbers.null_count() < len(numbers):
            seconds = _read_epochs(table, numbers)
        else:
            seconds = _read_dates(table, text)
    wanted = f"in the format {time_format}" if time_format else f"as a time. {_HINT}"
    table.refuse("time", seconds.is_null(), "cannot read {} " + wanted)
    return seconds


def count_late(times: np.ndarray, most: int) -> int:
    """Count the last of sorted times, up to `most`, that lie beyond twice the span of the rest."""
    spans = times[:-1] - times[0]
    gaps = np.flatnonzero((np.diff(times) > spans) & (spans > 0))
    return next((len(times) - 1 - int(at) for at in gaps if len(times) - 1 - at <= most), 0)


def warn_of_late_times(table: Table, seconds: pl.Series) -> None:
    """Warn of a few rows that are dated long after all the others."""
    times = seconds.sort().to_numpy()
    if late := count_late(times, len(times) // 100):
        table.warn("time", seconds >= times[-late], "{} is long after the rest: is it a mistake?")


def is_past_midnight(text: pl.Series) -> pl.Series:
    """Whether the clock in each cell shows more than zeros. Null where there is none."""
    return text.str.extract(r"(\d\d?:\d\d(:\d\d)?)").str.contains("[1-9]")


def add_clock(table: Table, days: pl.Series) -> pl.Series:
    """Join dates with the column that has their time of day, in clock time, hours or full times."""
    # Midnight in another zone is no whole day in UTC, and is still only a date.
    own = (days % _DAY != 0) & is_past_midnight(as_text(table, "time")).fill_null(True)
    table.refuse("time", own, "{} has its own time of day, so another cannot be added")
    text = as_text(table, "clock")
    if "hour" in table.labels["clock"].lower():
        text = text.str.replace(r"^(\d\d?)$", "${1}:00")
    clock = _each(text, dates.time_of_day)
    if clock.null_count() == len(clock):
        whole = table._replace(cells={"time": table.cells["clock"]})
        with contextlib.suppress(ValueError):
            # The date may be local where the full time is not.
            if ((times := read_times(whole, None)) - days).is_between(-_DAY, 2 * _DAY).all():
                return times
    table.refuse("clock", clock.is_null(), "cannot read {} as a time of day")
    return days + clock


def _unit(numbers: pl.Series) -> pl.Series:
    # 10¹¹ is the year 5138 in seconds and 1973 in milliseconds, so sizes tell the unit.
    return 1000.0 ** ((numbers.abs().clip(lower_bound=1).log10() - 8) // 3).clip(0, 3)


def from_epoch(number: float) -> float:
    """Return one number as seconds, in the unit that its size tells."""
    return number / 1000.0 ** min(max((math.log10(max(abs(number), 1)) - 8) // 3, 0), 3)


def is_plausible_epoch(numbers: pl.Series) -> pl.Series:
    """Whether each number is a recent date in some unit."""
    return (numbers / _unit(numbers)).is_between(*_PLAUSIBLE)


def _read_epochs(table: Table, numbers: pl.Series) -> pl.Series:
    """Take one unit for the column, unless a unit for each cell gives likely dates throughout."""
    units, plausible = _unit(numbers), is_plausible_epoch(numbers)
    # A time of 0 or less stands for an unknown one, in any unit.
    if (plausible | (numbers <= 0)).all():
        return numbers / units
    if units.filter(plausible).n_unique() > 1 and plausible.sum() > 0.9 * len(numbers):
        problem = "this is no likely date, so one unit was used, though the others seem mixed"
        table.warn("time", (~plausible & (numbers > 0)).fill_null(False), problem)
    return numbers / units.drop_nulls().sort()[(len(units) - units.null_count()) // 2]


def _read_dates(table: Table, text: pl.Series) -> pl.Series:
    """Read dates such as 01/02/2024 in the one order that fits the whole column."""
    orders = dates.DAY_FIRST, dates.MONTH_FIRST
    by_day, by_month = (_each(text, partial(dates.parse, order)) for order in orders)
    if by_day.null_count() != by_month.null_count():
        return min(by_day, by_month, key=pl.Series.null_count)
    # Where dates are written with points, the day always comes first.
    differ = (by_day != by_month).fill_null(False) & ~text.str.contains(r"^\d+\.\d+\.\d")
    problem = "the date {} is ambiguous: day or month first? " + _HINT
    if message := table.describe_first("time", differ, problem):
        # If one reading has the rows in order already, a caller can do without the dates.
        in_order = by_day.is_sorted() or by_month.is_sorted()
        raise ValueError(message) if in_order else UnknownOrderError(message)
    return by_day


def _each(text: pl.Series, parse: Callable[[str], float | None]) -> pl.Series:
    distinct = text.unique()
    return text.replace_strict(distinct, pl.Series(map(parse, distinct), dtype=pl.Float64))
