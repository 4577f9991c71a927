"""Algorithms whose A is diagonal, and how they learn sparse rows in time free of `dim`.

The coordinates of a row are gathered into a tiny model, which learns it as a dense row.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs.screening import scaled
from psijax._xla.control_flow import repeat
from psijax._xla.indexing import on_one_thread, take_row
from psijax._xla.sparse_rows import SparseRows
from psijax.state import Factored, S, State, common_fields

# The mark of a (dim,) field of which a row changes only its own coordinates.
PER_COORDINATE = {"coordinate": True}


class PerCoordinate(State):
    """Keeps D = λ + Σx² for A. All its arrays are marked `PER_COORDINATE`."""

    design: Array = dataclasses.field(metadata=PER_COORDINATE)

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        fields = common_fields(settings["dim"], ridge, dtype)
        fields |= {name: jnp.zeros(fields["dim"], dtype) for name in cls._fields("coordinate")}
        return cls(**fields | {"design": fields["design"] + fields["ridge"]})

    def _projected_dim(self) -> int:
        return 2

    def _conditioning(self) -> tuple[Array, float]:
        # Coordinates never mix, so nothing cancels.
        return jnp.ones_like(self.ridge), 1.0

    def _solve(self, x: Array) -> Array:
        return x / self.design

    def _noise(self, key: Array) -> Array:
        return jax.random.normal(key, (self.dim,), self.dtype) * lax.rsqrt(self.design)

    def _factored(self) -> Factored:
        return Factored(self.theta, 1 / self.design, jnp.zeros((0, self.dim), self.dtype))  # type: ignore[attr-defined]

    def _decay(self, factor: Array) -> Self:
        """Scale A − λI."""
        return self._replace(design=self.ridge + factor * (self.design - self.ridge))


def can_learn(state: State, xs: Any) -> bool:
    """Whether these rows can be learnt here."""
    return isinstance(xs, SparseRows) and isinstance(state, PerCoordinate)


def learn(state: S, xs: Any, rewards: Array, scale: Array, owners: Array | None = None) -> S:
    """Learn rows in order. In a stack, `owners` holds the arm of each."""
    parts = {name: getattr(state, name) for name in state._fields("coordinate")}
    others = state._replace(**dict.fromkeys(parts))

    def step(row: Array, parts: dict[str, Array]) -> dict[str, Array]:
        x, reward, weight = jax.tree.map(lambda leaf: take_row(leaf, row), (xs, rewards, scale))
        arm = () if owners is None else (take_row(owners, row),)
        places = (*arm, x.indices)
        own = {
            name: on_one_thread(part.at[places].get(mode="clip"), x.indices)
            for name, part in parts.items()
        }
        tiny = jax.tree.map(lambda leaf: leaf[arm], others)._replace(dim=x.nnz, **own)
        tiny = tiny._learn_row(scaled(x.values, weight), scaled(reward, weight))
        # All reads come before the first write, so XLA need not copy an array to protect one.
        learnt = lax.optimization_barrier({name: getattr(tiny, name) for name in parts})
        return {
            name: part.at[places].set(learnt[name], mode="drop") for name, part in parts.items()
        }

    if len(xs) == 1:
        return state._replace(**step(jnp.int32(0), parts))
    last = jnp.max(jnp.where(scale > 0, jnp.arange(len(xs), dtype=jnp.int32), -1))
    return state._replace(**repeat(last + 1, len(xs), step, parts))
