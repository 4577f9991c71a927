"""A model as a few arrays, since each array adds to the cost of a call from Python."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Packed = tuple[Array, ...]


class Packing:
    """Joins the arrays of a float32 model that have no axis of length `dim`. Stacks work too."""

    def __init__(self, model: Any, dim: int) -> None:
        self.shapes, self.tree = jax.tree.flatten(model)
        self._is_long = [dim in own.shape for own in self.shapes]

    def pack(self, model: Any) -> Packed:
        """Return the small arrays as one, and then the long ones."""
        small, long = list[Array](), list[Array]()
        for leaf, own, is_long in zip(
            jax.tree.leaves(model), self.shapes, self._is_long, strict=True
        ):
            if is_long:
                long.append(leaf)
            else:
                outer = leaf.shape[: leaf.ndim - own.ndim]
                small.append(leaf.reshape(*outer, own.size).astype(np.float32))
        return jnp.concatenate(small, -1), *long

    def unpack(self, packed: Packed) -> Any:
        """Undo `pack`."""
        small, long, leaves, start = packed[0], iter(packed[1:]), [], 0
        for own, is_long in zip(self.shapes, self._is_long, strict=True):
            if is_long:
                leaves.append(next(long))
                continue
            part, start = small[..., start : start + own.size], start + own.size
            leaves.append(part.reshape((*small.shape[:-1], *own.shape)).astype(own.dtype))
        return jax.tree.unflatten(self.tree, leaves)
