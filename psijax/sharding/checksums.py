"""Checksums of a sharded stack, computed on the devices that hold it."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from psijax import storage
from psijax._xla.hashing import mix
from psijax.arms.stack import map_arms
from psijax.sharding.layout import Sharded
from psijax.state import State


def checksums(sharded: Sharded) -> dict[str, int]:
    """Return 32 bits for each array. Every process must call it."""
    return {name: int(total) for name, total in _sum_blocks(sharded).items()}


@jax.jit
def _sum_blocks(sharded: Sharded) -> dict[str, Array]:
    """Hash each arm where it lives, and add up. The sum does not depend on the mesh."""
    layout, per_stack = sharded.layout, sharded.states._fields("per_stack")

    def local(states: State) -> dict[str, Array]:
        ids = layout.first() + jnp.arange(layout.block, dtype=jnp.int32)

        def total(leaf: Array) -> Array:
            each = mix(jax.vmap(_hash)(leaf) ^ mix(ids.astype(jnp.uint32)))
            own = jnp.sum(jnp.where(ids < layout.num_arms, each, 0), dtype=jnp.uint32)
            return lax.psum(own, layout.axes)

        totals = storage.named_arrays(map_arms(total, states))
        return totals | {name: _hash(getattr(states, name)) for name in per_stack}

    return layout.map(local, (layout.specs(sharded.states),), PartitionSpec())(sharded.states)


def _hash(array: Array) -> Array:
    """Return 32 bits that change if any one word of the array does."""
    words = array.astype(jnp.uint32) if array.dtype == bool else array
    words = lax.bitcast_convert_type(words, jnp.uint32).ravel()
    return jnp.sum(mix(words ^ mix(jnp.arange(words.size, dtype=jnp.uint32))), dtype=jnp.uint32)
