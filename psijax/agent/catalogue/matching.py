"""Which columns of the context and of the arms are matched, since they have the same name."""

import warnings
from typing import NamedTuple

import numpy as np

from psijax._tables import find
from psijax.agent.encoding.column_kinds import Column, Number, Text, Time
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.encoding.list_kinds import Tags, Tokens, Vector
from psijax.policy import Match
from psijax.policy.parts.catalogue import Product

PRODUCT, WORDS, TAGS, EQUAL = "product", "shared words", "shared tags", "equal"


class ColumnMatch(NamedTuple):
    """The context's column, the arms' column, and how they are compared."""

    context: Column
    arm: Column
    way: str


def matches_of(contexts: Encoder, arms: Encoder, warns: bool) -> list[ColumnMatch]:
    """Return them in the order of the context's columns. It `warns` of kinds that do not fit."""
    found, theirs = [], {each.name: each for each in arms.first_features}
    for column in contexts.first_features:
        if (name := find(column.name, list(theirs))) is None:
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


def for_policy(contexts: Encoder, arms: Encoder) -> tuple[list[Match], list[Product]]:
    """Each vector is one product, in its raw numbers. All numbers together are one more."""
    matches, products, found = [], [], matches_of(contexts, arms, warns=False)
    for one, other, _ in found:
        if isinstance(one, Vector) and isinstance(other, Vector):
            matches.append(Match(_coordinates(one)[1:], _coordinates(other)[1:]))
            own, unit = np.divide(other.scales, max(other.scales)), max(one.scales)
            gain, offset = np.divide(one.scales, unit * one.weight), np.divide(one.centres, unit)
            products.append(Product(*np.array([gain * own, offset * own], np.float32)))
    if numbers := _numbers(found):
        mine = [_coordinates(each.context)[0] for each in numbers]
        matches.append(Match(mine, [_coordinates(each.arm)[0] for each in numbers]))
        products.append(Product(*np.array([[1], [0]], np.float32).repeat(len(numbers), axis=1)))
    tokens = (
        [each for each in side.columns if isinstance(each, Tokens)] for side in (contexts, arms)
    )
    sets = [
        Match(_coordinates(one), _coordinates(other), True)
        for one, other in zip(*tokens, strict=True)
    ]
    return matches + sets, products


def names_of(contexts: Encoder, arms: Encoder) -> list[str]:
    """Return the columns of each match that `for_policy` gives."""
    found = matches_of(contexts, arms, warns=False)
    names = [each.context.name for each in found if isinstance(each.arm, Vector)]
    names += [", ".join(each.context.name for each in _numbers(found))] * bool(_numbers(found))
    return names + [each.context.name for each in found if each.way != PRODUCT]


def _numbers(found: list[ColumnMatch]) -> list[ColumnMatch]:
    return [each for each in found if each.way == PRODUCT and isinstance(each.arm, Number)]


def _coordinates(column: Column) -> range:
    """A policy does not get the intercept."""
    return range(column.span.start - 1, column.span.stop - 1)
