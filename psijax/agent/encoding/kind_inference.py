"""Telling each column's kind and scale from a sample."""

import math
import re
import shlex
import warnings
from collections.abc import Mapping

import numpy as np
import polars as pl

from psijax._tables import Table, cells, find, listed
from psijax.agent.encoding import column_kinds, values
from psijax.agent.encoding.column_kinds import IGNORE, KINDS, Boolean, Category, Number, Text
from psijax.agent.encoding.encoder import Encoder

_MOST_ROWS = 50_000
_MOST_LISTED = 1024
_LEAST_POOL, _MOST_POOL = 64, 4096
# A sample this small says little about a column's range.
_FEW_ROWS = 10
# With up to this many values, numbers with a word among them are a category.
_FEW_VALUES = 20
_KNOTS, _MOST_KNOTS = 6, 512
_FLAG_WEIGHT = 1.25

_CODE_NAME = re.compile(r"(?i:(^|[\W_])(id|code|zip|zipcode|postcode|sku)$)|[a-z](Id|ID|Code)$")
_WITH_UNIT = r"^-?\p{Sc} ?-?[\d.,]+$|^-?[\d.,]+ ?(\p{Sc}|%|\pL{1,3})$"
_MOMENT = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([T ]+\d\d?:\d\d.*)?$"


def infer(sample: Table, given: Mapping[str, str], has_rows: bool) -> Encoder:
    """Return the encoder for a sample. Without one, `given` names all the columns."""
    told = {}
    for name, kind in given.items():
        if kind not in (*KINDS, IGNORE):
            wanted = f"{', '.join(KINDS)} or {IGNORE}"
            raise ValueError(f"the kind of column {name!r} must be {wanted}, got {kind!r:.60}")
        found = find(name, list(sample.labels))
        if found is None and has_rows and kind != IGNORE:
            raise ValueError(
                f"kinds names {name!r}, but {sample.source} has the columns {listed(sample.labels)}"
            )
        told[found or str(name).strip()] = kind
    if sample.rows > _MOST_ROWS:
        picked = np.random.default_rng(0).permutation(sample.rows) < _MOST_ROWS
        sample = sample.keep(pl.Series(picked))
    sample = sample._replace(cells=dict.fromkeys(told, pl.Series([""])) | sample.cells)
    names = dict.fromkeys([*sample.labels, *told])
    kinds = {name: told.get(name) or _kind(sample, name) for name in names}

    advice = ". If the column is no number, say so with {}"
    numbers = {
        name: cells.numbers(sample, name, advice.format(_option(name, "category")))
        for name, kind in kinds.items()
        if kind == Number.kind
    }
    numbers = {name: found[~np.isnan(found)] for name, found in numbers.items()}
    graded = sum(len(np.unique(found)) > 2 for found in numbers.values())
    columns: list[column_kinds.Column] = []
    unlisted = 0
    for name, kind in kinds.items():
        if kind == Number.kind:
            columns.append(_number(name, numbers[name], graded))
        elif kind == Category.kind:
            category, expected = _category(sample, name)
            columns.append(category)
            unlisted += _LEAST_POOL // 8 + 4 * expected
        elif kind == Text.kind:
            counts = [len(set(values.words(text))) for text in _some_texts(sample, name)]
            columns.append(Text(name, max(math.ceil(np.quantile(counts or [0], 0.95)), 8)))
            unlisted = _MOST_POOL
        elif kind == Boolean.kind:
            columns.append(Boolean(name))
    pool = min(max(unlisted, _LEAST_POOL), _MOST_POOL) if unlisted else 0
    return Encoder(columns, [name for name, kind in kinds.items() if kind == IGNORE], pool)


def _option(name: str, kind: str) -> str:
    return f"--kinds {shlex.quote(f'{name}={kind}')} (in Python, kinds={{{name!r}: {kind!r}}})"


