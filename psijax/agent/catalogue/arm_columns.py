"""The columns of arms that have features, and which of them are matched with the context's."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from psijax._tables import Table
from psijax.agent.catalogue import matching
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.column_kinds import Column, Number, Text
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.encoding.list_kinds import Tags, Tokens, Vector

_CHUNK_FLOATS, _SAMPLE_ROWS = 2**21, 2**13
_FEW_ROWS = 10
_TEXT_LENGTH = 1.5  # so that a text weighs like one column
_BENDS = 0.35  # so that a trend in a number carries on to values that were never tried
_HEADROOM = 8  # a vector's numbers are clipped so many times further out than is usual
_LEAST_SLOTS, _MOST_SLOTS = 8, 64


@dataclasses.dataclass(frozen=True)
class ArmColumns:
    """Its encoder and the context's both have a column of `Tokens` for each match of sets."""

    encoder: Encoder
    arm_id: str
    matches: Mapping[str, str]  # how each is compared

    def __post_init__(self) -> None:
        self.encoder.noun, self.encoder.owner = "it", "The arms'"
        self.encoder.advice = self.encoder.table_advice = (
            'To leave it out, set unknown="ignore". To learn from it, give it to add_arms'
        )

    @classmethod
    def of(cls, contexts: Encoder, arms: Encoder, arm_id: str) -> Self:
        """Find the matches of two encoders that have their tokens."""
        found = matching.matches_of(contexts, arms, warns=False)
        # A policy takes arms for ones with features only if they have a coordinate.
        arms = arms if arms.dim > 1 else Encoder(arms.columns, arms.ignored, 1)
        return cls(arms, arm_id, {each.context.name: each.way for each in found})

    def chunks(self, table: Table) -> Iterator[tuple[slice, np.ndarray]]:
        """Check and encode a table of arms' features, a part at a time."""
        for rows, part in table.parts(_CHUNK_FLOATS // self.encoder.dim + 1):
            yield rows, self.encoder.many(part).dense()


def with_tokens(contexts: Encoder, sample: Table, arms: Encoder, table: Table) -> list[Encoder]:
    """Return both encoders, ready to be matched. The table is of the arms, without their ids."""
    found = matching.matches_of(contexts, arms, warns=True)
    sets = [each for each in found if each.way != matching.PRODUCT]
    return [
        _with_tokens(contexts, sample, [(each.context, each.way) for each in sets]),
        _with_tokens(arms, table, [(each.arm, each.way) for each in sets]),
    ]


def _with_tokens(encoder: Encoder, sample: Table, sets: list[tuple[Column, str]]) -> Encoder:
    columns = [*map(_for_products, encoder.columns)]
    sample = kind_inference.sampled(sample, _SAMPLE_ROWS)
    for column, way in sets:
        widest = Tokens(column.name, column.kind, way == matching.WORDS, _MOST_SLOTS)
        slots = _MOST_SLOTS // 2 if widest.by_words or column.kind == Tags.kind else 1
        if slots > 1 and sample.rows >= _FEW_ROWS:
            most = int(np.count_nonzero(widest.parse(sample, column.name), axis=1).max())
            slots = min(max(most + 2, _LEAST_SLOTS), _MOST_SLOTS)
        columns.append(dataclasses.replace(widest, slots=slots))
    return Encoder(columns, encoder.ignored, encoder.pool)


def _for_products(column: Column) -> Column:
    if isinstance(column, Text):
        return dataclasses.replace(column, length=_TEXT_LENGTH)
    if isinstance(column, Number):
        return dataclasses.replace(column, knot_weight=_BENDS * column.knot_weight)
    if isinstance(column, Vector):
        scales = [_HEADROOM * scale for scale in column.scales]
        return dataclasses.replace(column, scales=scales, weight=_HEADROOM * column.weight)
    return dataclasses.replace(column)
