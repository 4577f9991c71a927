"""Every algorithm under one name and one signature, for the command lines and the recommender."""

from collections.abc import Callable

import jax
from jax import Array
from jax.typing import ArrayLike

from psijax import arms, baselines
from psijax.psi import init
from psijax.state import State

# (key, dim, size, ridge, buffer) -> state
_Builder = Callable[[Array, int, int, ArrayLike, int | None], State]

# DBSL starts at half the size and may double once, so that `size` caps it as it does the others.
_DBSL_BUDGET = 10.0

SIZED: dict[str, _Builder] = {
    "psi": lambda _key, dim, size, ridge, buffer: init(dim, size, ridge, "stable", buffer),
    "psi-adaptive": lambda _key, dim, size, ridge, buffer: init(
        dim, size, ridge, "adaptive", buffer
    ),
    "psi-calibrated": lambda _key, dim, size, ridge, buffer: init(
        dim, size, ridge, "calibrated", buffer
    ),
    "psi-paper": lambda _key, dim, size, ridge, buffer: init(dim, size, ridge, "paper", buffer),
    "cbscfd": lambda _key, dim, size, ridge, _buffer: baselines.cbscfd(dim, size, ridge),
    "soful": lambda _key, dim, size, ridge, _buffer: baselines.soful(dim, size, ridge),
    "cbrap": lambda key, dim, size, ridge, _buffer: baselines.cbrap(key, dim, size, ridge),
    "dbsl": lambda _key, dim, size, ridge, _buffer: baselines.dbsl(
        dim, max(size // 2, 1), _DBSL_BUDGET, ridge, max_size=size
    ),
}
UNSIZED: dict[str, Callable[[int, ArrayLike], State]] = {
    "diagonal": baselines.diagonal,
    "linucb": baselines.linucb,
    "sherman-morrison": baselines.sherman_morrison,
}
NAMES = (*SIZED, *UNSIZED)


def canonical(name: str) -> str:
    """Return the name of an algorithm as it is listed, whatever its case or dashes."""
    listed = name.strip().lower().replace("_", "-")
    if listed not in NAMES:
        raise ValueError(f"unknown algorithm {name!r}: choose from {', '.join(NAMES)}")
    return listed


def least_size(name: str) -> int:
    """Return the smallest size that an algorithm takes."""
    return 0 if name == "psi-adaptive" else 1


def build(
    name: str, key: Array, dim: int, size: int, ridge: ArrayLike, buffer: int | None = None
) -> State:
    """Create an untrained model. Algorithms ignore the arguments that they have no use for."""
    if (name := canonical(name)) in UNSIZED:
        return UNSIZED[name](dim, ridge)
    return SIZED[name](key, dim, size, ridge, buffer)


def shapes(name: str, dim: int, size: int, buffer: int | None) -> State:
    """Return a model with shapes in place of arrays."""
    return jax.eval_shape(lambda: build(name, jax.random.key(0), dim, size, 1.0, buffer))


def stack_bytes(name: str, dim: int, size: int, buffer: int, count: int) -> int:
    """Return the size of a stack without building it."""
    return jax.eval_shape(lambda arm: arms.init(arm, count), shapes(name, dim, size, buffer)).nbytes
