"""Converts, pads and checks a batch of contexts, rewards and weights."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from psijax._inputs import checks, contexts, host_arrays
from psijax._inputs.padding import padded, padded_length, worth_padding
from psijax._inputs.sparse import Sparse
from psijax._xla.jit import is_traced
from psijax._xla.sparse_rows import Contexts, SparseRows


def prepare(dim: int, dtype: DTypeLike, xs: Any, rewards: Any, weights: Any) -> tuple[Any, ...]:
    """Do `convert`, and pad where the batch lives, unless it is traced or is better as it is."""
    held = xs.values if isinstance(xs, Sparse) else xs
    if is_traced() or (isinstance(held, Array) and not worth_padding(held)):
        return convert(xs, rewards, weights)
    if is_on_device(xs):
        return pad_on_device(dim, xs, rewards, weights)
    return pad(dim, dtype, xs, rewards, weights)


def convert(
    xs: Any, rewards: Any, weights: Any, to_array: Callable[[str, Any], Any] = checks.numeric
) -> tuple[Any, ...]:
    """Turn the parts of a batch into arrays."""
    xs, rewards = contexts.convert("xs", xs, to_array), to_array("rewards", rewards)
    return xs, rewards, None if weights is None else to_array("weights", weights)


def pad(
    dim: int, dtype: DTypeLike, xs: Any, rewards: Any, weights: Any, keep: int = -1
) -> tuple[Any, ...]:
    """Do `convert`. Outside `jit`, also pad with weight 0 if there are more than `keep` rows."""
    if is_traced():
        return convert(xs, rewards, weights)
    # Padding makes the copy that a caller's arrays need.
    xs, rewards, weights = convert(xs, rewards, weights, checks.numeric_view)
    if not isinstance(xs, Sparse | SparseRows):
        xs = checks.numeric_view("xs", np.asarray(xs))
        xs = xs.reshape(0, dim) if xs.shape == (0,) else xs
    contexts.check_shape("xs", xs, ("n", dim))
    rows, width = jax.tree.leaves(xs)[0].shape
    parts = {"rewards": rewards, "weights": np.ones(rows) if weights is None else weights}
    for name, part in parts.items():
        checks.shape(name, part, (rows,))
    length = rows if rows <= keep else padded_length(rows, width)
    if isinstance(xs, np.ndarray):
        xs = padded(xs, length, dtype)
    else:
        xs = jax.tree.map(lambda part: padded(part, length), xs)
    views = (checks.numeric_view(name, np.asarray(part)) for name, part in parts.items())
    return xs, *(padded(view, length, dtype) for view in views)


def is_on_device(xs: Any) -> bool:
    """Whether these contexts must be padded by `pad_on_device`."""
    return host_arrays.stays_on_device(xs.values if isinstance(xs, Sparse) else xs)


def pad_on_device(
    dim: int, xs: Any, rewards: Any, weights: Any, *more: Array, keep: int = -1
) -> tuple[Any, ...]:
    """Do `pad`, also for more arrays of that length. It compiles a tiny program for each length."""
    xs, rewards, weights = convert(xs, rewards, weights)
    contexts.check_shape("xs", xs, ("n", dim))
    rows, width = jax.tree.leaves(xs)[0].shape
    checks.shape("rewards", rewards, (rows,))
    checks.shape("weights", rewards if weights is None else weights, (rows,))
    length = rows if rows <= keep else padded_length(rows, width)
    return _pad_all(length, xs, rewards, weights, *more)


@partial(jax.jit, static_argnums=0)
def _pad_all(length: int, xs: Any, rewards: Array, weights: Array | None, *more: Array) -> Any:
    weights = jnp.ones(len(rewards), np.float32) if weights is None else weights
    return jax.tree.map(
        lambda part: jnp.pad(part, [(0, length - len(part))] + [(0, 0)] * (part.ndim - 1)),
        (xs, rewards, weights, *more),
    )


def check(
    dim: int, dtype: DTypeLike, xs: Contexts, rewards: Array, weights: Array | None
) -> tuple[Contexts, Array, Array]:
    """Check the shapes of a batch and cast it to the state's dtype."""
    xs = xs.reshape(0, dim) if isinstance(xs, Array) and xs.shape == (0,) else xs
    xs = contexts.check("xs", xs, dtype, ("n", dim))
    rewards = checks.floats("rewards", rewards, dtype, xs.shape[:1])
    if weights is None:
        return xs, rewards, jnp.ones_like(rewards)
    return xs, rewards, checks.floats("weights", weights, dtype, xs.shape[:1])
