"""Telling each column's kind and scale from a sample."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from psijax._tables import Table, cells, dates, find, ids, listed
from psijax.agent.encoding import list_inference, values
from psijax.agent.encoding.column_kinds import Boolean, Category, Column, Number, Text, Time
from psijax.agent.encoding.encoder import IGNORE, KINDS, EncodedRows, Encoder
from psijax.agent.encoding.list_kinds import Tags, Vector
from psijax.agent.encoding.sample_misfit import kinds_option

_MOST_ROWS = 50_000
_ROWS_FOR_A_KIND = 2000
_ENCODED_ROWS, _ENCODED_FLOATS = 2**13, 2**23
_MOST_LISTED = 1024
_LEAST_POOL, _MOST_POOL = 64, 4096
# A sample this small says little about a column's range.
_FEW_ROWS = 10
# With up to this many values, numbers with a word among them are a category.
_FEW_VALUES = 20
# With more distinct numbers than half of this, that gets a warning.
_FEW_NUMBERS = 6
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
    sample = sampled(sample, _MOST_ROWS)
    sample = sample._replace(cells=dict.fromkeys(told, pl.Series([""])) | sample.cells)
    inside_ignored = tuple(f"{name}." for name, kind in told.items() if kind == IGNORE)
    names = [name for name in [*sample.labels, *told] if not name.startswith(inside_ignored)]
    kinds = {name: told.get(name) or _kind(sample, name) for name in names}

    advice = ". If the column is no number, say so with {}"
    numbers = {
        name: cells.numbers(sample, name, advice.format(kinds_option(name, "category")))
        for name, kind in kinds.items()
        if kind == Number.kind
    }
    numbers = {name: found[~np.isnan(found)] for name, found in numbers.items()}
    graded = sum(len(np.unique(found)) > 2 for found in numbers.values())
    columns: list[Column] = []
    unlisted = 0
    for name, kind in kinds.items():
        if kind == Number.kind:
            columns.append(_number(name, numbers[name], graded))
        elif kind in (Category.kind, Tags.kind):
            category, expected = (_category if kind == Category.kind else _tags)(sample, name)
            columns.append(category)
            unlisted += _LEAST_POOL // 8 + 4 * expected
        elif kind == Text.kind:
            counts = [len(set(values.words(text))) for text in _some_texts(sample, name)]
            columns.append(Text(name, max(math.ceil(np.quantile(counts or [0], 0.95)), 8)))
            unlisted = _MOST_POOL
        elif kind == Boolean.kind:
            columns.append(Boolean(name))
        elif kind == Vector.kind:
            columns.append(list_inference.vector(sample, name))
        elif kind == Time.kind:
            columns.append(_time(sample, name))
    pool = min(max(unlisted, _LEAST_POOL), _MOST_POOL) if unlisted else 0
    return Encoder(columns, [name for name, kind in kinds.items() if kind == IGNORE], pool)


def sampled(table: Table, most: int) -> Table:
    """Return at most so many rows, picked at random but always alike."""
    if table.rows <= most:
        return table
    return table.keep(pl.Series(np.random.default_rng(0).permutation(table.rows) < most))


def encoded_sample(encoder: Encoder, sample: Table) -> np.ndarray:
    """Encode as many rows of the sample of an encoder as a policy needs."""
    if not sample.rows:
        return np.zeros((0, encoder.dim), np.float32)
    some = sampled(sample, min(_ENCODED_FLOATS // encoder.dim + 1, _ENCODED_ROWS))
    parsed = [each.parse(some, each.name) for each in encoder.columns]
    return EncodedRows(encoder, parsed, np.arange(some.rows)).dense()


def _some_texts(sample: Table, name: str) -> pl.Series:
    texts = cells.texts(sample, name)
    texts = texts.filter((texts != "") & ~texts.str.to_lowercase().is_in(cells.PLACEHOLDERS))
    return texts.gather_every(len(texts) // _ROWS_FOR_A_KIND + 1)


def _filled(sample: Table, name: str) -> list[Any]:
    """Return some cells that are no gaps, as they are if they are lists and otherwise as text."""
    step = sample.rows // _ROWS_FOR_A_KIND + 1
    some = sample.keep(pl.int_range(sample.rows, eager=True) % step == 0)
    found = cells.parse_each(some, name, _list_or_key)
    return [cell for cell in found if not isinstance(cell, str) or cell]


def _list_or_key(cell: Any) -> Any:
    if ids.is_many(cell):
        return cell
    key = ids.cell_key(cell)
    return cell if isinstance(cell, tuple) else "" if key.lower() in cells.PLACEHOLDERS else key


def _kind(sample: Table, name: str) -> str:
    sample = sample._replace(cells={name: sample.cells[name]})
    dtype = sample.cells[name].dtype
    if cells.plain_numbers(column := sample.cells[name]) is not None and not _CODE_NAME.search(
        name
    ):
        has_zeros = dtype == pl.String and column.str.contains(r"^0\d{2,}$").any()
        if not has_zeros:
            return Number.kind
    has_lists = dtype == pl.Object or dtype.is_nested()
    if has_lists and (kind := list_inference.kind_of(_filled(sample, name))):
        return kind
    texts = _some_texts(sample, name)
    if dtype in (pl.Categorical, pl.Enum):
        return Category.kind
    if dtype.is_temporal() or (len(texts) and texts.str.contains(_MOMENT).all()):
        warnings.warn(
            f"the column {name!r} holds dates or times, and is ignored. To use its hour and its "
            f"weekday, give {kinds_option(name, Time.kind)}",
            stacklevel=2,
        )
        return IGNORE
    if texts.is_empty():
        kind = Number.kind if dtype.is_numeric() else Category.kind
        warnings.warn(
            f"the column {name!r} has no value in the sample, so its kind and scale are unknown, "
            f"and it is taken as a {kind}. Give a sample with values, or its kind, as with "
            f"{kinds_option(name, Number.kind)}",
            stacklevel=2,
        )
        return kind
    if texts.str.to_lowercase().is_in(["true", "false"]).all():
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
        if 2 * len(np.unique(found[~np.isnan(found)])) > max(count, _FEW_NUMBERS) and read > 0.5:
            problem = "the column is taken as a category, since {} is no number"
            advice = f". Mend such cells, or give {kinds_option(name, Category.kind)}"
            warnings.warn(
                sample.describe_first(name, filled & np.isnan(found), problem) + advice,
                stacklevel=2,
            )
            return Category.kind
    if count > _FEW_VALUES and texts.str.contains(_WITH_UNIT).all():
        warnings.warn(
            f"the column {name!r} is taken as a category, since {texts[0]!r} is no plain number",
            stacklevel=2,
        )
        return Category.kind
    if dtype == pl.String and (kind := list_inference.kind_of(_filled(sample, name))):
        return kind
    length = np.mean([values.count_words(text) for text in texts])
    return Text.kind if length >= 5 or (length > 1.5 and 2 * count > len(texts)) else Category.kind


def _number(name: str, found: np.ndarray, graded: int) -> Number:
    """`graded` is how many columns of numbers have more than two values."""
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
    return Number(name, centre, scale, values.weight(graded), knots, 2 / math.sqrt(1 + graded))


def _knots(found: np.ndarray, count: int) -> list[float]:
    """Return quantiles, in which no one value, such as 0, takes the share of several."""
    levels, rows = np.unique(found, return_counts=True)
    sums = np.cumsum(np.minimum(rows, len(found) / count))
    picked = np.minimum(np.searchsorted(sums, np.linspace(0, sums[-1], count)), len(levels) - 1)
    knots = levels if len(levels) <= count else np.unique(levels[picked])
    return knots.tolist() if len(knots) > 1 else []


def _category(sample: Table, name: str) -> tuple[Category, int]:
    keys, codes = cells.distinct_keys(sample, name)
    kept, expected = _commonest(dict(zip(keys, np.bincount(codes).tolist(), strict=True)))
    return Category(name, kept), expected


def _tags(sample: Table, name: str) -> tuple[Category, int]:
    counts, usual = list_inference.count_tags(sample, name)
    kept, expected = _commonest(counts)
    return Tags(name, kept, usual), expected


def _commonest(counts: dict[str, int]) -> tuple[list[str], int]:
    """Return also about how many values are still to come, going by those seen only once."""
    ranked = sorted(filter(None, counts), key=lambda key: (-counts[key], key))
    least = 2 if len(ranked) > _MOST_LISTED else 1
    kept = [key for key in ranked[:_MOST_LISTED] if counts[key] >= least]
    return sorted(kept), len(ranked) - len(kept) + sum(counts[key] == 1 for key in kept)


def _time(sample: Table, name: str) -> Time:
    """Take the order of day and month that reads more of the sample."""
    texts, orders = _some_texts(sample, name), (dates.DAY_FIRST, dates.MONTH_FIRST)
    by_day, by_month = (
        sum(dates.parse(each, text) is not None for text in texts) for each in orders
    )
    column = Time(name, None if by_day == by_month else by_day > by_month)
    column.set_position(0, column.size, 1)
    column.parse(sample, name)
    return column
