"""Reading one value as a number, a time or words."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from psijax._tables import Table, cells, dates, ids, shown, times

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]+)?")
# Scripts that are written without spaces: Thai, kana and Han.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
# Accents and the vowel signs of Indic scripts are not letters to `re`, but belong to their word.
_WORD = re.compile(
    rf"[{_UNSPACED}]+|(?:[^\W{_UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0980-\u0dff])+"
)
_ASCII_WORD = re.compile(r"\w+")
_UNSPACED_LETTER = re.compile(f"[{_UNSPACED}]")


def folded(text: str) -> str:
    """Drop case, and forms such as full-width letters."""
    return unicodedata.normalize("NFKC", text).casefold()


def words(value: Any) -> list[str]:
    """Return the words of a text in lower case. Without spaces, a word is any two characters."""
    text = ids.cell_key(value)
    if text.isascii():
        return _ASCII_WORD.findall(text.lower())
    found: list[str] = []
    for run in _WORD.findall(folded(text)):
        pairs = (run[at : at + 2] for at in range(max(len(run) - 1, 1)))
        found += pairs if _UNSPACED_LETTER.match(run) else [run]
    return found


def count_words(text: str) -> float:
    """A code such as "Self-emp-inc" is one word. Without spaces, a word is nearly two letters."""
    return max(len(text.split()), len(_UNSPACED_LETTER.findall(text)) / 1.75)


def weight(numbers: int) -> float:
    """The more numbers there are, the less each weighs, since they say much the same."""
    return 0.8 / math.sqrt(1 + numbers / 40)


def seconds(key: str, day_first: bool | None) -> float:
    """Read a date, or a number since 1970 in any unit. `day_first` is for the likes of 1/2/2024."""
    if re.fullmatch(times.COMPACT_DATE, key):
        found = {dates.by_format("%Y%m%d%H%M%S", key.ljust(14, "0"))}
    elif _PLAIN_NUMBER.fullmatch(key):
        found = {times.from_epoch(float(key))}
    else:
        orders = {True: dates.DAY_FIRST, False: dates.MONTH_FIRST}
        found = {dates.parse(orders[each], key) for each in orders if day_first in (None, each)}
    if len(readings := [each for each in found if each is not None]) > 1:
        raise ValueError(
            f"the date {key!r} is ambiguous: day or month first? Write it as 2024-01-31"
        )
    if not readings:
        raise ValueError(f"expected a time, got {shown(key)}")
    return readings[0]


def number(value: Any) -> float:
    """Return a finite number, or NaN for a gap."""
    if isinstance(value, np.timedelta64):  # which NumPy counts among the integers
        raise ValueError(f"expected a number, got the duration {value}: give it in seconds")
    if isinstance(value, Real | Decimal | np.bool_) or (
        isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value)
    ):
        try:
            found = float(value)
        except OverflowError:
            found = math.inf
        if math.isinf(found):
            raise ValueError("expected a finite number, got infinity")
        return found
    if not (text := ids.cell_key(value)):
        return math.nan
    try:
        return float(cells.numbers(Table("", {"": pl.Series([text])}, {}, lambda *_: ""), "")[0])
    except ValueError as error:
        raise ValueError(str(error).removeprefix(": ")) from None
