"""How well an arm matches a context: products of vectors, and overlaps of sets of tokens.

An arm is one row of numbers, or one column. It has the features z, then for each set its tokens
and their weights, and last the length of z. A token is a positive whole number, and 0 pads.
"""

import functools
from dataclasses import field

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from psijax.bilinear.forms import Form
from psijax.linalg import matmul
from psijax.state import STATIC, Pytree


class Query(Pytree):
    """A context, as the shared model and the matches take it."""

    x: Array
    vectors: Array  # (matches, dz), each of which is multiplied by z
    tokens: list[Array]
    arm_slots: tuple[int, ...] = field(
        metadata=STATIC
    )  # the tokens that an arm has room for, in each set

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
