"""The sum of several models, for each algorithm that has one. They come along a first axis.

Each Aᵢ is a diagonal Dᵢ plus a few rows uuᵀ. The diagonals are added first. Then each row is learnt
with the reward uᵀθᵢ, which gives θ = A⁻¹ Σ Aᵢθᵢ without the cancellation of that formula.
"""

from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._xla.control_flow import when
from psijax.baselines.diag_linucb import Diagonal
from psijax.baselines.exact import LinUCB, ShermanMorrison
from psijax.linalg import matmul
from psijax.psi import basis as bases
from psijax.psi.adaptive import AdaptivePSI
from psijax.psi.dense import DenseAdaptivePSI, DensePSI
from psijax.psi.rank_zero import RankZeroPSI
from psijax.psi.stable import StablePSI
from psijax.state import S, blank_like, clip_theta


@singledispatch
def summed(parts: Any) -> Any:
    """Return one model for a stack of parts. If their ridges differ, it has the first."""
    raise NotImplementedError


def _blank_with_counts(parts: S) -> S:
    blank = blank_like(parts, parts.ridge[0])
    counts = {name: getattr(parts, name) for name in ("skipped", "mass", "reward_mass")}
    return blank._replace(**{name: jnp.sum(own, dtype=own.dtype) for name, own in counts.items()})


def _add_diagonals(ridges: Array, diagonals: Array, thetas: Array) -> tuple[Array, Array]:
    """Return D = λ + Σ (Dᵢ − λ), and the θ that it would have alone."""
    total = ridges[0] + jnp.sum(diagonals - ridges[:, None], axis=0)
    return total, jnp.sum(diagonals * thetas, axis=0) / total


@summed.register
def _diagonal(parts: Diagonal) -> Diagonal:
    design, _ = _add_diagonals(parts.ridge, parts.design, parts.theta)
    return _blank_with_counts(parts)._replace(design=design, moment=jnp.sum(parts.moment, axis=0))


@summed.register
def _rank_zero(parts: RankZeroPSI) -> RankZeroPSI:
    design, theta = _add_diagonals(parts.ridge, parts.design, parts.theta)
    return _blank_with_counts(parts)._replace(design=design, theta=theta)


def _as_rows(root: Array) -> tuple[Array, Array]:
    """Return rows u, and which have a plus sign, such that (TᵀT)⁻¹ = I + Σ ±uuᵀ."""
    values, directions = linalg.right_singular(root)
    strengths = 1 / jnp.maximum(values, jnp.finfo(root.dtype).eps ** 1.5) ** 2 - 1
    return jnp.sqrt(jnp.abs(strengths))[:, None] * directions, strengths > 0


def _exact(parts: Any, roots: Array) -> tuple[Any, Array]:
    """Given roots of each λA⁻¹, return a blank model with the sum's θ, and the sum's root."""
    state, shares = _blank_with_counts(parts), parts.ridge / parts.ridge[0]

    def add(
        carry: tuple[Array, Array], part: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (root, theta), (own_root, own_theta, share) = carry, part
        rows, is_added = _as_rows(own_root)
        rows = jnp.where(is_added[:, None], rows * jnp.sqrt(share), 0)
        root, step = linalg.batch_root_update(
            root, matmul(rows, root.T), matmul(rows, own_theta - theta)
        )
        return (root, theta + step), None

    first = linalg.identity_like(roots[0]), matmul(shares, parts.theta)
    root, theta = lax.scan(add, first, (roots, parts.theta, shares))[0]
    return state._replace(theta=clip_theta(state, theta)), root


@summed.register
def _dense(parts: DensePSI) -> DensePSI:
    state, root = _exact(parts, parts.root)
    load = {"load": state.mass / state.ridge} if isinstance(state, DenseAdaptivePSI) else {}
    return state._replace(root=root, **load)


@summed.register
def _linucb(parts: LinUCB) -> LinUCB:
    state, root = _exact(parts, parts.root * jnp.sqrt(parts.ridge)[:, None, None])
    added = parts.design - parts.ridge[:, None, None] * linalg.identity_like(root)[None]
    return state._replace(
        root=root * lax.rsqrt(state.ridge),
        design=state.design + jnp.sum(added, axis=0),
        moment=jnp.sum(parts.moment, axis=0),
    )


@summed.register
def _sherman_morrison(parts: ShermanMorrison) -> ShermanMorrison:
    lowers = jax.vmap(linalg.safe_cholesky)(parts.inverse * parts.ridge[:, None, None])
    state, root = _exact(parts, lowers.mT)
    return state._replace(inverse=matmul(root.T, root) / state.ridge)


@summed.register
def _stable(parts: StablePSI) -> StablePSI:
    state, thetas = _blank_with_counts(parts), jax.vmap(StablePSI._finish_batch)(parts).theta
    floor, theta = _add_diagonals(parts.ridge, parts.floor[:, None], thetas)
    state = _add_low_rank(state._replace(floor=floor[0], theta=theta), parts, thetas)
    # The integrator's step needs directions to start from, which only a first compression picks.
    state = when(state._is_full(), lambda full: full._compress(afresh=True), state)
    return state._resize(state._capacity)


@summed.register
def _adaptive(parts: AdaptivePSI) -> AdaptivePSI:
    state, thetas = _blank_with_counts(parts), jax.vmap(StablePSI._finish_batch)(parts).theta
    design, theta = _add_diagonals(parts.ridge, parts.ridge[:, None] / parts.scales, thetas)
    shares = parts.mass / jnp.maximum(state.mass, jnp.finfo(state.dtype).tiny)
    state = state._replace(
        scales=state.ridge / design,
        theta=theta,
        load=jnp.sum(parts.load * parts.ridge) / state.ridge,
        boost=1 + matmul(shares, parts.boost - 1),
    )
    return _add_low_rank(state, parts, thetas)._compress_if_full()


def _add_low_rank(state: Any, parts: StablePSI, thetas: Array) -> Any:
    """Add the parts' rows to a model that has only their diagonals, making room for them all."""

    def own_rows(part: StablePSI, theta: Array) -> tuple[Array, Array, Array]:
        rows, is_added = _as_rows(part.root)
        rows = matmul(rows, bases.unscale(part.basis, part._scales)) * jnp.sqrt(part.floor)
        return rows, is_added, matmul(rows, theta - state.theta)

    rows, is_added, residuals = (
        lax.collapse(each, 0, 2) for each in jax.vmap(own_rows)(parts, thetas)
    )
    size = len(rows)
    basis, count, cs = bases.extend_by_rows(
        state.basis, state.count, rows, jnp.int32(size), size + 1, state._scales
    )
    zs = cs * lax.rsqrt(state.floor)
    added, taken = (jnp.where(own[:, None], zs, 0) for own in (is_added, ~is_added))
    root, step = linalg.batch_root_update(linalg.identity(size + 1, state.dtype), added, residuals)
    # The stable variant's μ can have risen above a direction that it kept, whose row is taken away.
    whitened = matmul(taken, root.T)
    lower = linalg.safe_cholesky(linalg.identity_like(root) - matmul(whitened.T, whitened))
    root = matmul(linalg.invert_lower(lower), root)
    step -= matmul(matmul(root, matmul(residuals - matmul(taken, step), taken)), root)
    theta = clip_theta(state, state.theta + matmul(step * lax.rsqrt(state.floor), basis))
    return state._resize(size + 1)._replace(basis=basis, count=count, root=root, theta=theta)
