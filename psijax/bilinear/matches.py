"""How well an arm matches a context: products of vectors, and overlaps of sets of tokens.

An arm is one row of numbers, or one column. It has the features z, then for each set its tokens
and their weights, and last the length of z. A token is a positive whole number, and 0 pads.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from psijax.bilinear.forms import Form
from psijax.linalg import matmul


class Query(NamedTuple):
    """A context, as the models and the matches take it."""

    x: Array
    own_x: Array
    vectors: Array  # (matches, dz), each of which is multiplied by z
    tokens: list[Array]
    arm_slots: tuple[int, ...]  # the tokens that an arm has room for, in each set

    def overlaps(self, columns: Array) -> list[Array]:
        """Return for each set the weight of an arm's tokens that the context has too."""
        found, start = [], self.vectors.shape[1]
        for mine, slots in zip(self.tokens, self.arm_slots, strict=True):
            tokens, weights = jnp.split(columns[start : (start := start + 2 * slots)], 2)
            shared = functools.reduce(jnp.logical_or, (tokens == token for token in mine))
            found.append(matmul(jnp.ones(slots, weights.dtype), jnp.where(shared, weights, 0)))
        return found

    def features(self, arms: Array) -> Array:
        """Return each arm's z, followed by its matches."""
        zs = arms[:, : self.vectors.shape[1]]
        return jnp.column_stack([zs, matmul(zs, self.vectors.T), *self.overlaps(arms.T)])

    def folded(self, form: Form) -> Form:
        """Turn a form in `features` into one in z and the overlaps. A product is linear in z."""
        (count, dz), sets = self.vectors.shape, len(self.tokens)
        vectors = jnp.pad(self.vectors, ((0, 0), (0, sets)))

        def split(rows: Array) -> tuple[Array, Array]:
            on_z, on_products, on_overlaps = jnp.split(rows, [dz, dz + count], axis=-1)
            return jnp.concatenate([on_z, on_overlaps], axis=-1), on_products

        linear = map(split, (form.mean, form.rows, form.members))
        mean, rows, members = (rest + matmul(own, vectors) for rest, own in linear)
        diagonal, own = split(form.diagonal)
        core = block_diag(form.core, jnp.diag(own))
        return Form(mean, diagonal, jnp.vstack([rows, vectors]), core, members)

    def predict(self, folded: Form, arms: Array) -> tuple[Array, Array]:
        """Return the mean and the width of each arm."""
        zs = arms[:, : self.vectors.shape[1]]
        return folded.predict(jnp.column_stack([zs, *self.overlaps(arms.T)]))

    def rough_scores(self, folded: Form, columns: Array, alpha: Array) -> Array:
        """Return the means plus a guess at the widths, from the arms' lengths, in one product."""
        on_z, on_overlaps = jnp.split(folded.mean, [dz := self.vectors.shape[1]])
        reach = alpha * jnp.sqrt(jnp.mean(folded.diagonal[:dz]))
        scores = matmul(jnp.append(jnp.pad(on_z, (0, len(columns) - dz - 1)), reach), columns)
        return scores + sum(map(jnp.multiply, on_overlaps, self.overlaps(columns)))


class QueryLayout(NamedTuple):
    """The lengths of the parts of a query, which travels as one row of numbers."""

    dx: int
    own: int
    dz: int
    vectors: int
    context_slots: tuple[int, ...]
    arm_slots: tuple[int, ...]

    @property
    def matches(self) -> int:
        """Their number."""
        return self.vectors + len(self.arm_slots)

    @property
    def dim(self) -> int:
        """That of the shared model."""
        return self.dx * (self.dz + self.matches)

    @property
    def arm_width(self) -> int:
        """The length of an arm's row."""
        return self.dz + 2 * sum(self.arm_slots) + 1

    def split(self, row: Array) -> tuple[Query, Array]:
        """Return the query that a row starts with, and the rest of the row."""
        ends = np.cumsum([self.dx, self.own, self.vectors * self.dz, *self.context_slots])
        x, own_x, vectors, *tokens, rest = jnp.split(row, ends)
        vectors = vectors.reshape(self.vectors, self.dz)
        return Query(x, own_x, vectors, tokens, self.arm_slots), rest
