"""Ids as text, so that one id is the same whichever way it was stored."""

import ast
import contextlib
import re
import uuid
from typing import Any

import numpy as np
import polars as pl

# pandas writes whole numbers this way as soon as their column has a gap.
_AS_FLOAT = r"^(-?(?:0|[1-9]\d*))\.0+$"
# And a spreadsheet this way, if it takes them for amounts.
GROUPED = "^[1-9]\\d{0,2}([,\xa0\u202f]\\d{3})+$"
_FRACTION = r"^-?\d+\.\d*[1-9]\d*$"
_BYTES_LITERAL = r"""^b(?:'.*'|".*")$"""
_RESPELT = re.compile("|".join([_AS_FLOAT, GROUPED, _BYTES_LITERAL]))


def spell(value: Any) -> str:
    """Return one value as text. Bytes are the text that they hold, or else a UUID or hex digits."""
    if not isinstance(value, bytes | bytearray | memoryview):
        # Python's text can hold half of a surrogate pair, and UTF-8 cannot.
        text = str(value)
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


def keys(ids: pl.Series) -> pl.Series:
    """Return what ids are matched by: 151 for 151.0, 1510 for 1,510, and ab for b'ab'.

    Beside an id such as 1.5, the likes of 1.0 are versions and not whole numbers, and stay apart.
    """
    if not ids.str.contains(_FRACTION).any():
        ids = ids.str.replace(_AS_FLOAT, "${1}")
    if (grouped := ids.str.contains(GROUPED)).any():
        ids = ids.str.replace_all(r"\D", "").zip_with(grouped, ids)
    literals = ids.filter(ids.str.contains(_BYTES_LITERAL)).unique()
    return ids.replace(literals, [*map(_from_literal, literals)]) if len(literals) else ids


def _from_literal(literal: str) -> str:
    with contextlib.suppress(ValueError, SyntaxError):
        if isinstance(data := ast.literal_eval(literal), bytes):
            return spell(data).strip()
    return literal


def positions(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Return where each id is among the known ones, by its spelling or else its key, or −1."""
    places = pl.int_range(len(known), dtype=pl.Int32, eager=True)
    if ids.is_empty() or known.is_empty():
        return pl.Series([-1] * len(ids), dtype=pl.Int32)
    exact = ids.replace_strict(known, places, default=None)
    if not exact.null_count():
        return exact
    both = keys(pl.concat([known.alias(""), ids.alias("")]))
    first = both[: len(known)].is_first_distinct()
    by_key = both[len(known) :].replace_strict(
        both[: len(known)].filter(first), places.filter(first), default=-1
    )
    return exact.fill_null(by_key)


class Index:
    """Does `positions` for one request after another, in a time that is free of the known ids."""

    def __init__(self, known: pl.Series) -> None:
        self._numbers = {name: at for at, name in enumerate(known)}
        self._fraction = known.filter(known.str.contains(_FRACTION)).head(1).alias("")
        own = keys(known)
        for at in (own != known).arg_true():
            self._numbers.setdefault(own[at], at)

    def positions(self, ids: pl.Series) -> np.ndarray:
        """Return where each id is among the known ones, or −1."""
        found = np.array([self._numbers.get(name, -1) for name in ids], int)
        lacking = (found < 0) & np.array([bool(_RESPELT.match(name)) for name in ids], bool)
        if lacking.any():
            others = keys(pl.concat([self._fraction, ids.filter(lacking).alias("")]))
            found[lacking] = [self._numbers.get(key, -1) for key in others[len(self._fraction) :]]
        return found


def extended(known: pl.Series, ids: pl.Series) -> pl.Series:
    """Append the ids that are new, in order of first appearance and as first spelt."""
    both = pl.concat([known.alias(""), ids.alias("")]).unique(maintain_order=True)
    is_known = pl.int_range(len(both), eager=True) < len(known)
    return both.filter(is_known | keys(both).is_first_distinct())
