"""Ids as text, and the two policies by which different spellings are matched as one id.

Saved recommenders depend on `column_keys`, and saved agents on `cell_key`, so both must stay:

    Written   column_keys                            cell_key
    1.0       1, unless the column also has 1.5      1
    1,510     1510                                   1,510
    TRUE      TRUE                                   true
    b'ab'     ab                                     b'ab'
    '=a       =a                                     =a
"""

import ast
import contextlib
import functools
import itertools
import re
import unicodedata
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from psijax._tables.names import shown

# pandas writes whole numbers this way as soon as their column has a gap.
WHOLE_FLOAT = re.compile(r"^(-?(?:0|[1-9][0-9]*))\.0+$")
# And a spreadsheet this way, if it takes them for amounts.
GROUPED = "^[1-9]\\d{0,2}([,\xa0\u202f]\\d{3})+$"
_FRACTION = r"^-?\d+\.\d*[1-9]\d*$"
_BYTES_LITERAL = r"""^b(?:'.*'|".*")$"""
# An apostrophe is put before what a spreadsheet would take for a formula.
_INERT = r"^'([-=+@])"
_RESPELT = re.compile("|".join([WHOLE_FLOAT.pattern, GROUPED, _BYTES_LITERAL, _INERT]))
_MANY = list, set, frozenset, dict, range, pl.Series
SCALARS = frozenset([str, int, float, bool, type(None)])  # which never change, and JSON can hold

# Normalising a run of accents takes time that grows with its square.
_MOST_MARKS = 100


def is_missing(value: Any) -> bool:
    """Whether this is None, NaN, or what pandas and NumPy have for a gap."""
    if isinstance(value, float | np.floating | np.datetime64):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


def is_many(value: Any) -> bool:
    """Whether this is a collection, and so no cell. A tuple is one value: it can be an id."""
    return isinstance(value, _MANY) or getattr(value, "ndim", 0) > 0


def as_objects(cells: Sequence[Any]) -> pl.Series | None:
    """Return a column of these very objects if some are collections or tuples, and else None."""
    if SCALARS.issuperset(map(type, cells)):
        return None
    if not any(is_many(cell) or isinstance(cell, tuple) for cell in cells):
        return None
    return object_column(None if is_missing(cell) else cell for cell in cells)


def object_column(cells: Iterable[Any]) -> pl.Series:
    """Return a column of these very objects."""
    # Polars would take a column that starts with a list for a column of lists.
    return pl.Series([object(), *cells], dtype=pl.Object)[1:]


def spell(value: Any) -> str:
    """Return one value as text. Bytes are the text that they hold, or else a UUID or hex digits."""
    if not isinstance(value, bytes | bytearray | memoryview):
        try:
            text = str(value)
        except RecursionError:
            raise ValueError(f"the value {shown(value)} is nested too deeply") from None
        # Python's text can hold half of a surrogate pair, and UTF-8 cannot.
        return text if text.isascii() else text.encode(errors="backslashreplace").decode()
    data = bytes(value)
    with contextlib.suppress(UnicodeDecodeError):
        if (text := data.decode()).strip().isprintable():
            return text
    return str(uuid.UUID(bytes=data)) if len(data) == 16 else data.hex()


def to_text(cells: pl.Series) -> pl.Series:
    """Return a column as text without the space around it."""
    if hasattr(cells.dtype, "ext_storage"):
        cells = cells.ext.storage()
    if cells.dtype in (pl.Binary, pl.Object, pl.Duration) or cells.dtype.is_nested():
        text = [None if cell is None else spell(cell) for cell in cells.to_list()]
        cells = pl.Series(text, dtype=pl.String)
    elif cells.dtype.is_float():
        cells = cells.fill_nan(None)
    return cells.cast(pl.String).str.strip_chars()


def cell_key(value: Any) -> str:
    """Return what a value is matched by, whatever its column holds. A gap is ""."""
    if type(value) is not str:
        if is_many(value):
            raise ValueError(f"expected one value, got {shown(value)}")
        value = "" if is_missing(value) else spell(value)
    text = value.strip()
    if not text.isascii():
        if len(text) > _MOST_MARKS and _too_many_marks().search(text):
            raise ValueError(f"a value has more than {_MOST_MARKS} combining marks in a row")
        text = unicodedata.normalize("NFC", spell(text))
    if whole := WHOLE_FLOAT.fullmatch(text):
        return whole[1]
    if text.startswith(("'=", "'+", "'-", "'@")):
        return text[1:]
    return text.lower() if text.lower() in ("true", "false") else text


@functools.cache
def _too_many_marks() -> re.Pattern[str]:
    letters = map(chr, range(0x300, 0x1F000))
    marks = "".join(
        c for c in letters if unicodedata.combining(unicodedata.normalize("NFKD", c)[0])
    )
    return re.compile(f"(?<![{marks}])[{marks}]{{{_MOST_MARKS + 1}}}")


def column_keys(ids: pl.Series) -> pl.Series:
    """Return what the ids of a column are matched by.

    Beside an id such as 1.5, the likes of 1.0 are versions and not whole numbers, and stay apart.
    """
    ids = ids.str.replace(_INERT, "${1}")
    if not ids.str.contains(_FRACTION).any():
        ids = ids.str.replace(WHOLE_FLOAT.pattern, "${1}")
    if (grouped := ids.str.contains(GROUPED)).any():
        ids = ids.str.replace_all(r"\D", "").zip_with(grouped, ids)
    literals = ids.filter(ids.str.contains(_BYTES_LITERAL)).unique()
    return ids.replace(literals, [*map(_from_literal, literals)]) if len(literals) else ids


def _from_literal(literal: str) -> str:
    with contextlib.suppress(ValueError, SyntaxError):
        if isinstance(data := ast.literal_eval(literal), bytes):
            return spell(data).strip()
    return literal


def is_among(ids: pl.Series, others: pl.Series) -> np.ndarray:
    """Return which ids have the key of one of the others."""
    both = column_keys(pl.concat([ids.alias(""), others.alias("")]))
    return both[: len(ids)].is_in(both[len(ids) :].to_list()).to_numpy()


class IdIndex:
    """Finds ids among known ones, by their spelling or else their key, at O(1) for each."""

    def __init__(self, known: pl.Series) -> None:
        self._numbers = dict(zip(known.to_list(), itertools.count()))
        self._fraction = known.filter(known.str.contains(_FRACTION)).head(1).alias("")
        own = column_keys(known)
        for at in (own != known).arg_true():
            self._numbers.setdefault(own[at], at)

    def positions(self, ids: pl.Series) -> np.ndarray:
        """Return where each id is among the known ones, or −1."""
        found = np.array([self._numbers.get(name, -1) for name in ids.to_list()], np.int32)
        lacking = found < 0
        lacking[lacking] = [bool(_RESPELT.match(ids[at])) for at in lacking.nonzero()[0].tolist()]
        if lacking.any():
            others = column_keys(pl.concat([self._fraction, ids.filter(lacking).alias("")]))
            found[lacking] = [self._numbers.get(key, -1) for key in others[len(self._fraction) :]]
        return found


def extended(known: pl.Series, ids: pl.Series) -> pl.Series:
    """Append the ids that are new, in order of first appearance and as first spelt."""
    both = pl.concat([known.alias(""), ids.alias("")]).unique(maintain_order=True)
    is_known = pl.int_range(len(both), eager=True) < len(known)
    return both.filter(is_known | column_keys(both).is_first_distinct())