def _some_texts(sample: Table, name: str) -> pl.Series:
    texts = cells.texts(sample, name)
    texts = texts.filter((texts != "") & ~texts.str.to_lowercase().is_in(cells.PLACEHOLDERS))
    return texts.gather_every(len(texts) // 2000 + 1)


def _kind(sample: Table, name: str) -> str:
    dtype, texts = sample.cells[name].dtype, _some_texts(sample, name)
    if dtype in (pl.Categorical, pl.Enum):
        return Category.kind
    if dtype.is_temporal() or (len(texts) and texts.str.contains(_MOMENT).all()):
        warnings.warn(
            f"the column {name!r} holds dates or times, and is ignored: a later one would be like "
            "none before it. Give the hour or the weekday as a column",
            stacklevel=2,
        )
        return IGNORE
    if texts.is_empty() and not dtype.is_numeric():
        return Category.kind
    if len(texts) and texts.str.to_lowercase().is_in(["true", "false"]).all():
        return Boolean.kind
    is_code = _CODE_NAME.search(name) and texts.str.contains(r"^\d+(\.0)?$").all()
    if is_code or (texts.str.contains(r"^0\d{2,}$").any() and texts.str.contains(r"^\d+$").all()):
        return Category.kind
    if dtype.is_numeric():
        return Number.kind
    count, digits = texts.n_unique(), texts.str.contains(r"\d")
    if 2 * digits.sum() > len(texts) or (digits.any() and count <= _FEW_VALUES):
        found, filled = cells.try_numbers(sample, name)
        read = np.sum(~np.isnan(found)) / filled.sum()
        # A few bad cells among many numbers are an error, and do not change the kind.
        if read == 1 or (read > 0.9 and count > _FEW_VALUES):
            return Number.kind
    if count > _FEW_VALUES and texts.str.contains(_WITH_UNIT).all():
        warnings.warn(
            f"the column {name!r} is taken as a category, since {texts[0]!r} is no plain number",
            stacklevel=2,
        )
        return Category.kind
    length = np.mean([_count_words(text) for text in texts])
    return Text.kind if length >= 5 or (length > 1.5 and 2 * count > len(texts)) else Category.kind


def _count_words(text: str) -> int:
    """A code such as "Self-emp-inc" is one word."""
    return max(len(text.split()), 0 if text.isascii() else len(values.words(text)) // 2)


def _number(name: str, found: np.ndarray, graded: int) -> Number:
    """The more columns of numbers there are, the less each weighs, since they say much the same."""
    levels = np.unique(found)
    if len(found) and set(levels) <= {0, 1}:
        return Number(name, 0.0, 1.0, _FLAG_WEIGHT, [], 0.0)
    size = float(np.abs(levels).max(initial=0)) or 1.0
    low, high = np.quantile(found, [0.01, 0.99], method="nearest") if len(found) else (0, 0)
    kept = np.clip(found, low, high) if low < high else found
    centre, scale = (
        size * float(each(kept / size)) if len(kept) else 0.0 for each in (np.mean, np.std)
    )
    if len(found) < _FEW_ROWS or len(levels) == 1:
        scale = max(scale, size / max(min(len(found), _FEW_ROWS), 1))
    if len(levels) == 2 and len(found) >= _FEW_ROWS:
        return Number(name, centre, float(levels[1] - levels[0]), _FLAG_WEIGHT, [], 0.0)
    count = min(_KNOTS, _MOST_KNOTS // max(graded, 1))
    knots = _knots(kept, count) if count > 2 and len(found) >= _FEW_ROWS else []
    weights = 0.8 / math.sqrt(1 + graded / 40), 2 / math.sqrt(1 + graded)
    return Number(name, centre, scale, weights[0], knots, weights[1])


def _knots(found: np.ndarray, count: int) -> list[float]:
    """Return quantiles, in which no one value, such as 0, takes the share of several."""
    levels, rows = np.unique(found, return_counts=True)
    sums = np.cumsum(np.minimum(rows, len(found) / count))
    picked = np.minimum(np.searchsorted(sums, np.linspace(0, sums[-1], count)), len(levels) - 1)
    knots = levels if len(levels) <= count else np.unique(levels[picked])
    return knots.tolist() if len(knots) > 1 else []


def _category(sample: Table, name: str) -> tuple[Category, int]:
    """Return also about how many values are still to come, going by those seen only once."""
    keys, codes = cells.distinct_keys(sample, name)
    counts = dict(zip(keys, np.bincount(codes).tolist(), strict=True))
    counts.pop("", None)
    ranked = sorted(counts, key=lambda key: (-counts[key], key))
    least = 2 if len(ranked) > _MOST_LISTED else 1
    kept = [key for key in ranked[:_MOST_LISTED] if counts[key] >= least]
    rare = sum(counts[key] == 1 for key in kept)
    return Category(name, sorted(kept)), len(ranked) - len(kept) + rare
