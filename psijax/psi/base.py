"""The sizes and the rhythm of compression that the PSI variants share."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax.state import STATIC, State, common_fields


class PSI(State):
    """Factors with `rank` kept rows and `buffer` spare ones, of which `count` in all are in use."""

    variant: ClassVar[str]

    rank: int = dataclasses.field(metadata=STATIC)
    buffer: int = dataclasses.field(metadata=STATIC)
    theta: Array
    count: Array

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        dim, buffer = common["dim"], settings["buffer"]
        rank = min(checks.integer("rank", settings["rank"]), dim)
        buffer = rank if buffer is None else checks.integer("buffer", buffer, minimum=0)
        return cls(
            **common,
            **cls._factors(dim, rank, buffer, common["ridge"]),
            rank=rank,
            buffer=buffer,
            theta=jnp.zeros(dim, dtype),
            count=jnp.zeros((), jnp.int32),
        )

    @classmethod
    @abc.abstractmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        """Return the variant's own fields, untrained."""

    @property
    def _capacity(self) -> int:
        return self.rank + self.buffer

    @property
    def _most(self) -> int:
        """The most rows in use between updates: a buffer is compressed as soon as it is full."""
        return max(self._capacity - 1, self.rank)

    @property
    def _spills(self) -> bool:
        """Whether windows overrun the buffer, which is too small to set an efficient rhythm.

        Otherwise a batch compresses exactly where its rows would, taken one at a time.
        """
        return self.buffer < self.rank

    def _workspace(self, size: int) -> int:
        """The rows that the factors need while they take in a window of this size."""
        return self._most + size if self._spills else self._capacity

    def _window_size(self) -> int:
        return max(self.rank, 16) if self._spills else min(self.buffer, 64)

    def _room(self, size: int) -> Array | int:
        return size if self._spills else jnp.minimum(size, self._capacity - self.count)
