"""Stable PSI-LinUCB: θ moves by its residual, and μ rises by what compression cuts off.

Both factors of L⁻¹ = (I − UVᵀ)/√μ lie in one subspace, U = V(I − T). So the state holds a single
orthonormal basis V and the small root T, which takes half the memory and half the products.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._inputs.screening import FEW_ROWS
from psijax._xla.control_flow import repeat, when
from psijax._xla.indexing import row_of
from psijax._xla.sparse_rows import Contexts
from psijax.linalg import (
    column_norms,
    column_sums,
    diagonal_of,
    faded,
    identity,
    identity_like,
    invert_lower,
    matmul,
    pad_identity,
    pad_rows,
    project,
    regraded,
    squared_norms,
    triangle_of,
)
from psijax.psi import basis as subspace
from psijax.psi.base import PSI
from psijax.psi.residue import outside_lengths
from psijax.state import Outline, unexplored


class StablePSI(PSI):
    """A⁻¹ = (V TᵀT Vᵀ + I − VVᵀ)/μ and θ = `theta` + V `shift`.

    A model with room for all `dim` directions never compresses. Its basis is the identity, which
    is not stored.
    """

    _kind = "psi"
    _gathers = True
    variant = "stable"

    basis: Array  # Vᵀ
    root: Array  # T
    floor: Array  # μ
    shift: Array  # the change of θ since the last compression or batch, in the basis

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        dense = rank == dim or rank + buffer > dim
        rows = 0 if dense else rank + buffer
        return {
            "basis": jnp.zeros((rows, dim), ridge.dtype),
            "root": jnp.eye(dim if dense else rows, dtype=ridge.dtype),
            "shift": jnp.zeros(rows, ridge.dtype),
            "floor": jnp.array(ridge),
        }

    @property
    def _dense(self) -> bool:
        return self.basis.shape[-2] == 0

    @property
    def _scales(self) -> subspace.Scales:
        """For a floor that differs between coordinates: `floor` over each one's own."""
        return None

    def _window_size(self) -> int:
        return max(self.dim, 32) if self._dense else super()._window_size()

    def _room(self, size: int) -> Array | int:
        return size if self._dense else super()._room(size)

    def _breadth(self) -> int:
        return self.root.shape[-1]

    def _conditioning(self) -> Array:
        return 1 + self.mass / self.floor

    def _outline(self) -> Outline:
        # Adding `shift` to θ would read the basis. A batch leaves none.
        doubt = jnp.sqrt(squared_norms(self.shift))
        outline = Outline.of(self.theta, self.floor, self.mass)._replace(doubt=doubt)
        if self._dense or self._scales is not None:
            return outline
        # The floor can rise above a direction that was kept, whose width is then the largest.
        used = squared_norms(self.root.ravel()) - (len(self.root) - self.count).astype(self.dtype)
        return outline._replace(most=jnp.clip(used / self.floor, outline.most, 1 / self.ridge))

    def _fragility(self) -> Array:
        return 1 + 16 * unexplored(jnp.sum(self.root**2, axis=(-2, -1)))

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        mean = project(self.theta, xs)
        if self._dense:
            return mean, column_norms(project(self.root, xs)) / self.floor
        inside = project(self.basis, xs)
        whitened = project(self.root, inside.T)
        moved, spanned, known = column_sums(self.shift[:, None] * inside, inside**2, whitened**2)
        outside = outside_lengths(self.basis, self._scales, xs, inside, spanned, known)
        return mean + moved, (outside + known) / self.floor

    def _apply(self, core: Array, x: Array) -> Array:
        """Apply `core` within the basis and the identity outside it."""
        if self._dense:
            return matmul(core, x)
        inside = matmul(self.basis, x)
        outside = subspace.times(x, self._scales) - matmul(inside, self.basis)
        return outside + matmul(matmul(core, inside), self.basis)

    def _solve(self, x: Array) -> Array:
        return self._apply(matmul(self.root.T, self.root), x) / self.floor

    def _noise(self, key: Array) -> Array:
        normal = jax.random.normal(key, (self.dim,), self.dtype)
        if self._scales is not None:
            normal *= lax.rsqrt(self._scales)
        return self._apply(self.root.T, normal) * lax.rsqrt(self.floor)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        return self._widened(1)._absorb(x, reward)._settled()

    def _widened(self, size: int) -> Self:
        """Make room for this many more rows."""
        return self if self._dense else self._resized(self._workspace(size))

    def _resized(self, rows: int) -> Self:
        """Add rows that are not in use, or drop them."""
        return self._replace(
            basis=pad_rows(self.basis[:rows], rows),
            root=pad_identity(self.root[:rows, :rows], rows),
            shift=pad_rows(self.shift[:rows], rows),
        )

    def _absorb(self, x: Array, reward: Array) -> Self:
        """Learn a row for which there is room."""
        basis, count, own = self.basis, self.count, x
        if not self._dense:
            basis, count, own = subspace.add_row(basis, count, x, self._scales)
        z = matmul(self.root, own) * lax.rsqrt(self.floor)
        q = jnp.sqrt(1 + squared_norms(z))
        pulled = matmul(z, self.root)
        root = self.root - (z / (q * (1 + q)))[:, None] * pulled[None, :]
        if self._dense:
            root = regraded(root, self.mass / self.ridge, squared_norms(x) / self.ridge)
        residual = reward - self._mean(x, own)
        return self._advance(basis, count, root, pulled * (residual / (q * q)))

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        small = not self._dense and self._workspace(len(xs)) * self.dim <= subspace.SMALL
        if not small or len(xs) > FEW_ROWS:
            return self._absorb_together(xs, rewards, count)._settled()

        def absorb(row: Array, state: Self) -> Self:
            return state._absorb(row_of(xs, row), row_of(rewards, row))

        return repeat(count, len(xs), absorb, self._widened(len(xs)))._settled()

    def _absorb_together(self, xs: Array, rewards: Array, count: Array) -> Self:
        """Learn a window by factorisations, making room for it."""
        basis, used, own = self.basis, self.count, xs
        if not self._dense:
            rows = self._workspace(xs.shape[0])
            basis, used, own = subspace.add_rows(basis, used, xs, count, rows, self._scales)
        root = pad_identity(self.root, own.shape[1])
        zs = matmul(own, root.T) * lax.rsqrt(self.floor)
        # A QR of [I, 0; Z, residuals] gives G, with GGᵀ = I + ZᵀZ, and G⁻¹Zᵀ residuals.
        size = root.shape[0]
        residuals = rewards - self._mean(xs, own)
        prior = identity(size + 1, self.dtype)[:size]
        system = jnp.vstack([prior, jnp.column_stack([zs, residuals])])
        triangle = triangle_of(system)[:size]
        # Signs are fixed so that coordinates not in use keep the identity.
        triangle = triangle * jnp.sign(diagonal_of(triangle))[:, None]
        root = matmul(invert_lower(triangle[:, :size].T), root)
        return self._advance(basis, used, root, matmul(triangle[:, size], root))

    def _finish_batch(self) -> Self:
        if self._dense:
            return self
        theta = self._bounded(self.theta + matmul(self.shift, self.basis))
        return self._replace(theta=theta, shift=jnp.zeros_like(self.shift))

    def _mean(self, xs: Array, own: Array) -> Array:
        """Return xᵀθ, given the coordinates of x in the grown basis."""
        return matmul(xs, self.theta) + matmul(own[..., : self.shift.shape[0]], self.shift)

    def _advance(self, basis: Array, count: Array, root: Array, step: Array) -> Self:
        """Take the grown factors, and move θ by `step`/√μ in their basis."""
        step = step * lax.rsqrt(self.floor)
        if self._dense:
            return self._replace(root=root, theta=self._bounded(self.theta + step))
        return self._replace(basis=basis, count=count, root=root)._shifted(step)

    def _shifted(self, step: Array) -> Self:
        return self._replace(shift=self._bounded(pad_rows(self.shift, len(step)) + step))

    def _settled(self) -> Self:
        """Compress if the buffer is full, and give up the room that was made."""
        if self._dense:
            return self
        return when(self._is_full(), type(self)._compress, self)._resized(self._capacity)

    def _is_full(self) -> Array:
        return self.count > self._most

    def _compress(self) -> Self:
        """Keep `rank` directions as they are, and spread the others' mass over the floor."""
        rank, rows = self.rank, self.basis.shape[0]
        rotation = subspace.split(self.root, self.count, rank, restart=self.floor == self.ridge)
        turned = matmul(self.root, rotation)
        kept = triangle_of(turned[:, :rank])
        lost = invert_lower(triangle_of(turned[:, rank:]).T)
        # ρ = trace((cut block of TᵀT)⁻¹ − I). It cannot exceed all the mass there is.
        cut = jnp.sum(lost * lost - identity_like(lost))
        cut = jnp.maximum(jnp.fmin(cut, self.mass / self.floor), 0)
        growth = 1 + cut / (self.dim - rank)
        basis, moved = subspace.rotate(self.basis, rotation.T[:rank], self.shift)
        return self._replace(
            basis=pad_rows(basis, rows),
            theta=self._bounded(self.theta + moved),
            shift=jnp.zeros_like(self.shift),
            root=pad_identity(kept * jnp.sqrt(growth), rows),
            floor=self.floor * growth,
            count=jnp.full_like(self.count, rank),
        )

    def _forget(self, factor: Array) -> Self:
        state = self._finish_batch()._faded(factor)
        return state._replace(theta=state._nearer_the_prior(state.theta, factor))

    def _faded(self, factor: Array) -> Self:
        """Scale A − λI."""
        floor = self.ridge + factor * (self.floor - self.ridge)
        return self._replace(root=faded(self.root, factor * self.floor / floor), floor=floor)
