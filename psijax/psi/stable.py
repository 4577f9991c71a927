"""Stable PSI-LinUCB: θ moves by its residual, and μ rises by what compression cuts off.

Both factors of L⁻¹ = (I − UVᵀ)/√μ lie in one subspace, U = V(I − T). So the state holds a single
orthonormal basis V and the small root T, which takes half the memory and half the products.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import subspace
from psijax.control import in_any_lane, when
from psijax.linalg import (
    identity_like,
    invert_lower,
    matmul,
    pad_identity,
    pad_rows,
    regraded,
    squared_norms,
)
from psijax.psi.base import PSI
from psijax.state import unexplored


class StablePSI(PSI):
    """A⁻¹ = (V TᵀT Vᵀ + I − VVᵀ)/μ and θ = `theta` + V `shift`.

    A model with room for all `dim` directions never compresses. Its basis is the identity, which
    is not stored.
    """

    _kind = "psi"
    variant = "stable"

    basis: Array  # Vᵀ
    root: Array  # T
    floor: Array  # μ
    shift: Array  # the change of θ since the last compression, in the basis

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

    def _window_size(self) -> int:
        return max(self.dim, 32) if self._dense else super()._window_size()

    def _room(self, size: int) -> Array | int:
        return size if self._dense else super()._room(size)

    def _breadth(self) -> int:
        return self.root.shape[-1]

    def _conditioning(self) -> Array:
        return 1 + self.mass / self.floor

    def _fragility(self) -> Array:
        return 1 + 16 * unexplored(jnp.sum(self.root**2, axis=(-2, -1)))

    def _moments(self, xs: Array) -> tuple[Array, Array]:
        if self._dense:
            return self._mean(xs, xs), squared_norms(matmul(xs, self.root.T)) / self.floor
        inside = matmul(xs, self.basis.T)
        spread = _spread(self.basis, self.root, xs, inside)
        return self._mean(xs, inside), spread / self.floor

    def _apply(self, core: Array, x: Array) -> Array:
        """Apply `core` within the basis and the identity outside it."""
        if self._dense:
            return matmul(core, x)
        inside = matmul(self.basis, x)
        return (x - matmul(inside, self.basis)) + matmul(matmul(core, inside), self.basis)

    def _solve(self, x: Array) -> Array:
        return self._apply(matmul(self.root.T, self.root), x) / self.floor

    def _noise(self, key: Array) -> Array:
        normal = jax.random.normal(key, (self.dim,), self.dtype)
        return self._apply(self.root.T, normal) * lax.rsqrt(self.floor)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        basis, count, own = self.basis, self.count, x
        if not self._dense:
            basis, count, own = subspace.add_row(pad_rows(basis, self._workspace(1)), count, x)
        root = pad_identity(self.root, own.shape[0])
        z = matmul(root, own) * lax.rsqrt(self.floor)
        q = jnp.sqrt(1 + squared_norms(z))
        pulled = matmul(z, root)
        root = root - (z / (q * (1 + q)))[:, None] * pulled[None, :]
        if self._dense:
            root = regraded(root, self.mass / self.ridge, squared_norms(x) / self.ridge)
        residual = reward - self._mean(x, own)
        return self._advance(basis, count, root, pulled * (residual / (q * q)))

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        basis, used, own = self.basis, self.count, xs
        if not self._dense:
            rows = self._workspace(xs.shape[0])
            basis, used, own = subspace.add_rows(basis, used, xs, count, rows)
        root = pad_identity(self.root, own.shape[1])
        zs = matmul(own, root.T) * lax.rsqrt(self.floor)
        # A QR of [I, 0; Z, residuals] gives G, with GGᵀ = I + ZᵀZ, and G⁻¹Zᵀ residuals.
        size = root.shape[0]
        residuals = rewards - self._mean(xs, own)
        system = jnp.block([[jnp.eye(size, size + 1, dtype=self.dtype)], [zs, residuals[:, None]]])
        triangle = jnp.linalg.qr(system, mode="r")[:size]
        # Signs are fixed so that coordinates not in use keep the identity.
        triangle = triangle * jnp.sign(jnp.diagonal(triangle))[:, None]
        root = matmul(invert_lower(triangle[:, :size].T), root)
        return self._advance(basis, used, root, matmul(triangle[:, size], root))

    def _mean(self, xs: Array, own: Array) -> Array:
        """Return xᵀθ, given the coordinates of x in the grown basis."""
        return matmul(xs, self.theta) + matmul(own[..., : self.shift.shape[0]], self.shift)

    def _advance(self, basis: Array, count: Array, root: Array, step: Array) -> Self:
        """Take the grown factors, move θ by `step`/√μ in their basis, and compress if full."""
        step = step * lax.rsqrt(self.floor)
        if self._dense:
            return self._replace(root=root, theta=self._bounded(self.theta + step))
        rows = self._capacity
        shift = self._bounded(jnp.pad(self.shift, (0, step.shape[0] - rows)) + step)
        state = self._replace(basis=basis, count=count, root=root, shift=shift)
        state = when(count > self._most, lambda state: state._compress(), state)
        return state._replace(
            basis=state.basis[:rows], root=state.root[:rows, :rows], shift=state.shift[:rows]
        )

    def _compress(self) -> Self:
        """Keep `rank` directions as they are, and spread the others' mass over the floor."""
        rank, rows = self.rank, self.basis.shape[0]
        rotation = subspace.split(self.root, self.count, rank, restart=self.floor == self.ridge)
        turned = matmul(self.root, rotation)
        kept = jnp.linalg.qr(turned[:, :rank], mode="r")
        lost = invert_lower(jnp.linalg.qr(turned[:, rank:], mode="r").T)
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


def _spread(basis: Array, root: Array, xs: Array, inside: Array) -> Array:
    """Return μ xᵀA⁻¹x for each row, given its coordinates `inside` the basis.

    Taking the part outside the basis as ‖x‖² − ‖Vᵀx‖² is off by about eps · ‖x‖². That matters
    only for a context that the model knows very well, which gets the explicit residue instead.
    """
    total = squared_norms(xs)
    known = squared_norms(matmul(inside, root.T))
    spread = (total - squared_norms(inside)) + known
    coarse = spread < total * float(jnp.finfo(xs.dtype).eps) ** 0.4
    return lax.cond(
        in_any_lane(jnp.any(coarse)),
        lambda: jnp.where(coarse, squared_norms(xs - matmul(inside, basis)) + known, spread),
        lambda: spread,
    )
