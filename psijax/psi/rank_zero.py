"""The adaptive variant at rank 0, which keeps only the diagonal D and θ."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from psijax._xla.control_flow import repeat
from psijax._xla.indexing import take_row
from psijax._xla.sparse_rows import Contexts, SparseRows
from psijax.baselines.per_coordinate import PER_COORDINATE, PerCoordinate
from psijax.linalg import project
from psijax.state import clip_theta, decay_theta


class RankZeroPSI(PerCoordinate):
    """A = D. θ moves by its residual, so correlated columns share a reward between them."""

    _kind = "psi-adaptive-0"
    variant: ClassVar[str] = "adaptive"
    rank: ClassVar[int] = 0
    buffer: ClassVar[int] = 0

    theta: Array = dataclasses.field(metadata=PER_COORDINATE)

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        if isinstance(xs, SparseRows):
            return xs.dot(self.theta), jnp.sum(xs.values**2 / xs.gather(self.design), axis=-1)
        return project(self.theta, xs), project(1 / self.design, xs * xs)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        solved = x / self.design
        step = (reward - jnp.sum(x * self.theta)) / (1 + jnp.sum(x * solved))
        theta = clip_theta(self, self.theta + step * solved)
        return self._replace(design=self.design + x * x, theta=theta)

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        def learn(row: Array, state: Self) -> Self:
            return state._learn_row(take_row(xs, row), take_row(rewards, row))

        return repeat(count, len(xs), learn, self)

    def _forget(self, factor: Array) -> Self:
        return decay_theta(self._decay(factor), self.theta, factor)
