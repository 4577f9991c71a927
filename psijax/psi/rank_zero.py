"""The adaptive variant at rank 0, which keeps only the floors and θ."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psijax._xla.control_flow import repeat
from psijax._xla.indexing import row_of
from psijax._xla.sparse_rows import Contexts, Entries
from psijax.baselines.per_coordinate import PER_COORDINATE, Coordinatewise
from psijax.linalg import project
from psijax.state import common_fields


class RankZeroPSI(Coordinatewise):
    """A = D. θ moves by its residual, so correlated columns share a reward between them."""

    _kind = "psi-adaptive-0"
    variant: ClassVar[str] = "adaptive"
    rank: ClassVar[int] = 0
    buffer: ClassVar[int] = 0

    theta: Array = dataclasses.field(metadata=PER_COORDINATE)

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        zeros = jnp.zeros(common["dim"], dtype)
        return cls(**common, design=zeros + common["ridge"], theta=zeros)

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        if isinstance(xs, Entries):
            return xs.times(self.theta), jnp.sum(xs.values**2 / xs.picked(self.design), axis=-1)
        return project(self.theta, xs), project(1 / self.design, xs * xs)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        solved = x / self.design
        step = (reward - jnp.sum(x * self.theta)) / (1 + jnp.sum(x * solved))
        return self._replace(
            design=self.design + x * x, theta=self._bounded(self.theta + step * solved)
        )

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        def learn(row: Array, state: Self) -> Self:
            return state._learn_row(row_of(xs, row), row_of(rewards, row))

        return repeat(count, len(xs), learn, self)

    def _forget(self, factor: Array) -> Self:
        state = self._faded(factor)
        return state._replace(theta=state._nearer_the_prior(self.theta, factor))
