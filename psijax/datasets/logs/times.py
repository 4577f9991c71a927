"""Reading times, as Unix seconds. A time without a zone is taken as UTC."""

import contextlib
import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache, partial

import polars as pl

from psijax.datasets.logs.columns import Table
from psijax.datasets.logs.values import as_text, read_numbers, refuse

_CLOCK = re.compile(
    r"[ T,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(?:z|utc|gmt)?\s*(?:([-+])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_CLEAR_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_SPREADSHEET_DAYS_TO_1970 = 25_569
_HINT = "Set --time-format (`time_format=` in Python), as in %d/%m/%Y or %m/%d/%Y"


def read_times(table: Table, time_format: str | None) -> pl.Series:
    """Read numbers in any unit from seconds to nanoseconds, or dates."""
    cells = table.cells["time"]
    if cells.dtype in (pl.Date, pl.Datetime):
        refuse(table, "time", cells.is_null(), "the time is missing")
        return cells.dt.epoch("us") / 1e6
    text = as_text(table, "time")
    if time_format:
        seconds = _each(text, partial(_by_format, time_format))
    else:
        numbers = read_numbers(table, "time")
        compact = text.str.contains(r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?$")
        days = numbers.is_between(2e4, 8e4).fill_null(False)
        if compact.all():
            seconds = _each(text.str.pad_end(14, "0"), partial(_by_format, "%Y%m%d%H%M%S"))
        elif "date" in table.labels["time"].lower() and days.all():
            seconds = (numbers - _SPREADSHEET_DAYS_TO_1970) * 86_400
        elif 2 * numbers.null_count() < len(numbers):
            # 10¹¹ is the year 5138 in seconds and 1973 in milliseconds, so sizes tell the unit.
            thousands = ((numbers.abs().clip(lower_bound=1).log10() - 8) // 3).clip(0, 3)
            seconds = numbers / 1000.0**thousands
        else:
            seconds = _read_dates(table, text)
    wanted = f"in the format {time_format}" if time_format else f"as a time. {_HINT}"
    refuse(table, "time", seconds.is_null(), "cannot read {} " + wanted)
    return seconds


def _read_dates(table: Table, text: pl.Series) -> pl.Series:
    """Read dates such as 01/02/2024 in the one order that fits the whole column."""
    by_day, by_month = (_each(text, partial(_parse, order)) for order in (_DAY_FIRST, _MONTH_FIRST))
    if by_day.null_count() != by_month.null_count():
        return min(by_day, by_month, key=pl.Series.null_count)
    # Where dates are written with points, the day always comes first.
    differ = (by_day != by_month).fill_null(False) & ~text.str.contains(r"^\d+\.\d+\.\d")
    refuse(table, "time", differ, "the date {} is ambiguous: day or month first? " + _HINT)
    return by_day


def _each(text: pl.Series, parse: Callable[[str], float | None]) -> pl.Series:
    distinct = text.unique()
    return text.replace_strict(distinct, pl.Series(map(parse, distinct), dtype=pl.Float64))


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _by_format(time_format: str, text: str) -> float | None:
    try:
        return _seconds(datetime.strptime(text, time_format))
    except (ValueError, re.error):
        # The format may be the date's alone.
        day, clock = _split_clock(text)
        start = _by_format(time_format, day) if clock is not None and day != text else None
        return None if start is None or clock is None else start + clock


def _parse(order: tuple[str, ...], text: str) -> float | None:
    with contextlib.suppress(ValueError, OverflowError):
        return _seconds(datetime.fromisoformat(text))
    day, clock = _split_clock(text)
    start = _midnight(order, day)
    return None if start is None or clock is None else start + clock


@cache
def _midnight(order: tuple[str, ...], day: str) -> float | None:
    words = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", day)
    words = " ".join(re.findall(r"\w+", words))
    found = (_by_format(pattern, words) for pattern in _CLEAR_DATES + order)
    return next((seconds for seconds in found if seconds is not None), None)


def _split_clock(text: str) -> tuple[str, float | None]:
    """Return the date, and the seconds after its midnight in UTC: None if impossible."""
    match = _CLOCK.search(text)
    if not match:
        return text, 0.0
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = match.groups("0")
    if int(hours) > (23 if half == "0" else 12) or int(minutes) > 59:
        return text, None
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half.lower() == "p")
    zone = (int(zone_hours) * 60 + int(zone_minutes)) * (-1 if sign == "-" else 1)
    return text[: match.start()], (hour * 60 + int(minutes) - zone) * 60 + float(
        seconds.replace(",", ".")
    )
