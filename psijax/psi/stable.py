"""Stable PSI-LinUCB, the default variant. To follow one row through it, read from the top.

It changes the printed method in three ways:

1. Both factors of L⁻¹ = (I − UVᵀ)/√μ lie in one subspace, U = V(I − T)ᵀ. So the state holds one
   orthonormal basis V and a small root T, which takes half the memory and half the products.
2. θ moves by each row's residual, and there is no b.
3. μ, the effective ridge, starts at λ and rises by what compression cuts off.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._inputs.screening import FEW_ROWS
from psijax._xla.control_flow import repeat, when
from psijax._xla.forward_only import forward_only
from psijax._xla.indexing import take_row
from psijax._xla.sparse_rows import Contexts
from psijax.linalg import matmul, pad_identity, pad_rows, project, qr_triangle, squared_norms
from psijax.psi import basis as bases
from psijax.psi.base import PSI, BufferedPSI
from psijax.psi.dense import DensePSI
from psijax.state import Factored, ScoreBounds, clip_theta, decay_theta, error_factor


class StablePSI(BufferedPSI):
    """A⁻¹ = (V TᵀT Vᵀ + I − VVᵀ)/μ and θ = `theta` + V `shift`."""

    _kind = "psi"
    variant = "stable"

    basis: Array  # Vᵀ, (rank + buffer, dim)
    root: Array  # T
    floor: Array  # μ
    shift: Array  # the change of θ since the last compression or batch, in the basis

    def _learn_row(self, x: Array, reward: Array) -> Self:
        state = self._resize(self._workspace(1))  # which changes nothing unless `buffer` is 0
        state = state._add_row(x, reward)
        return state._compress_if_full()

    def _add_row(self, x: Array, reward: Array) -> Self:
        """The exact update A ← A + xxᵀ, in O(dim · rank)."""
        # V gains the part of x that lies outside it, so that x = Vc.
        basis, count, c = bases.extend_by_row(self.basis, self.count, x, self._scales)
        # z = L⁻¹x, which in the basis is Tc/√μ.
        z = matmul(self.root, c) * lax.rsqrt(self.floor)
        # T ← (I − βzzᵀ)T, with q = √(1 + ‖z‖²) and β = 1/(q(1 + q)).
        root, step = linalg.rank1_root_update(self.root, z, reward - self._mean(x, c))
        # θ ← θ + L⁻ᵀz (reward − xᵀθ)/q², which is θ + V step/√μ.
        state = self._replace(basis=basis, count=count, root=root)
        return state._move_theta(step * lax.rsqrt(self.floor))

    def _mean(self, xs: Array, coordinates: Array) -> Array:
        """Return xᵀθ, given the coordinates of x in the extended basis."""
        return matmul(xs, self.theta) + matmul(coordinates[..., : len(self.shift)], self.shift)

    def _move_theta(self, step: Array) -> Self:
        """Add V `step` to θ. It waits in `shift`, which saves a pass over V."""
        return self._replace(shift=clip_theta(self, pad_rows(self.shift, len(step)) + step))

    @forward_only
    def _compress_if_full(self) -> Self:
        return when(self._is_full(), type(self)._compress, self)._resize(self._capacity)

    def _is_full(self) -> Array:
        return self.count > self._max_count

    def _compress(self, afresh: bool = False) -> Self:
        """Keep `rank` directions as they are, and spread the others' mass over μ."""
        rank, rows, first_time = self.rank, len(self.basis), (self.floor == self.ridge) | afresh
        # The integrator's step, V₁ = orth((I − μA⁻¹)V₀), as a rotation that puts V₁ first.
        rotation = bases.integrator_rotation(self.root, self.count, rank, restart=first_time)
        rotated = matmul(self.root, rotation)
        kept = qr_triangle(rotated[:, :rank])
        # What is cut off: ρ = trace((cut block of TᵀT)⁻¹ − I). It cannot exceed all the mass.
        lost = linalg.invert_lower(qr_triangle(rotated[:, rank:]).T)
        cut = jnp.sum(lost * lost - linalg.identity_like(lost))
        cut = jnp.maximum(jnp.fmin(cut, self.mass / self.floor), 0)
        # μ ← μ(1 + ρ/(dim − rank)). T grows with √μ, so that A⁻¹ stays the same on V₁.
        growth = 1 + cut / (self.dim - rank)
        basis, moved = bases.rotate(self.basis, rotation.T[:rank], self.shift)
        return self._replace(
            basis=pad_rows(basis, rows),
            theta=clip_theta(self, self.theta + moved),
            shift=jnp.zeros_like(self.shift),
            root=pad_identity(kept * jnp.sqrt(growth), rows),
            floor=self.floor * growth,
            count=jnp.full_like(self.count, rank),
        )

    # Scoring.

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        return self._moments_at(xs, project(self.basis, xs))

    def _moments_at(self, xs: Contexts, c: Array) -> tuple[Array, Array]:
        # With c = Vᵀx: xᵀθ = xᵀ`theta` + cᵀ`shift`, and xᵀA⁻¹x = (‖x − Vc‖² + ‖Tc‖²)/μ.
        mean, whitened = project(self.theta, xs), project(self.root, c.T)
        moved, spanned, inside = linalg.column_sums(self.shift[:, None] * c, c**2, whitened**2)
        outside = bases.outside_norms(self.basis, self._scales, xs, c, spanned, inside)
        return mean + moved, (outside + inside) / self.floor

    def _solve(self, x: Array) -> Array:
        return self._apply(linalg.core_product(self.root.T, self.root), x) / self.floor

    def _noise(self, key: Array) -> Array:
        return self._correlate(jax.random.normal(key, (self.dim,), self.dtype))

    def _correlate(self, white: Array) -> Array:
        """Turn a draw with the covariance I into one with the covariance A⁻¹."""
        if self._scales is not None:
            white *= lax.rsqrt(self._scales)
        return self._apply(self.root.T, white) * lax.rsqrt(self.floor)

    def _apply(self, core: Array, x: Array) -> Array:
        """Apply `core` within the basis and the identity outside it."""
        inside = matmul(self.basis, x)
        outside = bases.scale(x, self._scales) - matmul(inside, self.basis)
        return outside + matmul(matmul(core, inside), self.basis)

    def _score_bounds(self) -> ScoreBounds:
        bounds = ScoreBounds.of(self.theta, self.floor, self.mass)
        # μ can rise above a direction that was kept, whose width is then the largest.
        used = squared_norms(self.root.ravel()) - (len(self.root) - self.count).astype(self.dtype)
        largest = jnp.clip(used / self.floor, bounds.max_variance, 1 / self.ridge)
        # Adding `shift` to θ would read the basis. A batch leaves none.
        return bounds._replace(mean_error=jnp.sqrt(squared_norms(self.shift)), max_variance=largest)

    def _factored(self) -> Factored:
        diagonal = (1 if self._scales is None else self._scales) / self.floor
        core = linalg.core_product(self.root.T, self.root) - linalg.identity_like(self.root)
        theta = self.theta + matmul(self.shift, self.basis)
        return Factored(theta, diagonal, self.basis, core / self.floor)

    # Batches and forgetting.

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        rows = self._workspace(len(xs))
        if len(xs) > FEW_ROWS or rows * self.dim > bases.SMALL_BASIS:
            return self._add_rows(xs, rewards, count)._compress_if_full()

        def add(row: Array, state: Self) -> Self:
            return state._add_row(take_row(xs, row), take_row(rewards, row))

        return repeat(count, len(xs), add, self._resize(rows))._compress_if_full()

    def _add_rows(self, xs: Array, rewards: Array, count: Array) -> Self:
        """Do `_add_row` for a window at once, making room for it."""
        rows, scales = self._workspace(len(xs)), self._scales
        basis, used, cs = bases.extend_by_rows(self.basis, self.count, xs, count, rows, scales)
        root = pad_identity(self.root, rows)
        zs = matmul(cs, root.T) * lax.rsqrt(self.floor)
        root, step = linalg.batch_root_update(root, zs, rewards - self._mean(xs, cs))
        state = self._replace(basis=basis, count=used, root=root)
        return state._move_theta(step * lax.rsqrt(self.floor))

    def _finish_batch(self) -> Self:
        theta = clip_theta(self, self.theta + matmul(self.shift, self.basis))
        return self._replace(theta=theta, shift=jnp.zeros_like(self.shift))

    def _forget(self, factor: Array) -> Self:
        state = self._finish_batch()._decay(factor)
        return decay_theta(state, state.theta, factor)

    def _decay(self, factor: Array) -> Self:
        """Scale A − λI."""
        floor = self.ridge + factor * (self.floor - self.ridge)
        root = linalg.decay_root(self.root, factor * self.floor / floor)
        return self._replace(root=root, floor=floor)

    # Shapes and precision.

    @classmethod
    def _form(cls, dim: int, rank: int, buffer: int) -> type[PSI]:
        return DensePSI if rank == dim or rank + buffer > dim else cls

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        return {
            "basis": jnp.zeros((rank + buffer, dim), ridge.dtype),
            "root": jnp.eye(rank + buffer, dtype=ridge.dtype),
            "shift": jnp.zeros(rank + buffer, ridge.dtype),
            "floor": jnp.array(ridge),
        }

    def _resize(self, rows: int) -> Self:
        """Add rows that are not in use, or drop them."""
        return self._replace(
            basis=pad_rows(self.basis[:rows], rows),
            root=pad_identity(self.root[:rows, :rows], rows),
            shift=pad_rows(self.shift[:rows], rows),
        )

    @property
    def _scales(self) -> bases.Scales:
        """The adaptive variant scales each coordinate. This one does not."""
        return None

    def _projected_dim(self) -> int:
        return self.root.shape[-1]

    def _conditioning(self) -> tuple[Array, Array]:
        return 1 + self.mass / self.floor, error_factor(jnp.sum(self.root**2, axis=(-2, -1)))
