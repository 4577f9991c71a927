"""The sum of several models, for each algorithm that has one. They come along a first axis.

Each Aᵢ is taken apart into its `terms`, and one model is built from all of them.
"""

from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax.baselines.diag_linucb import Diagonal
from psijax.baselines.exact import LinUCB, ShermanMorrison
from psijax.linalg import matmul
from psijax.merging import terms
from psijax.psi.adaptive import AdaptivePSI
from psijax.psi.calibrated import CalibratedPSI
from psijax.psi.dense import DensePSI
from psijax.psi.rank_zero import RankZeroPSI
from psijax.psi.scaled import ScaledPSI
from psijax.psi.stable import StablePSI
from psijax.state import S, State, blank_like, clip_theta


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


@summed.register(DensePSI)
@summed.register(ShermanMorrison)
def _exact(parts: Any) -> Any:
    state, shares = _blank_with_counts(parts), parts.ridge / parts.ridge[0]

    def add(
        carry: tuple[Array, Array], part: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (root, theta), (own_root, own_theta, share) = carry, part
        rows, is_added = terms.rows_of_root(own_root)
        rows = jnp.where(is_added[:, None], rows * jnp.sqrt(share), 0)
        root, step = linalg.batch_root_update(
            root, matmul(rows, root.T), matmul(rows, own_theta - theta)
        )
        return (root, theta + step), None

    roots = jax.vmap(terms.unit_root)(parts)
    first = linalg.identity_like(roots[0]), matmul(shares, parts.theta)
    root, theta = lax.scan(add, first, (roots, parts.theta, shares))[0]
    return terms.with_unit_root(state._replace(theta=clip_theta(state, theta)), root)


@summed.register
def _linucb(parts: LinUCB) -> LinUCB:
    state = _exact(parts)
    added = parts.design - parts.ridge[:, None, None] * linalg.identity_like(state.root)[None]
    return state._replace(
        design=state.design + jnp.sum(added, axis=0), moment=jnp.sum(parts.moment, axis=0)
    )


@summed.register
def _stable(parts: StablePSI) -> StablePSI:
    state, thetas = _low_rank(_blank_with_counts(parts), parts, _thetas(parts))
    return terms.compressed(state._replace(theta=clip_theta(state, thetas[0])))


@summed.register
def _adaptive(parts: AdaptivePSI) -> AdaptivePSI:
    state, thetas = _low_rank(_blank_with_counts(parts), parts, _thetas(parts))
    boost = 1 + matmul(_shares(parts), parts.boost - 1)
    return terms.compressed(state._replace(theta=clip_theta(state, thetas[0]), boost=boost))


@summed.register
def _calibrated(parts: CalibratedPSI) -> CalibratedPSI:
    # Forgetting moves the members' true θ, which is not kept. The mean error then stands in, and
    # is the same wherever the prior still counts.
    usual = jnp.mean(jax.vmap(CalibratedPSI._members)(parts), axis=0)
    prior = blank_like(parts, parts.ridge[0]).errors
    return calibrated_sum(parts, jnp.where(jnp.any(parts.drifts != 0), usual, prior))


def calibrated_sum(parts: CalibratedPSI, origin: Array) -> CalibratedPSI:
    """Do `summed`, given the error that each member would have with a θ of 0."""
    own = jnp.concatenate(
        [_thetas(parts), jax.vmap(CalibratedPSI._members)(parts) - origin[None]], axis=1
    )
    state, thetas = _low_rank(_blank_with_counts(parts), parts, own)
    shares = _shares(parts)[:, None, None]
    state = state._replace(
        theta=clip_theta(state, thetas[0]),
        errors=origin + thetas[1:],
        debts=jnp.sum(shares * jax.vmap(CalibratedPSI._debts)(parts), axis=0),
        payoff=jnp.sum(shares[:, 0] * parts.payoff, axis=0),
        doubt=jnp.sum(parts.doubt),
        rows=jnp.sum(parts.rows, dtype=jnp.int32),
        drifts=jnp.max(parts.drifts),
    )
    # For each part, the move to the sum's θ is a step like any other.
    state = terms.compressed(state)
    return state._replace(debts=state.debts + thetas - jnp.sum(shares * own, axis=0))


def _thetas(parts: StablePSI) -> Array:
    return jax.vmap(StablePSI._finish_batch)(parts).theta[:, None]


def _shares(parts: State) -> Array:
    return parts.mass / jnp.maximum(jnp.sum(parts.mass), jnp.finfo(parts.dtype).tiny)


def _low_rank(state: Any, parts: StablePSI, thetas: Array) -> tuple[Any, Array]:
    """Give a blank model the sum's A, uncompressed. Also sum the vectors (parts, k, dim) as θ."""
    diagonals = parts.floor[:, None] / (1 if parts._scales is None else parts._scales)
    design, starts = jax.vmap(_add_diagonals, (None, None, 1), (None, 0))(
        parts.ridge, diagonals, thetas
    )
    if isinstance(parts, ScaledPSI):
        load = jnp.sum(parts.load * parts.ridge) / state.ridge
        state = state._replace(scales=state.ridge / design, load=load)
    else:
        state = state._replace(floor=design[0])
    own = jax.vmap(terms.low_rank_part)(parts)
    residuals = matmul(own.rows, (thetas - starts[None]).mT)
    state, moves = terms.add_rows(
        state, *jax.tree.map(lambda each: lax.collapse(each, 0, 2), (own, residuals))
    )
    return state, starts + moves
