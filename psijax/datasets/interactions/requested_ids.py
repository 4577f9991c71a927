"""The ids that a caller asks about, spelt as a log's are."""

import uuid
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from psijax._tables.formats.frames import is_frame
from psijax._tables.ids import spell
from psijax.datasets.interactions import column_names
from psijax.datasets.interactions.column_choice import ColumnChoice

_WHOLE = str, bytes, bytearray, uuid.UUID


def as_ids(argument: str, given: Any, role: str, remembered: ColumnChoice | None) -> pl.Series:
    """Take one id, many, or a frame with a column of them."""
    if is_frame(given):
        given = _column(argument, given, role, remembered)
    elif isinstance(given, np.ndarray) and given.shape[1:] in ((), (1,)):
        given = given.ravel()
    many = isinstance(given, Iterable) and not isinstance(given, _WHOLE)
    texts = [_text(argument, each) for each in (given if many else [given])]
    return pl.Series(texts, dtype=pl.String)


def _text(argument: str, value: Any) -> str:
    if isinstance(value, (*_WHOLE, Integral)):
        return spell(value).strip()
    limit = 2**24 if isinstance(value, np.float32) else 2**53
    if isinstance(value, Decimal) and value.is_finite():
        return str(value)
    if isinstance(value, float | np.float32) and abs(float(value)) < limit and value == int(value):
        return str(int(value))
    raise ValueError(f"{argument} must be text or integers, got {value!r}")


def _column(argument: str, frame: Any, role: str, remembered: ColumnChoice | None) -> Any:
    frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    header = [str(name) for name in frame.columns]
    rank = column_names.user_rank if role == "user" else column_names.item_rank
    ranked = sorted((own, at) for at, own in enumerate(map(rank, header)) if own is not None)
    known = remembered.locate_by_name(header).get(role, ()) if remembered else ()
    found = [0] if len(header) == 1 else [*known, *(at for _, at in ranked)]
    if not found:
        raise ValueError(f"{argument} must have one column, or a {role} column, got {header[:12]}")
    return frame.to_series(found[0]) if isinstance(frame, pl.DataFrame) else frame.iloc[:, found[0]]
