"""PSI-LinUCB as printed: θ = L⁻ᵀL⁻¹b, with L⁻¹ = (I − UVᵀ)/√λ.

`_learn_row` is the paper's "PSI-LinUCB Rank-1 Update", and `_learn_window` its "Update_arm".
docs/method/psi-linucb.md lists our five corrections to them.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax._xla.control_flow import when
from psijax._xla.forward_only import forward_only
from psijax._xla.indexing import write_rows
from psijax.linalg import identity, matmul, pad_rows, products, squared_norms
from psijax.psi import integrator
from psijax.psi.base import BufferedPSI
from psijax.state import Factored

_Pair = tuple[Array, Array]
_Factors = tuple[Array, Array, Array, Array]  # the fields u, v, count and full_rank


class PaperPSI(BufferedPSI):
    """The first `rank` rows of `u` and `v` are the kept factors; the rest buffer increments.

    Until the first compression all rows hold increments. Rows from `count` on are zero.
    """

    _kind = "psi-paper"
    variant = "paper"

    u: Array
    v: Array
    moment: Array  # b
    full_rank: Array  # whether the kept factors have reached full numerical rank

    @classmethod
    def _factors(cls, dim: int, rank: int, buffer: int, ridge: Array) -> dict[str, Any]:
        return {
            "u": jnp.zeros((rank + buffer, dim), ridge.dtype),
            "v": jnp.zeros((rank + buffer, dim), ridge.dtype),
            "moment": jnp.zeros(dim, ridge.dtype),
            "full_rank": jnp.zeros((), bool),
        }

    def _conditioning(self) -> tuple[Array, float]:
        # A⁻¹ is a difference from the identity, and θ multiplies its error by all of b.
        return 1 + self.mass / self.ridge, 256.0

    def _forward(self, xs: Array) -> Array:
        """Apply I − UVᵀ to each row."""
        return xs - matmul(matmul(xs, self.v.T), self.u)

    def _backward(self, zs: Array) -> Array:
        """Apply I − VUᵀ to each row."""
        return zs - matmul(matmul(zs, self.u.T), self.v)

    def _moments(self, xs: Array) -> tuple[Array, Array]:
        whitened = xs - matmul(products(xs, self.v), self.u)
        return products(xs, self.theta), squared_norms(whitened) / self.ridge

    def _solve(self, x: Array) -> Array:
        return self._backward(self._forward(x)) / self.ridge

    def _noise(self, key: Array) -> Array:
        normal = jax.random.normal(key, (self.dim,), self.dtype)
        return self._backward(normal) * lax.rsqrt(self.ridge)

    def _factored(self) -> Factored:
        # λA⁻¹ = I − UVᵀ − VUᵀ + V(UᵀU)Vᵀ
        eye = identity(len(self.u), self.dtype)
        core = jnp.block([[0 * eye, -eye], [-eye, matmul(self.u, self.u.T)]]) / self.ridge
        return Factored(self.theta, 1 / self.ridge, jnp.concatenate([self.u, self.v]), core)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        z = self._forward(x[None]) * lax.rsqrt(self.ridge)  # the paper's x̄ = L⁻¹x
        size = jnp.sum(z * z)
        q = jnp.sqrt(1 + size)  # β = 1/(q(1 + q))
        state = self._replace(moment=self.moment + reward * x)  # b ← b + reward · x
        count = (size > 0).astype(jnp.int32)
        return state._append_increment(z, z / (q * (1 + q)), count)._finish_batch()

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        left, right = integrator.batch_increment(self._forward(xs) * lax.rsqrt(self.ridge))
        state = self._replace(moment=self.moment + matmul(rewards, xs))
        return state._append_increment(left, right, count)

    def _finish_batch(self) -> Self:
        return self._replace(theta=self._solve(self.moment))

    def _append_increment(self, left: Array, right: Array, count: Array) -> Self:
        """Multiply L⁻¹ by I − leftᵀright, which takes `count` more rows.

        That is U ← [U, left] and V ← [V, (I − VUᵀ)right], and a compression if they are full.
        """
        rows = self._workspace(left.shape[0])
        # New rows of `u` do nothing while theirs in `v` are zero. Reading `u` only after writing
        # it lets XLA write in place, where it would otherwise copy.
        u = write_rows(pad_rows(self.u, rows), left, self.count)
        state = self._replace(u=u, v=pad_rows(self.v, rows))
        v = write_rows(state.v, state._backward(right), self.count)
        # Without b, so that scores stay differentiable in the rewards.
        factors = u, v, self.count + count, self.full_rank
        compress = forward_only(lambda own: when(own[2] > self._max_count, self._compress, own))
        u, v, count, full_rank = compress(factors)
        rows = self._capacity
        return state._replace(u=u[:rows], v=v[:rows], count=count, full_rank=full_rank)

    def _compress(self, factors: _Factors) -> _Factors:
        """Fold all increments into the kept factors.

        The PSI step is blind to increments orthogonal to V, so a truncated SVD stands in until
        the kept factors have full numerical rank.
        """
        (u, v, count, full_rank), rank = factors, self.rank

        def advance(kept: _Pair, u: Array, v: Array) -> _Pair:
            return integrator.advance(*kept, u[rank:], v[rank:])

        kept = when(full_rank, advance, (u[:rank], v[:rank]), u, v)
        new_u, new_v, full_rank = when(
            ~full_rank, lambda _, u, v: integrator.truncate(u, v, rank), (*kept, full_rank), u, v
        )
        rows = len(u)
        return pad_rows(new_u, rows), pad_rows(new_v, rows), jnp.full_like(count, rank), full_rank
