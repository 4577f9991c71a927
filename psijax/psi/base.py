"""What the PSI variants share: their sizes, and when their buffer is compressed."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psijax._inputs import checks
from psijax._inputs.screening import TrainingRows
from psijax.state import STATIC, State, common_fields, learn_in_windows


class PSI(State):
    """A model that keeps `rank` directions, and has room for `buffer` more."""

    variant: ClassVar[str]

    rank: int = dataclasses.field(metadata=STATIC)
    buffer: int = dataclasses.field(metadata=STATIC)
    theta: Array
    count: Array  # the rows of the factors that are in use

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> State:
        common = common_fields(settings["dim"], ridge, dtype)
        dim, buffer = common["dim"], settings["buffer"]
        rank = min(checks.integer("rank", settings["rank"]), dim)
        buffer = rank if buffer is None else checks.integer("buffer", buffer, minimum=0)
        form = cls._form(dim, rank, buffer)
        own = set(cls._fields("static")) - {"dim", "rank", "buffer"}
        sizes: dict[str, Any] = {name: checks.integer(name, settings[name]) for name in own}
        return form(
            **common,
            **sizes,
            **form._factors(dim, rank, buffer, common["ridge"], **sizes),
            rank=rank,
            buffer=buffer,
            theta=jnp.zeros(dim, dtype),
            count=jnp.zeros((), jnp.int32),
        )

    @classmethod
    def _form(cls, dim: int, rank: int, buffer: int) -> type["PSI"]:
        """Return the class that serves these sizes."""
        return cls

    @classmethod
    @abc.abstractmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        """Return the variant's own fields, untrained."""


class BufferedPSI(PSI):
    """New rows go into the buffer. When that is full, the factors are compressed to `rank` rows."""

    @property
    def _capacity(self) -> int:
        return self.rank + self.buffer

    @property
    def _max_count(self) -> int:
        """The most rows in use between updates: a buffer is compressed as soon as it is full."""
        return max(self._capacity - 1, self.rank)

    @property
    def _overruns_buffer(self) -> bool:
        """Whether windows overrun the buffer, which is too small to set an efficient rhythm.

        Otherwise a batch compresses exactly where its rows would, taken one at a time.
        """
        return self.buffer < self.rank

    def _workspace(self, size: int) -> int:
        """The rows that the factors need while they take in a window of this size."""
        return self._max_count + size if self._overruns_buffer else self._capacity

    def _window_size(self) -> int:
        return max(self.rank, 16) if self._overruns_buffer else min(self.buffer, 64)

    def _learn_batch(self, rows: TrainingRows) -> Self:
        room = None if self._overruns_buffer else lambda state: state._capacity - state.count
        return learn_in_windows(self, rows, room)
