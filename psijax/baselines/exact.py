"""Exact LinUCB, in O(dim²) memory: by factorisation, and by updates of the inverse."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from psijax import linalg
from psijax._inputs.screening import TrainingRows
from psijax._xla.sparse_rows import Contexts, SparseRows
from psijax.linalg import identity_like, invert_lower, matmul, products, project, safe_cholesky
from psijax.state import (
    Factored,
    ScoreBounds,
    State,
    clip_theta,
    common_fields,
    decay_theta,
    error_factor,
)

# The whitened mass that one factorisation takes in. Its rounding error is about this many eps.
_MASS_A_FACTORISATION = 4096

_Sums = tuple[Any, Array, Array, Array]  # the state, the next row, ZᵀZ and Zᵀ residuals


class InverseModel(State):
    """Keeps A⁻¹ and θ, for Sherman–Morrison and for CBRAP."""

    inverse: Array
    theta: Array

    @staticmethod
    def _prior(size: int, ridge: Array) -> dict[str, Any]:
        inverse = jnp.eye(size, dtype=ridge.dtype) / ridge
        return {"inverse": inverse, "theta": jnp.zeros(size, ridge.dtype)}

    def _projected_dim(self) -> int:
        return self.theta.shape[-1]

    def _conditioning(self) -> tuple[Array, Array]:
        # A row's change to A⁻¹ falls as 1/n², and soon rounds to nothing beside entries of 1/λ.
        diagonal = jnp.diagonal(self.inverse, axis1=-2, axis2=-1)
        trace = jnp.sum(jnp.where(diagonal > 0, diagonal, jnp.inf), axis=-1)
        return 1 + self.mass / self.ridge, error_factor(self.ridge * trace, worst=1024)

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        if isinstance(xs, SparseRows):
            block = self.inverse.at[xs.indices[:, :, None], xs.indices[:, None, :]].get(mode="clip")
            pairs = xs.values[:, :, None] * xs.values[:, None, :]
            return xs.dot(self.theta), jnp.sum(block * pairs, axis=(1, 2))
        return products(xs, self.theta), jnp.sum(products(xs, self.inverse) * xs, axis=-1)

    def _solve(self, x: Array) -> Array:
        return matmul(x, self.inverse)

    def _noise(self, key: Array) -> Array:
        normal = jax.random.normal(key, self.theta.shape, self.dtype)
        return matmul(safe_cholesky(self.inverse), normal)

    def _clip_gains(self, gains: Array) -> Array:
        """Scale columns so that subtracting gainsᵀgains leaves the diagonal non-negative.

        Exact arithmetic never needs this. It keeps A⁻¹ bounded once precision has run out.
        """
        wanted = linalg.squared_norms(gains.T)
        available = jnp.maximum(jnp.diagonal(self.inverse), 0)
        return gains * jnp.where(wanted > available, jnp.sqrt(available / wanted), 1)[None, :]

    def _learn_row(self, x: Array, reward: Array) -> Self:
        solved = matmul(self.inverse, x)
        scale = lax.rsqrt(1 + jnp.maximum(matmul(x, solved), 0))
        gain = self._clip_gains(solved[None] * scale)[0]
        theta = clip_theta(self, self.theta + gain * (scale * (reward - matmul(x, self.theta))))
        return self._replace(inverse=self.inverse - gain[:, None] * gain[None, :], theta=theta)

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        solved = matmul(xs, self.inverse)
        gram = matmul(solved, xs.T)
        eye = identity_like(gram)
        root = invert_lower(safe_cholesky(jnp.maximum(gram, jnp.where(eye > 0, 0, gram)) + eye))
        gains = self._clip_gains(matmul(root, solved))
        step = matmul(matmul(root, rewards - matmul(xs, self.theta)), gains)
        inverse = self.inverse - matmul(gains.T, gains)
        return self._replace(inverse=inverse, theta=clip_theta(self, self.theta + step))


class ShermanMorrison(InverseModel):
    """Exact LinUCB by updates of A⁻¹."""

    _kind = "sherman-morrison"

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        return cls(**common, **cls._prior(common["dim"], common["ridge"]))

    def _score_bounds(self) -> ScoreBounds:
        return ScoreBounds.of(self.theta, self.ridge, self.mass)

    def _forget(self, factor: Array) -> Self:
        # With P = λA⁻¹, the new P is (P − (1 − γ)PN⁻¹P)/γ for N = γI + (1 − γ)P.
        old = self.ridge * self.inverse
        mixed = factor * identity_like(old) + (1 - factor) * old
        gains = matmul(invert_lower(safe_cholesky(mixed)), old)
        new = (old - (1 - factor) * matmul(gains.T, gains)) / factor
        # Each call would amplify any asymmetry, and any negative part once precision has run out.
        state = self._replace(inverse=jnp.clip((new + new.T) / 2, -1, 1) / self.ridge)
        return decay_theta(state, self.theta, factor)


class LinUCB(State):
    """Keeps A and b, and scores by an inverse root that each batch multiplies by a factorisation.

    A itself is not what gets factorised. Rounding in a long sum soon outweighs λ, which is all
    that A has along collinear columns, such as one-hot ones beside an intercept.
    """

    _kind = "linucb"

    design: Array  # A
    moment: Array  # b
    root: Array  # L⁻¹
    theta: Array

    @classmethod
    def _blank(cls, ridge: ArrayLike, dtype: DTypeLike, **settings: Any) -> Self:
        common = common_fields(settings["dim"], ridge, dtype)
        eye = jnp.eye(common["dim"], dtype=dtype)
        return cls(
            **common,
            design=eye * common["ridge"],
            moment=jnp.zeros(common["dim"], dtype),
            root=eye * lax.rsqrt(common["ridge"]),
            theta=jnp.zeros(common["dim"], dtype),
        )

    def _score_bounds(self) -> ScoreBounds:
        return ScoreBounds.of(self.theta, self.ridge, self.mass)

    def _projected_dim(self) -> int:
        return self.dim

    def _conditioning(self) -> tuple[Array, Array]:
        trace = self.ridge * jnp.sum(self.root**2, axis=(-2, -1))
        return 1 + self.mass / self.ridge, error_factor(trace)

    def _moments(self, xs: Contexts) -> tuple[Array, Array]:
        return project(self.theta, xs), linalg.column_norms(project(self.root, xs))

    def _solve(self, x: Array) -> Array:
        return matmul(matmul(self.root, x), self.root)

    def _noise(self, key: Array) -> Array:
        return matmul(jax.random.normal(key, (self.dim,), self.dtype), self.root)

    def _factored(self) -> Factored:
        return Factored(self.theta, 0 * self.ridge, self.root)

    def _learn_row(self, x: Array, reward: Array) -> Self:
        # One row moves the root by a rank-1 factor, in O(dim²) where factorising is O(dim³).
        z = matmul(self.root, x)
        root, step = linalg.rank1_root_update(self.root, z, reward - matmul(x, self.theta))
        added = linalg.squared_norms(x) / self.ridge
        root = linalg.retriangularise(root, self.mass / self.ridge, added)
        design, moment = self.design + x[:, None] * x[None, :], self.moment + reward * x
        theta = clip_theta(self, self.theta + step)
        return self._replace(design=design, moment=moment, root=root, theta=theta)

    def _forget(self, factor: Array) -> Self:
        scale, prior = jnp.sqrt(self.ridge), self.ridge * identity_like(self.design)
        state = self._replace(
            design=prior + factor * (self.design - prior),
            moment=factor * self.moment,
            root=linalg.decay_root(scale * self.root, factor) / scale,
        )
        return decay_theta(state, self.theta, factor)

    def _window_size(self) -> int:
        return 128

    def _learn_window(self, xs: Array, rewards: Array, count: Array) -> Self:
        design = self.design + matmul(xs.T, xs)
        return self._replace(design=design, moment=self.moment + matmul(rewards, xs))

    def _learn_batch(self, rows: TrainingRows) -> Self:
        size = min(self._window_size(), rows.limit)
        zeros = jnp.zeros_like(self.root), jnp.zeros_like(self.theta)

        def room(carry: _Sums) -> Array:
            _, start, gram, _ = carry
            return (start < rows.stop) & (jnp.trace(gram) < _MASS_A_FACTORISATION + 8 * self.dim)

        def add(carry: _Sums) -> _Sums:
            state, start, gram, pull = carry
            rest = rows._replace(start=start)
            count = jnp.minimum(rest.remaining, size)
            xs, rewards = rest.window(size, count)
            zs, residuals = matmul(xs, state.root.T), rewards - matmul(xs, state.theta)
            sums = gram + matmul(zs.T, zs), pull + matmul(residuals, zs)
            return state._learn_window(xs, rewards, count), start + count, *sums

        def factorise(carry: tuple[Self, Array]) -> tuple[Self, Array]:
            # With whitened rows Z and CCᵀ = I + ZᵀZ, the new root is C⁻¹ times the old one.
            state, start, gram, pull = lax.while_loop(room, add, (*carry, *zeros))
            inverse = invert_lower(safe_cholesky(gram + identity_like(gram)))
            root = matmul(inverse, state.root)
            theta = clip_theta(state, state.theta + matmul(matmul(inverse, pull), root))
            return state._replace(root=root, theta=theta), start

        return lax.while_loop(lambda carry: carry[1] < rows.stop, factorise, (self, rows.start))[0]


def sherman_morrison(dim: int, ridge: ArrayLike = 1.0, dtype: DTypeLike = jnp.float32) -> State:
    """Create exact LinUCB that keeps A⁻¹: Sherman–Morrison for a row, Woodbury for a batch.

    A⁻¹ −= uuᵀ/(1 + xᵀu), with u = A⁻¹x. On collinear columns in float32, `linucb` stays right for
    far longer.

    Args:
        dim: Length of a context.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Raises:
        ValueError: If a size is not a positive integer, `ridge` is not positive, or `dtype` is not
            available.

    Examples:
        >>> import psijax as pj
        >>> pj.baselines.sherman_morrison(dim=3)
        ShermanMorrison(dim=3, dtype=float32)

    References:
        Li, Chu, Langford and Schapire, "A Contextual-Bandit Approach to Personalized News Article
        Recommendation", 2010.
    """
    return ShermanMorrison._blank(ridge, dtype, dim=dim)


def linucb(dim: int, ridge: ArrayLike = 1.0, dtype: DTypeLike = jnp.float32) -> State:
    """Create exact LinUCB that keeps A, b and a root of A⁻¹, and factorises after a batch.

    A = λI + Σxxᵀ and b = Σ reward · x, in O(dim²) memory.

    Args:
        dim: Length of a context.
        ridge: λ in A = λI + Σxxᵀ. May be traced.
        dtype: float32, or float64 in JAX's 64-bit mode.

    Returns:
        An untrained state.

    Raises:
        ValueError: If a size is not a positive integer, `ridge` is not positive, or `dtype` is not
            available.

    Examples:
        >>> import psijax as pj
        >>> pj.baselines.linucb(dim=3)
        LinUCB(dim=3, dtype=float32)

    References:
        Li, Chu, Langford and Schapire, "A Contextual-Bandit Approach to Personalized News Article
        Recommendation", 2010.
    """
    return LinUCB._blank(ridge, dtype, dim=dim)
