"""The model of rows that are scaled and lengthened, built from the terms of A, as a merge is."""

from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax.baselines.diag_linucb import Diagonal
from psijax.baselines.exact import LinUCB
from psijax.baselines.per_coordinate import PerCoordinate
from psijax.linalg import column_norms, matmul
from psijax.merging import terms
from psijax.merging.terms import SignedRows
from psijax.posterior.moments import mean
from psijax.psi.adaptive import AdaptivePSI
from psijax.psi.calibrated import CalibratedPSI
from psijax.psi.rank_zero import RankZeroPSI
from psijax.psi.scaled import ScaledPSI
from psijax.psi.stable import StablePSI
from psijax.state import KINDS, State, clip_theta, static_settings


class _Terms(NamedTuple):
    """A = λI + diag(`added`) + Σ ±uuᵀ."""

    added: Array
    low_rank: SignedRows


@singledispatch
def _terms(state: Any) -> _Terms:
    rows, is_added = terms.rows_of_root(terms.unit_root(state))
    rows = jnp.where(is_added[:, None], rows * jnp.sqrt(state.ridge), 0)
    return _Terms(jnp.zeros_like(state.theta), SignedRows(rows, jnp.ones_like(is_added)))


@_terms.register
def _diagonal_terms(state: PerCoordinate) -> _Terms:
    none = SignedRows(jnp.zeros((0, state.dim), state.dtype), jnp.zeros(0, bool))
    return _Terms(state.design - state.ridge, none)


@_terms.register
def _low_rank_terms(state: StablePSI) -> _Terms:
    scales = jnp.ones_like(state.theta) if state._scales is None else state._scales
    # The first rows are those that the next compression starts from.
    strongest_first = jax.tree.map(lambda part: part[::-1], terms.low_rank_part(state))
    return _Terms(state.floor / scales - state.ridge, strongest_first)


class _Change(NamedTuple):
    """From the `old` model to one whose rows are times `factors`, and end in so many `zeros`."""

    old: Any
    factors: Array
    zeros: int
    before: _Terms

    def widened(self, array: Array) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, self.zeros)])

    @property
    def after(self) -> _Terms:
        (rows, is_added), c = self.before.low_rank, self.factors[None]
        # A row that is taken away is a part of the stable variant's one μ, and scales as that does.
        rows *= jnp.where(is_added[:, None], c, linalg.safe_sqrt(jnp.mean(c**2)))
        added = self.widened(self.factors**2 * self.before.added)
        return _Terms(added, SignedRows(self.widened(rows), is_added))

    def carried(self, thetas: Array, pulls: Array | float = 0.0) -> tuple[Array, Array]:
        """Begin to solve A′θ′ = cAθ + pull for each row of `thetas`.

        Return the solutions with the diagonals alone, and their residuals on the new rows u.
        """
        ridge, before, after = self.old.ridge, self.before, self.after
        pulls += self.widened((self.factors * (ridge + before.added))[None] * thetas)
        starts = pulls / (ridge + after.added)[None]
        rewards = matmul(before.low_rank.rows, thetas.T)
        return starts, rewards - matmul(after.low_rank.rows, starts.T)


def rebuilt(state: State, factors: Array, count: int) -> Any:
    """Return the model of the rows that are multiplied by `factors`, and get `count` zeros."""
    change = _Change(state, factors, count, _terms(state))
    settings = static_settings(state) | {"dim": state.dim + count}
    blank = KINDS[state._kind]._blank(state.ridge, state.dtype, **settings)
    added, (rows, is_added) = change.after
    lengths = linalg.squared_norms(rows)
    mass = jnp.maximum(jnp.sum(added) + jnp.sum(jnp.where(is_added, lengths, -lengths)), 0)
    blank = blank._replace(skipped=state.skipped, mass=mass, reward_mass=state.reward_mass)
    return _filled(blank, change)


@singledispatch
def _filled(blank: Any, change: _Change) -> Any:
    """Give a blank model its A and its θ. This is for those that keep all of A."""
    starts, residuals = change.carried(mean(change.old)[None])
    scale, eye = lax.rsqrt(blank.ridge), linalg.identity(blank.dim, blank.dtype)
    rows = change.after.low_rank.rows
    root, step = linalg.batch_root_update(eye, rows * scale, residuals[:, 0] * scale)
    return terms.with_unit_root(blank._replace(theta=clip_theta(blank, starts[0] + step)), root)


@_filled.register
def _linucb(blank: LinUCB, change: _Change) -> LinUCB:
    old, c = change.old, change.factors
    added = c[:, None] * (old.design - old.ridge * linalg.identity_like(old.design)) * c[None]
    return _filled.dispatch(object)(blank, change)._replace(
        design=blank.design + jnp.pad(added, (0, change.zeros)),
        moment=change.widened(c * old.moment),
    )


@_filled.register
def _diagonal(blank: Diagonal, change: _Change) -> Diagonal:
    moment = change.widened(change.factors * change.old.moment)
    return blank._replace(design=blank.design + change.after.added, moment=moment)


@_filled.register
def _rank_zero(blank: RankZeroPSI, change: _Change) -> RankZeroPSI:
    theta = change.carried(change.old.theta[None])[0][0]
    return blank._replace(design=blank.design + change.after.added, theta=theta)


@_filled.register
def _stable(blank: StablePSI, change: _Change) -> StablePSI:
    state = blank._replace(floor=blank.ridge + jnp.sum(change.after.added) / change.old.dim)
    return terms.compressed(_with_rows(state, change, mean(change.old)[None])[0])


@_filled.register
def _adaptive(blank: AdaptivePSI, change: _Change) -> AdaptivePSI:
    state = _with_scales(blank, change.after)._replace(boost=change.old.boost)
    return terms.compressed(_with_rows(state, change, mean(change.old)[None])[0])


@_filled.register
def _calibrated(blank: CalibratedPSI, change: _Change) -> CalibratedPSI:
    old, (errors, debts, truths) = change.old, blank._carried_from(change.old)
    # The prior does not scale with the rows. It pulls on a member by the member's true θ.
    unscaled = (1 - change.factors)[None]
    pulls = [
        jnp.zeros_like(blank.theta),
        jnp.hstack([unscaled * truths, blank.errors[:, old.dim :]]),
        change.widened(unscaled * debts),
    ]
    thetas, state = jnp.vstack([mean(old), errors, debts]), _with_scales(blank, change.after)
    state, thetas = _with_rows(state, change, thetas, blank.ridge * jnp.vstack(pulls))
    errors, debts = jnp.split(thetas[1:], [blank.ensemble])
    if isinstance(old, CalibratedPSI):
        same = {name: getattr(old, name) for name in ("payoff", "doubt", "rows")}
        state = state._replace(drifts=old.drifts + 1, **same)
    return terms.compressed(state._replace(errors=errors, debts=debts))


def _with_scales(blank: ScaledPSI, new: _Terms) -> Any:
    scales = jnp.maximum(blank.ridge / (blank.ridge + new.added), jnp.finfo(blank.dtype).tiny)
    load = matmul(column_norms(new.low_rank.rows), scales) / blank.ridge
    return blank._replace(scales=scales, load=load)


def _with_rows(
    state: StablePSI, change: _Change, thetas: Array, pulls: Array | float = 0.0
) -> tuple[Any, Array]:
    """Finish `carried` in a model that has its diagonal. The first of the vectors is its θ."""
    starts, residuals = change.carried(thetas, pulls)
    state, moves = terms.add_rows(state, change.after.low_rank, residuals)
    return state._replace(theta=clip_theta(state, starts[0] + moves[0])), starts + moves
