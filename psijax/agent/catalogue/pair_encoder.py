"""Contexts and arms as the rows that `bilinear.mixed` takes. All scales come from the data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from psijax._tables import Table
from psijax.agent.catalogue import matching, reduction
from psijax.agent.catalogue.reduction import FEW_ROWS, Reduction
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.column_kinds import Column, Number, Text
from psijax.agent.encoding.encoder import INTERCEPT as CONSTANT
from psijax.agent.encoding.encoder import EncodedRows, Encoder
from psijax.agent.encoding.list_kinds import Tags, Tokens, Vector
from psijax.bilinear.matches import QueryLayout

# The prior's standard deviations, over that of the rewards. A long context times a long arm has the
# product of the last two. That this is small matters most, since there are so many products.
INTERCEPT, _PRODUCT, _OVERLAP, _ARM, _CONTEXT = 0.7, 0.4, 0.3, 0.7, 0.8
# A long row is one at this quantile. The arms that get chosen are among the longest.
_LONG_CONTEXT, _LONG_ARM = 0.75, 0.995
_MOST_PRODUCTS, _MOST_WIDTH = 2**14, 256
_CHUNK_FLOATS, _SAMPLE_FLOATS, _SAMPLE_ROWS = 2**22, 2**23, 2**13
_SHORT_CONTEXT, _SHORT_MATRIX, _MATCHED_ROWS = 640, 2**15, 1024
_TEXT_LENGTH = 1.5
_BENDS = 0.35  # so that a trend in a number carries on to values that were never tried
_HEADROOM = 8  # a vector's numbers are clipped so many times further out than is usual
_ONE_SIZE = 10  # the ratio of scales within which a vector's numbers share one
_LEAST_SLOTS, _MOST_SLOTS = 8, 64


@dataclasses.dataclass
class PairEncoder:
    """Both encoders end with a column of `Tokens` for each match that is no product."""

    contexts: Encoder
    arms: Encoder
    arm_id: str
    x: Reduction
    own_x: Reduction
    z: Reduction
    rarities: list[np.ndarray]  # for each set, (2, n): tokens in order, and their weights
    product_scales: list[float]

    def __post_init__(self) -> None:
        self.arms.noun, self.arms.owner = "it", "The arms'"
        self.arms.advice = "Leave it out"
        found = matching.matches_of(self.contexts, self.arms, warns=False)
        self.matches = {each.context.name: each.way for each in found}
        self._products = matching.products_of(found)
        self._tokens, self._arm_tokens = (
            [each.span for each in side.columns if isinstance(each, Tokens)]
            for side in (self.contexts, self.arms)
        )

    @classmethod
    def fit(
        cls, contexts: Encoder, sample: Table, arms: Encoder, table: Table, arm_id: str
    ) -> Self:
        """Take what was inferred of the sample, and of the arms' table without its ids."""
        found = matching.matches_of(contexts, arms, warns=True)
        sets = [each for each in found if each.way != matching.PRODUCT]
        sample, some = (kind_inference.sampled(each, _SAMPLE_ROWS) for each in (sample, table))
        contexts = _with_tokens(contexts, sample, [(m.context, m.way) for m in sets])
        arms = _with_tokens(arms, some, [(m.arm, m.way) for m in sets])
        xs, zs = _encoded(contexts, sample), _encoded(arms, some)
        kept_x, kept_z = map(reduction.worth_products, (contexts, arms), (xs, zs))
        even = math.isqrt(_MOST_PRODUCTS)
        dz = min(len(kept_z), _MOST_WIDTH, max(even, _MOST_PRODUCTS // (len(kept_x) + 1)))
        dx = min(_MOST_WIDTH, _MOST_PRODUCTS // max(dz, 1))
        own = reduction.features_of(contexts)
        tokens = [each for each in arms.columns if isinstance(each, Tokens)]
        fitted = cls(
            contexts,
            arms,
            arm_id,
            Reduction.fit(xs, kept_x, dx, _LONG_CONTEXT),
            Reduction.fit(xs, own, len(own), _LONG_CONTEXT),
            Reduction.fit(zs, kept_z, dz, _LONG_ARM),
            [_rarities(zs[:, each.span]) for each in tokens],
            [],
        )
        for vectors in fitted._vectors(xs[:_MATCHED_ROWS]):
            best = np.abs(vectors @ fitted.z(zs).T).max(axis=1)
            usual = float(np.quantile(best, _LONG_CONTEXT)) if len(xs) >= FEW_ROWS else 0
            fitted.product_scales.append(1 / (usual or float(np.linalg.norm(vectors[:1])) or 1))
        return fitted

    def layout(self, slopes: bool) -> QueryLayout:
        """With `slopes`, an arm's own model sees the context."""
        slots = (
            tuple(span.stop - span.start for span in side)
            for side in (self._tokens, self._arm_tokens)
        )
        sizes = 1 + self.x.width, 1 + slopes * self.own_x.width, 1 + self.z.width
        return QueryLayout(*sizes, len(self._products), *slots)

    def _vectors(self, xs: np.ndarray) -> list[np.ndarray]:
        found = []
        for mine, theirs, gain, offset in self._products:
            rows = np.zeros((len(xs), self.arms.dim), np.float32)
            rows[:, theirs] = xs[:, mine] * gain + offset
            found.append(self.z.project(rows[:, self.z.kept]))
        return found

    def queries(self, xs: np.ndarray, slopes: bool) -> np.ndarray:
        """Return a row for each encoded context, as `layout` describes it."""
        ones = np.ones((len(xs), 1), np.float32)
        parts = [ones, _CONTEXT * self.x(xs), ones, *([self.own_x(xs)] if slopes else [])]
        for vectors, scale in zip(self._vectors(xs), self.product_scales, strict=True):
            parts += [0 * ones, vectors * (scale * _PRODUCT / _ARM)]
        return np.concatenate([*parts, *(xs[:, span] for span in self._tokens)], axis=1)

    def encoder_of_queries(self, slopes: bool) -> Callable[[np.ndarray], np.ndarray]:
        """Return `queries`. For short contexts it becomes one product, which is far quicker."""
        queries = functools.partial(self.queries, slopes=slopes)
        if self.contexts.dim > _SHORT_CONTEXT:
            return queries
        matrix = queries(np.eye(self.contexts.dim, dtype=np.float32))
        matrix[1:] -= matrix[0]
        matrix[0] /= CONSTANT
        matrix = matrix[used := np.flatnonzero(matrix.any(axis=1))]
        if matrix.size > _SHORT_MATRIX:
            return queries
        return lambda xs: np.einsum("nd,dq->nq", xs.take(used, axis=1), matrix)

    def arm_rows(self, zs: np.ndarray) -> np.ndarray:
        """Return a row for each encoded arm. Its rare tokens weigh most."""
        parts = [np.full((len(zs), 1), INTERCEPT, np.float32), _ARM * self.z(zs)]
        for span, (known, weights) in zip(self._arm_tokens, self.rarities, strict=True):
            at = np.searchsorted(known, tokens := zs[:, span])
            own = weights[np.where(known[at] == tokens, at, -1)] * (tokens > 0)
            lengths = np.linalg.norm(own, axis=1, keepdims=True)
            parts += [tokens, own * (_OVERLAP / np.maximum(lengths, 1e-6))]
        return np.concatenate([*parts, np.linalg.norm(parts[1], axis=1, keepdims=True)], axis=1)

    def table_rows(self, table: Table) -> np.ndarray:
        """Check a table of arms' features, and do `arm_rows` a chunk at a time."""
        rows = np.empty((table.rows, self.layout(False).arm_width), np.float32)
        for own, part in table.parts(_CHUNK_FLOATS // self.arms.dim + 1):
            rows[own] = self.arm_rows(self.arms.many(part).dense())
        return rows

    def describe(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return JSON and named arrays, for a model file. The contexts' encoder is left out."""
        sides = {"x": self.x, "own_x": self.own_x, "z": self.z}
        arrays = {f"rarities.{at}": each for at, each in enumerate(self.rarities)}
        for name, side in sides.items():
            arrays |= {f"{name}.{part}": getattr(side, part) for part in ("centre", "basis")}
        return {
            "encoder": self.arms.describe(),
            "arm_id": self.arm_id,
            "kept": {name: side.kept.tolist() for name, side in sides.items()},
            "scales": {name: side.scale for name, side in sides.items()},
            "product_scales": self.product_scales,
        }, arrays

    @classmethod
    def from_description(cls, contexts: Encoder, given: Mapping[str, Any], read: Any) -> Self:
        """Undo `describe`. `read` takes the name and the shape of an array."""
        arms, sides = Encoder.from_description(**given["encoder"]), []
        for name, encoder in (("x", contexts), ("own_x", contexts), ("z", arms)):
            kept = np.array(given["kept"][name], int)
            if not np.isin(kept, reduction.features_of(encoder)).all():
                raise ValueError("it keeps coordinates that it does not have")
            arrays = read(f"{name}.centre", kept.shape), read(f"{name}.basis", (len(kept), None))
            sides.append(Reduction(kept, *arrays, float(given["scales"][name])))
        sets = range(len(arms.columns) - len(arms.used))
        rarities = [read(f"rarities.{at}", (2, None)) for at in sets]
        scales = [float(each) for each in given["product_scales"]]
        x, own_x, z = sides
        pairs = cls(contexts, arms, str(given["arm_id"]), x, own_x, z, rarities, scales)
        layout, all_scales = pairs.layout(False), [*scales, *(side.scale for side in sides)]
        fits = len(scales) == layout.vectors and len(layout.context_slots) == len(rarities)
        if not (fits and np.isfinite(all_scales).all()):
            raise ValueError("its matches and their scales do not fit its columns")
        return pairs


def _with_tokens(encoder: Encoder, sample: Table, sets: list[tuple[Column, str]]) -> Encoder:
    """Add the tokens. Also let a text weigh like one column, and a vector keep its long tail."""
    columns = []
    for column in encoder.columns:
        changes: dict[str, Any] = {"length": _TEXT_LENGTH} if isinstance(column, Text) else {}
        if isinstance(column, Number):
            changes = {"knot_weight": _BENDS * column.knot_weight}
        if isinstance(column, Vector):
            scales = np.array(column.scales)
            # Numbers of one size are an embedding, whose larger ones matter more.
            if scales.max() < _ONE_SIZE * scales.min():
                scales[:] = scales.mean()
            changes = {"scales": (_HEADROOM * scales).tolist(), "weight": _HEADROOM * column.weight}
        columns.append(dataclasses.replace(column, **changes))
    for column, way in sets:
        widest = Tokens(column.name, column.kind, way == matching.WORDS, _MOST_SLOTS)
        slots = _MOST_SLOTS // 2 if widest.by_words or column.kind == Tags.kind else 1
        if slots > 1 and sample.rows >= FEW_ROWS:
            most = int(np.count_nonzero(widest.parse(sample, column.name), axis=1).max())
            slots = min(max(most + 2, _LEAST_SLOTS), _MOST_SLOTS)
        columns.append(dataclasses.replace(widest, slots=slots))
    return Encoder(columns, encoder.ignored, encoder.pool)


def _encoded(encoder: Encoder, sample: Table) -> np.ndarray:
    if not sample.rows:
        return np.zeros((0, encoder.dim), np.float32)
    some = kind_inference.sampled(sample, _SAMPLE_FLOATS // encoder.dim + 1)
    parsed = [each.parse(some, each.name) for each in encoder.columns]
    return EncodedRows(encoder, parsed, np.arange(some.rows)).dense()


def _rarities(tokens: np.ndarray) -> np.ndarray:
    """The last entry is beyond all tokens, and has the weight of one that was never seen."""
    known, counts = np.unique(tokens[tokens > 0], return_counts=True)
    known, counts = np.append(known[counts > 1], 2**25), np.append(counts[counts > 1], 1)
    return np.array([known, np.log((len(tokens) + 1) / (counts + 0.5))], np.float32)
