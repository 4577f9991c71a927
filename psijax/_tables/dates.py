"""One date or time of day in text, as seconds. A time without a zone is taken as UTC."""

import contextlib
import re
from datetime import UTC, datetime
from functools import lru_cache

DAY_FIRST = ("%d %m %Y", "%d %m %y")
MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_CLEAR_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")

# Hours ahead of UTC: the zones of RFC 2822, and Europe's that have one meaning.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {f"{zone}st": -5 - at for at, zone in enumerate("ecmp")}
_ZONES |= {f"{zone}dt": -4 - at for at, zone in enumerate("ecmp")}
# The clock ends the text, or stands before the year, as in Tue Apr 03 18:00:09 +0000 2012.
_CLOCK = re.compile(
    r"(?:^|[ T,_]+|(?<=\d{4}):|\s+at\s+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*"
    rf"(?:([ap])\.?m\.?)?\s*({'|'.join(_ZONES)})?\s*(?:([-+])(\d\d):?(\d\d)?)?"
    r"(?:\s*\([a-z ]+\))?(?P<year>\s+\d{4})?$",
    re.IGNORECASE,
)
_SPAN = re.compile(r"(-?\d+) days?,?(?: \+?(.+))?")


def by_format(time_format: str, text: str) -> float | None:
    """Read by a `strptime` format, which may be that of the date alone."""
    try:
        return _seconds(datetime.strptime(text, time_format))
    except (ValueError, re.error):
        day, clock = _split_clock(text)
        start = by_format(time_format, day) if clock is not None and day != text else None
        return None if start is None or clock is None else start + clock


def parse(order: tuple[str, ...], text: str) -> float | None:
    """Read a date in any usual form, taking 01/02/2024 in this order, or a span of days."""
    with contextlib.suppress(ValueError, OverflowError):
        return _seconds(datetime.fromisoformat(text))
    if span := _SPAN.fullmatch(text):
        clock = time_of_day(span[2] or "0:00")
        return None if clock is None else 86_400 * float(span[1]) + clock
    day, clock = _split_clock(text)
    start = _midnight(order, day)
    return None if start is None or clock is None else start + clock


def could_be_date(text: str) -> bool:
    """Whether this is a date in either order."""
    orders = DAY_FIRST, MONTH_FIRST
    return not _SPAN.match(text) and any(parse(each, text.upper()) is not None for each in orders)


def time_of_day(text: str) -> float | None:
    """Read a clock with no date, as seconds after midnight."""
    day, clock = _split_clock(text)
    return clock if text and not day else None


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


@lru_cache(maxsize=2**16)
def _midnight(order: tuple[str, ...], day: str) -> float | None:
    words = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", day)
    words = " ".join(re.findall(r"\w+", re.sub(r"(?i)\bsept\b", "Sep", words)))
    found = (by_format(pattern, words) for pattern in _CLEAR_DATES + order)
    return next((seconds for seconds in found if seconds is not None), None)


def _split_clock(text: str) -> tuple[str, float | None]:
    """Return the date, and the seconds after its midnight in UTC: None if impossible."""
    match = _CLOCK.search(text)
    if not match:
        return text, 0.0
    hours, minutes, seconds, half, zone, sign, zone_hours, zone_minutes, _ = match.groups("0")
    if int(hours) > (23 if half == "0" else 12) or int(minutes) > 59:
        return text, None
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half.lower() == "p")
    offset = (int(zone_hours) * 60 + int(zone_minutes)) * (-1 if sign == "-" else 1)
    offset = offset if sign != "0" else 60 * _ZONES.get(zone.lower(), 0)
    minute = hour * 60 + int(minutes) - offset
    day = text[: match.start()] + (match["year"] or "")
    return day, minute * 60 + float(seconds.replace(",", "."))
