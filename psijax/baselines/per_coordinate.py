"""Algorithms whose A is diagonal, and how they learn sparse rows in time free of `dim`.

The coordinates of a row are gathered into a tiny model, which learns it as a dense row.
"""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._inputs.screening import scaled
from psijax._xla.control_flow import repeat
from psijax._xla.indexing import on_one_thread, row_of
from psijax._xla.sparse_rows import Contexts, Entries
from psijax.state import State

S = TypeVar("S", bound=State)

# The mark of a (dim,) field of which a row changes only its own coordinates.
PER_COORDINATE = {"coordinate": True}


class Coordinatewise(State):
    """Keeps D = λ + Σx² for A. All its arrays are marked `PER_COORDINATE`."""

    _gathers = True

    design: Array = dataclasses.field(metadata=PER_COORDINATE)

    def _breadth(self) -> int:
        return 2

    def _conditioning(self) -> Array:
        # Coordinates never mix, so nothing cancels.
        return jnp.ones_like(self.ridge)

    def _solve(self, x: Array) -> Array:
        return x / self.design

    def _noise(self, key: Array) -> Array:
        return jax.random.normal(key, (self.dim,), self.dtype) * lax.rsqrt(self.design)

    def _faded(self, factor: Array) -> Self:
        """Scale A − λI."""
        return self._replace(design=self.ridge + factor * (self.design - self.ridge))


def apply_to(state: State, xs: Contexts) -> bool:
    """Whether these rows can be learnt here."""
    return isinstance(xs, Entries) and isinstance(state, Coordinatewise)


def learn(state: S, xs: Any, rewards: Array, scale: Array, owners: Array | None = None) -> S:
    """Learn rows in order. In a stack, `owners` holds the arm of each."""
    parts = {name: getattr(state, name) for name in state._fields("coordinate")}
    others = state._replace(**dict.fromkeys(parts))

    def step(row: Array, parts: dict[str, Array]) -> dict[str, Array]:
        x, reward, weight = jax.tree.map(lambda leaf: row_of(leaf, row), (xs, rewards, scale))
        arm = () if owners is None else (row_of(owners, row),)
        places = (*arm, x.indices)
        own = {
            name: on_one_thread(part.at[places].get(mode="clip"), x.indices)
            for name, part in parts.items()
        }
        tiny = jax.tree.map(lambda leaf: leaf[arm], others)._replace(dim=x.width, **own)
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
