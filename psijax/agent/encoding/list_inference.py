"""Telling tags and vectors from other columns, and fitting them to a sample."""

import collections
import contextlib
import math
import re
from typing import Any

import numpy as np

from psijax._tables import Table, cells, ids, lists
from psijax.agent.encoding import values
from psijax.agent.encoding.list_kinds import Tags, Vector, vector_of

_MOST_WORDS = 3  # that a tag has on average
_FEW_ROWS = 10
_ONE_SIZE = 10  # the ratio of scales within which a vector's numbers share one


def kind_of(filled: list[Any]) -> str | None:
    """Return "tags" or "vector" if these cells, of which none is a gap, are of that kind."""
    texts = [ids.cell_key(cell) for cell in filled if not ids.is_many(cell)]
    bracketed = sum(text[0] != "(" and lists.unwrapped(text) != text for text in texts if text)
    are_lists = len(texts) < len(filled) or 2 * bracketed > len(filled)
    if _are_vectors(filled, are_lists):
        return Vector.kind
    return Tags.kind if are_lists or _are_joined_tags(texts) else None


def _are_vectors(filled: list[Any], are_lists: bool) -> bool:
    """Whole numbers are the ids of tags, unless they repeat within a cell or are negative."""
    found = []
    for cell in filled:
        with contextlib.suppress(ValueError):
            found.append(lists.numbers(cell))
    if len(found) <= 0.9 * len(filled) or not (found := [each for each in found if len(each)]):
        return False
    length = np.median([len(each) for each in found])
    if any((each % 1).any() for each in found):
        return bool(are_lists or length > 1)
    alike = sum(len(each) == length for each in found) > 0.9 * len(found)
    no_ids = any(each.min() < 0 or len(np.unique(each)) < len(each) for each in found)
    return bool(alike and no_ids and (are_lists or length > 3))


def _are_joined_tags(texts: list[str]) -> bool:
    """Tell a|b from prose with commas, and from a category such as Paris, Texas."""
    distinct, mark = set(texts), _separator(texts)
    rows = [[*map(values.folded, lists.items(text, mark))] for text in distinct]
    tags = [tag for row in rows for tag in row]
    several = sum(len(row) > 1 for row in rows)
    if not several or sum(map(values.count_words, tags)) > _MOST_WORDS * len(tags):
        return False
    if len({len(row) for row in rows}) == 1 and 2 * len(distinct) <= len(texts):
        # Columns that were joined on purpose, to let them act together.
        placed = {pair for row in rows for pair in enumerate(row)}
        if len(placed) == len(set(tags)) or any(len(set(row)) < len(row) for row in rows):
            return False
    is_tight = mark == "|" or not any(re.search(rf"{mark}\s", text) for text in distinct)
    return 5 * several >= len(rows) and (is_tight or len(set(tags)) <= 0.75 * len(tags))


def _separator(texts: list[str]) -> str:
    return next((mark for mark in lists.SEPARATORS if any(mark in text for text in texts)), ",")


def count_tags(sample: Table, name: str) -> tuple[dict[str, int], int]:
    """Return the rows that have each tag, and the tags that few rows have more than."""
    mark = _separator([cell for cell in sample.cells[name].to_list() if type(cell) is str])
    sets = cells.parse_each(
        sample, name, lambda cell: {*map(values.folded, lists.items(cell, mark))}
    )
    usual = math.ceil(np.quantile([len(each) for each in sets], 0.95))
    return collections.Counter(tag for each in sets for tag in each), max(usual, 4)


def vector(sample: Table, name: str) -> Vector:
    """Standardise each number. Where the sample says too little for that, all share one scale."""
    plain = lists.plain_vectors(sample.cells[name])
    found = cells.parse_each(sample, name, lists.numbers) if plain is None else list(plain)
    lengths = collections.Counter(len(each) for each in found if len(each))
    if not lengths:
        raise ValueError(f"the column {name!r} is a vector, so the sample must show its length")
    length = lengths.most_common(1)[0][0]
    if len(lengths) > 1:
        cells.parse_each(sample, name, lambda cell: vector_of(cell, length))
    rows = np.array([each for each in found if len(each)])
    rows /= (size := float(np.abs(rows).max()) or 1.0)
    centres, scales = np.zeros(length), np.full(length, np.sqrt(np.mean(rows**2)) or 1.0)
    if len(rows) >= _FEW_ROWS:
        centres, own = rows.mean(axis=0), rows.std(axis=0)
        scales = np.where(own > 1e-6 * np.abs(centres), own, scales)
    # Numbers of one size are an embedding, whose larger ones matter more.
    if scales.max() < _ONE_SIZE * scales.min():
        scales[:] = scales.max()
    return Vector(name, (size * centres).tolist(), (size * scales).tolist(), values.weight(length))
