"""Cells that hold several values: real lists, and the ways that files spell them."""

import ast
import contextlib
import json
import re
from typing import Any

import numpy as np
import polars as pl

from psijax._tables import ids
from psijax._tables.cells import PLACEHOLDERS
from psijax._tables.names import shown

SEPARATORS = "|;,"  # the first that a text has is its separator

# As in array([1, 2], dtype=int64) and R's c(1, 2), or a tuple.
_CALL = re.compile(r"(?is)(?:array|tensor|set|list|c|(?=\([^,]*,))\((.*?)(?:,\s*dtype=\S*)?\)")
_NUMPY_SCALAR = re.compile(r"(?i)np\.\w{1,12}\(([^()]*)\)")
_BRACKETS = re.compile(r"(?s)[\[{]\s*([\"'].*|[^][]*)[]}]|\[\s*\[([^][]*)\]\s*\]")
_QUOTED = r"""(?:'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+")"""
_ALL_QUOTED = re.compile(rf"(?:{_QUOTED}(?:[\s{SEPARATORS}]+|$))++")


def is_list(cell: Any) -> bool:
    """Whether this is a list, a tuple, a set or an array."""
    return isinstance(cell, tuple) or (ids.is_many(cell) and not isinstance(cell, dict))


def unwrapped(text: str) -> str:
    """Return the text of a list without its brackets."""
    if call := _CALL.fullmatch(text):
        text = call[1]
    if inside := _BRACKETS.fullmatch(text):
        text = inside[1] or inside[2] or ""
    return _NUMPY_SCALAR.sub(r"\1", text).strip()


def _text(cell: Any) -> str:
    text = ids.cell_key(cell)
    return "" if text.lower() in PLACEHOLDERS else unwrapped(text)


def items(cell: Any, separators: str = SEPARATORS) -> list[str]:
    """Return the keys of what a cell holds, as in ["a", "b"] or a|b. A gap holds nothing."""
    if not is_list(cell):
        text = _text(cell)
        if _ALL_QUOTED.fullmatch(text):
            cell = map(_unquoted, re.findall(_QUOTED, text))
        else:
            parts = next((text.split(mark) for mark in separators if mark in text), [text])
            cell = (_unquoted(part.strip()) for part in parts)
    return [key for key in map(ids.cell_key, cell) if key]


def _unquoted(text: str) -> str:
    if not re.fullmatch(_QUOTED, text):
        return text
    with contextlib.suppress(ValueError, SyntaxError):
        return json.loads(text) if text[0] == '"' else ast.literal_eval(text)
    return text[1:-1]


def numbers(cell: Any) -> np.ndarray:
    """Return the finite numbers that a cell holds, as in [0.1, 0.2]. A gap holds none."""
    parts = cell
    if not is_list(cell):
        text = re.sub("[\"']", "", _text(cell))
        has_decimal_commas = ";" in text or "|" in text
        parts = re.findall(r"[^\s,;|]+", text.replace(",", ".") if has_decimal_commas else text)
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        found = np.array(parts, float)
        if found.size in found.shape and np.isfinite(found).all():
            return found.ravel()
        if np.isnan(found).all():
            return np.zeros(0)
    raise ValueError(f"expected a list of finite numbers, got {shown(cell)}")


def plain_vectors(column: pl.Series) -> np.ndarray | None:
    """Return a column of equally long lists of finite numbers, as a matrix. It is quick."""
    dtype = column.dtype
    if not (isinstance(dtype, pl.List | pl.Array) and dtype.inner.is_numeric() and len(column)):
        return None
    column = column.cast(pl.List(pl.Float64))
    if column.null_count() or column.list.len().n_unique() > 1 or not len(column[0]):
        return None
    found = column.list.to_array(len(column[0])).to_numpy()
    return found if np.isfinite(found).all() else None
