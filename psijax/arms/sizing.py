"""The memory that a stack would take."""

import jax

from psijax import registry
from psijax.arms.stack import init


def stack_bytes(algorithm: str, dim: int, rank: int, buffer: int, count: int) -> int:
    """Return the size of a stack without building it."""
    return jax.eval_shape(
        lambda: init(registry.build(algorithm, jax.random.key(0), dim, rank, 1.0, buffer), count)
    ).nbytes
