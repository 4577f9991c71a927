"""Any pytree as a few arrays, and records as one, since each array adds to the cost of a call."""

import collections
import itertools
import math
import struct
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psijax._xla.one_kernel import one_kernel

T = TypeVar("T")
Packed = tuple[Array, ...]

# A longer array stays by itself, so that it can be updated in place.
_MOST_JOINED = 1024


class Packing(Generic[T]):
    """Joins the short arrays of a tree as words of 32 bits."""

    def __init__(self, like: T) -> None:
        leaves, self._tree = jax.tree.flatten(like)
        self._is_joined = [leaf.size <= _MOST_JOINED and leaf.dtype != np.int8 for leaf in leaves]
        self._types = [
            (leaf.shape, leaf.dtype) for leaf in itertools.compress(leaves, self._is_joined)
        ]

    def _split(self, tree: T) -> tuple[list[Any], list[Any]]:
        leaves = list(zip(jax.tree.leaves(tree), self._is_joined, strict=True))
        return [leaf for leaf, own in leaves if own], [leaf for leaf, own in leaves if not own]

    def pack(self, tree: T) -> Packed:
        """Return the short arrays as one, and then the long ones."""
        short, long = self._split(tree)
        return one_kernel(_as_words)(short), *long

    def unpack(self, packed: tuple[Any, ...]) -> T:
        """Undo `pack`."""
        short, long = iter(one_kernel(_cut)(packed[0], self._types)), iter(packed[1:])
        leaves = [next(short if is_joined else long) for is_joined in self._is_joined]
        return jax.tree.unflatten(self._tree, leaves)

    def send(self, tree: T) -> Packed:
        """Do `pack` in NumPy, so that nothing compiles."""
        short, long = self._split(tree)
        parts = (np.ravel(np.asarray(leaf, "i4" if leaf.dtype == bool else None)) for leaf in short)
        words = np.concatenate([np.zeros(0, "i4"), *(each.view("i4") for each in parts)])
        return jax.device_put((words, *long))

    def fetch(self, packed: Packed) -> T:
        """Undo `send`. The long arrays are not copied."""
        return self.unpack((np.array(packed[0]), *packed[1:]))


def _as_words(arrays: list[Array]) -> Array:
    """Join flags and arrays of 32 bits, without changing a bit."""
    flat = (jnp.ravel(each.astype("i4") if each.dtype == bool else each) for each in arrays)
    words = [lax.bitcast_convert_type(each, "i4") for each in flat if each.size]
    # Fused with what comes before, the join would look up each word's array, and not copy runs.
    return jnp.concatenate(lax.optimization_barrier(words))


def _cut(words: Any, types: Iterable[tuple[tuple[int, ...], np.dtype]]) -> list[Any]:
    """Undo `_as_words`, given each array's shape and dtype. NumPy's words stay NumPy's."""
    arrays, start = [], 0
    for shape, dtype in types:
        own = words[start : (start := start + math.prod(shape))].reshape(shape)
        cast = np.ndarray.view if isinstance(own, np.ndarray) else lax.bitcast_convert_type
        arrays.append(own != 0 if dtype.kind == "b" else cast(own, dtype))
    return arrays


class WordLayout:
    """Named fields of 32 bits, which travel as words.

    Each is given as a dtype, or as a dtype and then a shape. The scalars must come first.
    """

    def __init__(self, **fields: str | tuple[Any, ...]) -> None:
        specs = (
            (own, ()) if isinstance(own, str) else (own[0], own[1:]) for own in fields.values()
        )
        self._types = [(shape, np.dtype(dtype)) for dtype, shape in specs]
        self.dtype = np.dtype(
            [(name, *own[::-1]) for name, own in zip(fields, self._types, strict=True)]
        )
        self.words, self._tuple = self.dtype.itemsize // 4, collections.namedtuple("Fields", fields)  # type: ignore[misc]
        scalars = "".join(dtype.char for shape, dtype in self._types if not shape)
        self._scalars, self._count = struct.Struct(scalars), len(scalars)

    def written(self, *values: Any) -> bytes:
        """Join the fields, whose arrays have the right dtypes. Those left out at the end are 0."""
        head = self._scalars.pack(*values[: self._count])
        return b"".join((head, *values[self._count :])).ljust(4 * self.words, b"\0")

    def read(self, words: Array) -> Any:
        """Undo `written` in traced code, and return a named tuple."""
        return self._tuple(*_cut(jnp.asarray(words), self._types))


def replace_by_call(held: list[Any], program: Callable[..., tuple[Any, ...]], *more: Any) -> None:
    """Do `held[:] = program(held[0], *more)` for a compiled program that uses up `held[0]`.

    Ctrl-C would strike as the call returns, and lose its results. But Python looks for signals only
    between its own instructions, and here the call and the assignment are one of them.
    """
    held[:] = itertools.chain.from_iterable(itertools.starmap(program, [(held[0], *more)]))
