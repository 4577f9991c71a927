"""Reading one value as a number or as words."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from psijax._tables import Table, cells, ids

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]+)?")
# Scripts that are written without spaces: Thai, kana and Han.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
# Accents and the vowel signs of Indic scripts are not letters to `re`, but belong to their word.
_WORD = re.compile(
    rf"[{_UNSPACED}]+|(?:[^\W{_UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0980-\u0dff])+"
)
_ASCII_WORD = re.compile(r"\w+")
_STARTS_UNSPACED = re.compile(f"[{_UNSPACED}]").match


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
        found += pairs if _STARTS_UNSPACED(run) else [run]
    return found


def number(value: Any) -> float:
    """Return a finite number, or NaN for a gap."""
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
