"""The arms' features and their matches with a context, as `bilinear.matches` takes them."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import bilinear
from psijax.bilinear.index_codes import Codes
from psijax.bilinear.matches import Query
from psijax.linalg import matmul, safe_sqrt, squared_norms
from psijax.policy.parts.columns import MOST_DEVIATIONS, Columns, finite_rows, with_constant
from psijax.policy.plan import Plan
from psijax.state import Pytree

# From so many numbers on, a catalogue is searched more quickly through an index.
_INDEXED_FLOATS = 2**21
_SAMPLED_ARMS, _SAMPLED_CONTEXTS = 8192, 256


class Catalogue(Pytree):
    """It never changes as the policy learns."""

    columns: Columns
    tokens: tuple[Array, ...]  # for each set, those of some arms in order, which show their rarity
    match_factors: Array  # at which a context's best product is about 1
    rows: Array
    is_finite: Array
    codes: Codes | None  # an index of the rows' z. It is not saved

    @classmethod
    def fit(cls, plan: Plan, features: Array, groups: Array, sample: Array) -> Self:
        """Prepare all arms. The sample is of contexts."""
        some = sampled(features, _SAMPLED_ARMS)
        self = cls(
            columns=Columns.fit(some[:, plan.arm_used], groups, plan.arm_groups),
            tokens=tuple(jnp.sort(some[:, np.array(each.arm)].ravel()) for each in plan.sets),
            match_factors=jnp.ones(len(plan.products), features.dtype),
            rows=features,
            is_finite=features,
            codes=None,
        )
        zs = finite_rows(self.columns(some[:, plan.arm_used]))
        xs = finite_rows(sampled(sample, _SAMPLED_CONTEXTS))
        best = jnp.max(jnp.abs(matmul(self._vectors(plan, xs), zs.T)), axis=2)
        usual = jnp.sum(best, axis=0) / max(len(xs), 1)
        self = self._replace(match_factors=1 / jnp.where(usual > 0, usual, 1))
        rows = self.rows_of(plan, features)
        return self._replace(rows=rows, is_finite=jnp.all(jnp.isfinite(rows), axis=1)).indexed(plan)

    def indexed(self, plan: Plan) -> Self:
        """Return it with an index, if it is long enough to gain from one."""
        zs = self.rows[:, 1 : 1 + len(plan.arm_used)]
        return self._replace(codes=bilinear.index(zs).codes if zs.size >= _INDEXED_FLOATS else None)

    def rows_of(self, plan: Plan, features: Array) -> Array:
        """Return for each arm 1, z, each set's tokens and their weights, and the length of z."""
        zs = self.columns(picked(features, plan.arm_used))
        parts = [with_constant(zs)]
        for match, known in zip(plan.sets, self.tokens, strict=True):
            tokens, arms = features[:, np.array(match.arm)], len(known) // len(match.arm)
            counts = jnp.searchsorted(known, tokens, "right") - jnp.searchsorted(known, tokens)
            rarities = jnp.log((arms + 1) / (jnp.clip(counts, 1, arms).astype(zs.dtype) + 0.5))
            weights = jnp.where(tokens > 0, rarities, 0 * tokens)
            parts += [
                tokens,
                weights / jnp.maximum(safe_sqrt(squared_norms(weights)), 1e-6)[:, None],
            ]
        return jnp.hstack([*parts, safe_sqrt(squared_norms(zs))[:, None]])

    def _vectors(self, plan: Plan, xs: Array) -> Array:
        """Return (contexts, products, dz), whose products with z are those of the raw vectors."""
        vectors = jnp.zeros((len(xs), len(plan.products), len(plan.arm_used)), xs.dtype)
        for at, match in enumerate(plan.products):
            indices = np.searchsorted(plan.arm_used, match.arm)
            own = picked(xs, np.array(match.context)) * self.match_factors[at]
            vectors = vectors.at[:, at, _as_slice(indices)].set(own)
        return jnp.clip(
            vectors / self.columns.factors[None, None], -MOST_DEVIATIONS, MOST_DEVIATIONS
        )

    def query(self, plan: Plan, raw: Array, x: Array) -> Query:
        """Return that of a raw context, which the shared part takes as `x`."""
        vectors = jnp.pad(self._vectors(plan, raw[None])[0], ((0, 0), (1, 0)))
        tokens = [raw[np.array(each.context)] for each in plan.sets]
        return Query(x, x[:0], vectors, tokens, tuple(len(each.arm) for each in plan.sets))


def sampled(rows: Array, most: int) -> Array:
    """Return at most so many rows, evenly spread."""
    return rows[:: max(-(-len(rows) // most), 1)]


def picked(rows: Array, indices: np.ndarray) -> Array:
    """Return these coordinates of each row."""
    return rows[:, _as_slice(indices)]


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """A run of indices needs no gather."""
    is_run = len(indices) and (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_run else indices
