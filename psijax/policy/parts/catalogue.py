"""The arms' features and their matches with a context, as `bilinear.matches` takes them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax._xla.indexing import scatter
from psijax.bilinear import index_codes
from psijax.bilinear.index_codes import Codes
from psijax.bilinear.matches import Query
from psijax.linalg import matmul, safe_sqrt, squared_norms
from psijax.policy.parts.columns import (
    MOST_DEVIATIONS,
    Columns,
    finite_rows,
    sampled,
    with_constant,
)
from psijax.policy.plan import SAMPLED_ARMS, Plan
from psijax.state import Pytree

# From so many numbers on, a catalogue is read more quickly as 8-bit codes.
_INDEXED_FLOATS = 2**21
_SAMPLED_CONTEXTS = 256
# A long arm is one at this quantile. The arms that get chosen are among the longest.
_LONG_ARM = 0.995
_NO_TOKEN = 2.0**25  # beyond all tokens


class Product(NamedTuple):
    """A match of vectors is (`gain` · the context's + `offset`) times the arm's, centred."""

    gain: Array
    offset: Array


class Catalogue(Pytree):
    """It never changes as the policy learns. A row that is not finite stands for no arm."""

    columns: Columns
    # For each set, (2, n): tokens in order, and their weights. The last is for unknown ones.
    rarities: tuple[Array, ...]
    products: tuple[Product, ...]  # scaled so that a context's best is about 1
    long: Array  # the length of a long arm's z
    rows: Array
    is_finite: Array
    codes: Codes | None  # of the rows' z. They are not saved

    @classmethod
    def fit(
        cls,
        plan: Plan,
        columns: Columns,
        features: Array,
        sample: Array,
        products: Sequence[Product],
    ) -> Self:
        """Prepare the first arms, and leave room for the others. The sample is of contexts."""
        some = sampled(features, SAMPLED_ARMS)
        zs = columns.reduced(columns(picked(some, plan.arm_used)))
        sets = zip(plan.sets, plan.vocabularies, strict=True)
        self = cls(
            columns=columns,
            rarities=tuple(_rarities(picked(some, np.array(each.arm)), n) for each, n in sets),
            products=tuple(products),
            long=jnp.nan_to_num(jnp.nanquantile(jnp.sqrt(squared_norms(zs)), _LONG_ARM)),
            rows=features,
            is_finite=features,
            codes=None,
        )
        xs = finite_rows(sampled(sample, _SAMPLED_CONTEXTS))
        best = jnp.max(jnp.abs(matmul(self._vectors(plan, xs), finite_rows(zs).T)), axis=2)
        usual = jnp.sum(best, axis=0) / max(len(xs), 1)
        scales = zip(products, jnp.where(usual > 0, usual, 1), strict=True)
        self = self._replace(products=tuple(Product(g / by, o / by) for (g, o), by in scales))
        spare = (0, plan.arms - len(features)), (0, 0)
        return self.holding(
            plan, jnp.pad(self.rows_of(plan, features), spare, constant_values=jnp.nan)
        )

    def holding(self, plan: Plan, rows: Array) -> Self:
        """Return it with these rows, and with codes if it is long enough to gain from them."""
        codes = codes_of(plan, rows)
        return self._replace(rows=rows, is_finite=jnp.all(jnp.isfinite(rows), axis=1), codes=codes)

    def with_rows(self, plan: Plan, arms: Array, rows: Array) -> Self:
        """Overwrite some arms in place. Those past the end are dropped."""
        given = rows, jnp.all(jnp.isfinite(rows), axis=1)
        (rows, is_finite), codes = scatter((self.rows, self.is_finite), arms, given), self.codes
        if codes is not None:
            codes = index_codes.rewritten(codes, rows, slice(1, 1 + plan.z_dim), arms)
        return self._replace(rows=rows, is_finite=is_finite, codes=codes)

    def rows_of(self, plan: Plan, features: Array) -> Array:
        """Return for each arm 1, z, each set's tokens and their weights, and the length of z."""
        zs = self.columns.reduced(self.columns(picked(features, plan.arm_used)))
        parts = [with_constant(zs)]
        for match, (known, rarities) in zip(plan.sets, self.rarities, strict=True):
            tokens = picked(features, np.array(match.arm))
            at = jnp.searchsorted(known, tokens)
            weights = jnp.where(known[at] == tokens, rarities[at], rarities[-1])
            weights = jnp.where(tokens > 0, weights, 0 * tokens)
            lengths = jnp.maximum(safe_sqrt(squared_norms(weights)), 1e-6)
            parts += [tokens, weights / lengths[:, None]]
        return jnp.hstack([*parts, safe_sqrt(squared_norms(zs))[:, None]])

    def _vectors(self, plan: Plan, xs: Array) -> Array:
        """Return (contexts, products, dz), whose products with z are those of the raw vectors."""
        vectors = jnp.zeros((len(xs), len(plan.products), len(plan.arm_used)), xs.dtype)
        for at, (match, product) in enumerate(zip(plan.products, self.products, strict=True)):
            indices = np.searchsorted(plan.arm_used, match.arm)
            own = picked(xs, np.array(match.context)) * product.gain[None] + product.offset[None]
            vectors = vectors.at[:, at, _as_slice(indices)].set(own)
        vectors /= self.columns.factors[None, None]
        return self.columns.reduced(jnp.clip(vectors, -MOST_DEVIATIONS, MOST_DEVIATIONS))

    def query(self, plan: Plan, raw: Array, x: Array) -> Query:
        """Return that of a raw context, which the shared part takes as `x`."""
        vectors = jnp.pad(self._vectors(plan, raw[None])[0], ((0, 0), (1, 0)))
        tokens = [raw[np.array(each.context)] for each in plan.sets]
        return Query(
            x=x,
            vectors=vectors,
            tokens=tokens,
            arm_slots=tuple(len(each.arm) for each in plan.sets),
        )


def codes_of(plan: Plan, rows: Array) -> Codes | None:
    """Return those of a catalogue's rows, if they are many enough."""
    is_long = len(rows) * plan.z_dim >= _INDEXED_FLOATS
    return index_codes.in_order(rows, slice(1, 1 + plan.z_dim)) if is_long else None


def _rarities(tokens: Array, length: int) -> Array:
    """A token weighs log((arms + 1)/(arms that have it + ½))."""
    arms, known = len(tokens), jnp.sort(jnp.nan_to_num(tokens.ravel()))
    known = jnp.pad(known, (0, length - len(known)), constant_values=_NO_TOKEN)
    counts = jnp.searchsorted(known, known, "right") - jnp.searchsorted(known, known)
    counts = jnp.where(known < _NO_TOKEN, jnp.minimum(counts, arms), 1).astype(known.dtype)
    return jnp.stack([known, jnp.log((arms + 1) / (counts + 0.5))])


def picked(rows: Array, indices: np.ndarray) -> Array:
    """Return these coordinates of each row."""
    return rows[:, _as_slice(indices)]


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """A run of indices needs no gather."""
    is_run = len(indices) and (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_run else indices
