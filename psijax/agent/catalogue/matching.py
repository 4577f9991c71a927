"""Which columns of the context and of the arms are matched, since they have the same name."""

import warnings
from typing import NamedTuple

import numpy as np

from psijax._tables import find
from psijax.agent.encoding.column_kinds import Column, Number, Text, Time
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.encoding.list_kinds import Tags, Vector

PRODUCT, WORDS, TAGS, EQUAL = "product", "shared words", "shared tags", "equal"


class ColumnMatch(NamedTuple):
    """The context's column, the arms' column, and how they are compared."""

    context: Column
    arm: Column
    way: str


def matches_of(contexts: Encoder, arms: Encoder, warns: bool) -> list[ColumnMatch]:
    """Return them in the order of the context's columns. It `warns` of kinds that do not fit."""
    found, theirs = [], dict(zip(arms.used, arms.features, strict=True))
    for column in contexts.features:
        if (name := find(column.name, arms.used)) is None:
            continue
        if way := _way(column, other := theirs[name]):
            found.append(ColumnMatch(column, other, way))
        elif warns and not isinstance(column, Time):
            warnings.warn(
                f"the column {name!r} is not matched, since it is {_described(column)} in the "
                f"context and {_described(other)} in the arms",
                stacklevel=2,
            )
    return found


def _described(column: Column) -> str:
    return f"a vector of {column.nnz}" if isinstance(column, Vector) else f"of kind {column.kind}"


def _way(one: Column, other: Column) -> str | None:
    kinds = {one.kind, other.kind}
    if kinds == {Number.kind} or (kinds == {Vector.kind} and one.size == other.size):
        return PRODUCT
    if kinds & {Vector.kind, Time.kind}:
        return None
    return WORDS if Text.kind in kinds else TAGS if Tags.kind in kinds else EQUAL


class Product(NamedTuple):
    """A match is (`gain` · context[`mine`] + `offset`) · arm[`theirs`], in encoded coordinates."""

    mine: np.ndarray
    theirs: np.ndarray
    gain: np.ndarray
    offset: np.ndarray


def products_of(matches: list[ColumnMatch]) -> list[Product]:
    """Each vector is one, in its raw numbers. All numbers together are one more, standardised."""
    found = []
    for one, other, _ in matches:
        if isinstance(one, Vector) and isinstance(other, Vector):
            mine, theirs = (np.r_[each.span][1:] for each in (one, other))
            own, unit = np.divide(other.scales, max(other.scales)), max(one.scales)
            gain, offset = np.divide(one.scales, unit * one.weight), np.divide(one.centres, unit)
            found.append(Product(mine, theirs, gain * own, offset * own))
    pairs = [each[:2] for each in matches if each.way == PRODUCT and isinstance(each.arm, Number)]
    if pairs:
        mine, theirs = np.array([[each.span.start for each in pair] for pair in pairs]).T
        found.append(Product(mine, theirs, np.ones(len(pairs)), np.zeros(len(pairs))))
    return found
