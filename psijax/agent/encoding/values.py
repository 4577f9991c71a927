"""Reading one cell, or a column of them, as a number, a category or words."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from psijax._tables import cells, ids
from psijax._tables.named_columns import is_many, is_missing
from psijax.datasets.interactions.column_choice import Table

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]+)?")
_WHOLE_FLOAT = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0+")
# Scripts that are written without spaces: Thai, kana and Han.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
# Accents and the vowel signs of Indic scripts are not letters to `re`, but belong to their word.
_WORD = re.compile(
    rf"[{_UNSPACED}]+|(?:[^\W{_UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0980-\u0dff])+"
)
_ASCII_WORD = re.compile(r"\w+")
_STARTS_UNSPACED = re.compile(f"[{_UNSPACED}]").match


def require_one(value: Any) -> None:
    """Refuse a collection in place of a cell."""
    if is_many(value):
        raise ValueError(f"expected one value, got {value!r:.60}")


def key(value: Any) -> str:
    """Spell a value as it is matched, the same from Python and from a file. A gap is ""."""
    if type(value) is not str:
        require_one(value)
        value = "" if is_missing(value) else ids.spell(value)
    text = value.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", ids.spell(text))
    if whole := _WHOLE_FLOAT.fullmatch(text):
        return whole[1]
    # An apostrophe is put before what a spreadsheet would take for a formula.
    if text.startswith(("'=", "'+", "'-", "'@")):
        return text[1:]
    return text.lower() if text.lower() in ("true", "false") else text


def folded(text: str) -> str:
    """Drop case, and forms such as full-width letters."""
    return unicodedata.normalize("NFKC", text).casefold()


def words(value: Any) -> list[str]:
    """Return the words of a text in lower case. Without spaces, a word is any two characters."""
    text = key(value)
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
    if not (text := key(value)):
        return math.nan
    try:
        return float(numbers(Table("", {"": pl.Series([text])}, {}, lambda *_: ""), "")[0])
    except ValueError as error:
        raise ValueError(str(error).removeprefix(": ")) from None


def column(table: Table, name: str) -> Table:
    """Return one column under the name "value", which has no special meaning to the log reader."""
    own = table._replace(
        cells={"value": table.cells[name]}, place=lambda _, row: table.place(name, row)
    )
    if own.cells["value"].dtype.is_nested():
        raise own.error("value", 0, f"expected one value, got {own.cells['value'].dtype}")
    return own


def try_numbers(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, with NaN for the rest, and which cells are filled."""
    own = column(table, name)
    if own.cells["value"].dtype == pl.String:
        plain = own.cells["value"].cast(pl.Float64, strict=False)
        if not plain.null_count() and plain.is_finite().all():
            return plain.to_numpy(), np.ones(len(plain), bool)
    filled = ~cells.gaps(own, "value")
    found = np.full(len(filled), np.nan)
    found[filled.to_numpy()] = cells.read_numbers(own.keep(filled), "value").to_numpy()
    return found, filled.to_numpy()


def numbers(table: Table, name: str, advice: str = "") -> np.ndarray:
    """Do `number` for a column."""
    found, filled = try_numbers(table, name)
    refuse(table, name, filled & np.isnan(found), "expected a finite number, got {}", advice)
    return found


def refuse(table: Table, name: str, bad: np.ndarray, problem: str, advice: str = "") -> None:
    """Raise for the first bad cell, whose value takes the place of {}."""
    cells.refuse(column(table, name), "value", pl.Series(bad), problem, advice)


def texts(table: Table, name: str) -> pl.Series:
    """Return a column as text, with "" for a gap."""
    return ids.to_text(column(table, name).cells["value"]).fill_null("")


def distinct(table: Table, name: str) -> tuple[list[str], np.ndarray]:
    """Return a column's keys in order of first appearance, and the place of each cell's."""
    text = texts(table, name)
    spellings = text.unique(maintain_order=True)
    places: dict[str, int] = {}
    merged = [places.setdefault(key(each), len(places)) for each in spellings]
    return list(places), np.array(merged, np.int32)[ids.positions(text, spellings).to_numpy()]


def filled_keys(table: Table, name: str, role: str) -> tuple[list[str], np.ndarray]:
    """Do `distinct`, refusing a gap."""
    keys, codes = distinct(table, name)
    refuse(table, name, np.array([not key for key in keys])[codes], f"the {role} is missing")
    return keys, codes
