"""Our variants when they have room for all directions: exact LinUCB.

Nothing is ever compressed, so there is no basis. The fields of the low-rank classes are still
here, some of them empty, because model files have them.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._xla.sparse_rows import Contexts
from psijax.linalg import matmul, project, squared_norms
from psijax.psi.base import PSI
from psijax.state import STATIC, Factored, ScoreBounds, clip_theta, decay_theta, error_factor


class DensePSI(PSI):
    """A⁻¹ = TᵀT/λ."""

    _kind = "psi"
    variant = "stable"

    basis: Array  # empty
    root: Array  # T, (dim, dim)
    floor: Array  # λ
    shift: Array  # empty

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        basis, shift = jnp.zeros((0, dim), ridge.dtype), jnp.zeros(0, ridge.dtype)
        root = jnp.eye(dim, dtype=ridge.dtype)
        return {"basis": basis, "root": root, "floor": jnp.array(ridge), "shift": shift}

    def _learn_row(self, x: Array, reward: Array) -> Self:
        z = matmul(self.root, x) * lax.rsqrt(self.floor)
        root, step = linalg.rank1_root_update(self.root, z, reward - matmul(x, self.theta))
        root = linalg.retriangularise(root, self.mass / self.ridge, squared_norms(x) / self.ridge)
        return self._apply_update(root, step, x)

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        zs = matmul(xs, self.root.T) * lax.rsqrt(self.floor)
        root, step = linalg.batch_root_update(self.root, zs, rewards - matmul(xs, self.theta))
        return self._apply_update(root, step, xs)

    def _apply_update(self, root: Array, step: Array, xs: Array) -> Self:
        theta = clip_theta(self, self.theta + step * lax.rsqrt(self.floor))
        return self._replace(root=root, theta=theta)

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        return project(self.theta, xs), linalg.column_norms(project(self.root, xs)) / self.floor

    def _solve(self, x: Array) -> Array:
        return matmul(matmul(self.root.T, self.root), x) / self.floor

    def _noise(self, key: Array) -> Array:
        normal = jax.random.normal(key, (self.dim,), self.dtype)
        return matmul(self.root.T, normal) * lax.rsqrt(self.floor)

    def _factored(self) -> Factored:
        return Factored(self.theta, 0 * self.floor, self.root * lax.rsqrt(self.floor))

    def _forget(self, factor: Array) -> Self:
        state = self._replace(root=linalg.decay_root(self.root, factor))
        return decay_theta(state, self.theta, factor)

    def _window_size(self) -> int:
        return max(self.dim, 32)

    def _projected_dim(self) -> int:
        return self.dim

    def _score_bounds(self) -> ScoreBounds:
        return ScoreBounds.of(self.theta, self.floor, self.mass)

    def _conditioning(self) -> tuple[Array, Array]:
        return 1 + self.mass / self.floor, error_factor(jnp.sum(self.root**2, axis=(-2, -1)))


class DenseAdaptivePSI(DensePSI):
    """The same model, with the adaptive variant's fields."""

    _kind = "psi-adaptive"
    variant = "adaptive"

    scales: Array  # empty
    load: Array  # `mass`/λ
    boost: Array  # 1
    steps: Array  # empty

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        empty = {name: jnp.zeros(0, ridge.dtype) for name in ("scales", "steps")}
        scalars = {"load": jnp.zeros((), ridge.dtype), "boost": jnp.ones((), ridge.dtype)}
        return super()._factors(dim, rank, buffer, ridge) | empty | scalars

    def _apply_update(self, root: Array, step: Array, xs: Array) -> Self:
        load = self.load + jnp.sum(xs * xs) / self.ridge
        return super()._apply_update(root, step, xs)._replace(load=load)

    def _forget(self, factor: Array) -> Self:
        return super()._forget(factor)._replace(load=factor * self.load)


class DenseCalibratedPSI(DensePSI):
    """The same model again. Its widths are exact, so it holds no members."""

    _kind = "psi-calibrated"
    variant = "calibrated"

    ensemble: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array, **_: int) -> dict[str, Any]:
        return super()._factors(dim, rank, buffer, ridge)
