"""Changing a trained model's coordinates without its rows: their scales, or their number.

Both take A apart into its terms, change those, and build a model from them, as a merge does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from psijax import linalg
from psijax._inputs import checks, host_arrays
from psijax._xla.control_flow import tree_where
from psijax._xla.forward_only import forward_only
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax.bandit import require_forgetful
from psijax.baselines.diag_linucb import Diagonal
from psijax.baselines.exact import LinUCB
from psijax.baselines.per_coordinate import PerCoordinate
from psijax.linalg import column_norms, matmul
from psijax.merging import terms
from psijax.merging.terms import SignedRows
from psijax.posterior.moments import mean
from psijax.psi.adaptive import AdaptivePSI
from psijax.psi.calibrated import CalibratedPSI
from psijax.psi.dense import DenseAdaptivePSI
from psijax.psi.scaled import ScaledPSI
from psijax.psi.stable import StablePSI
from psijax.state import KINDS, S, State, clip_theta, require_single, static_settings


def rescale(state: S, factors: ArrayLike) -> S:
    """Return the model as if each past row had been multiplied by `factors`, entry by entry.

    With c the factors, A ← λI + c(A − λI)c and b ← cb. Scaling a column by c is the same as
    dividing its own ridge by c², so this changes a prior without the rows.

    Args:
        state: One model that `psijax.forget` takes. The stable variant has one effective ridge for
            all coordinates, so once that has risen, only equal factors are exact.
        factors: One for each coordinate, (dim,), or one for all. Each is finite and at least 0. If
            they are traced or on an accelerator, any other changes nothing and is counted in
            `state.skipped`.

    Returns:
        The new state, for contexts on the new scales.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1, 0], reward=1)
        >>> round(float(pj.predict(pj.posterior.rescale(state, [2, 1]), [2, 0])[0]), 4)
        0.8
    """
    require_forgetful("rescale", state)
    require_single(state)
    factors = checks.numeric("factors", factors)
    if not (isinstance(factors, jax.core.Tracer) or host_arrays.stays_on_device(factors)):
        known = np.asarray(factors)
        checks.require("factors", known, np.isfinite(known) & (known >= 0), "finite and at least 0")
    return _rescale(state, factors)


@jit_with_options(FAST_COMPILE)
@forward_only
def _rescale(state: S, factors: Array) -> S:
    factors = checks.floats("factors", factors, state.dtype, (state.dim,), ())
    changed = _rebuilt(state, jnp.broadcast_to(factors, (state.dim,)), 0)
    is_valid = jnp.all(factors >= 0) & jnp.isfinite(changed.mass + jnp.sum(factors))
    return tree_where(is_valid, changed, state._replace(skipped=state.skipped + 1))


def extend(state: S, count: int) -> S:
    """Append coordinates that were 0 in every past row.

    Old contexts, with zeros appended, keep their means and widths. The rank and the buffer stay as
    they are, so a model that was exact only because `dim` was small may now be compressed.

    Args:
        state: One model that `psijax.forget` takes. In the stable variant, new coordinates start at
            its effective ridge, and in the others at `ridge`.
        count: How many to append. Static.

    Returns:
        A state for contexts of length dim + `count`.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1, 0], reward=1)
        >>> pj.posterior.variances(pj.posterior.extend(state, 1)).round(3).tolist()
        [0.5, 1.0, 1.0]
    """
    require_forgetful("extend", state)
    require_single(state)
    return _extend(state, count) if (count := checks.integer("count", count, minimum=0)) else state


@jit_with_options(FAST_COMPILE, static=(1,))
@forward_only
def _extend(state: S, count: int) -> S:
    return _rebuilt(state, jnp.ones(state.dim, state.dtype), count)


class _Terms(NamedTuple):
    """A = λI + diag(`added`) + Σ ±uuᵀ."""

    added: Array
    low_rank: SignedRows

    def trace(self) -> Array:
        """That of A − λI."""
        signs = jnp.where(self.low_rank.is_added, 1, -1).astype(self.added.dtype)
        return jnp.sum(self.added) + matmul(signs, linalg.squared_norms(self.low_rank.rows))


def _terms(state: Any) -> _Terms:
    zeros = jnp.zeros(state.dim, state.dtype)
    if isinstance(state, PerCoordinate):
        return _Terms(state.design - state.ridge, SignedRows(zeros[None][:0], zeros[:0] > 0))
    if isinstance(state, StablePSI):
        diagonal = zeros + state.floor / (1 if state._scales is None else state._scales)
        # The first rows are those that the next compression starts from.
        strongest_first = jax.tree.map(lambda part: part[::-1], terms.low_rank_part(state))
        return _Terms(diagonal - state.ridge, strongest_first)
    rows, is_added = terms.rows_of_root(terms.unit_root(state))
    rows = jnp.where(is_added[:, None], rows * jnp.sqrt(state.ridge), 0)
    return _Terms(zeros, SignedRows(rows, jnp.ones_like(is_added)))


def _rebuilt(state: Any, factors: Array, count: int) -> Any:
    """Return the model of the rows that are multiplied by `factors`, and get `count` zeros."""

    def widened(array: Array) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count)])

    old, ridge, c = _terms(state), state.ridge, factors[None]
    rows, is_added = old.low_rank
    # A row that is taken away is a part of the stable variant's one μ, and must scale as that does.
    own = jnp.where(is_added[:, None], c, linalg.safe_sqrt(jnp.mean(c**2)))
    new = _Terms(widened(factors**2 * old.added), SignedRows(widened(own * rows), is_added))
    settings = static_settings(state) | {"dim": state.dim + count}
    blank: Any = KINDS[state._kind]._blank(ridge, state.dtype, **settings)
    built = blank._replace(
        skipped=state.skipped, mass=jnp.maximum(new.trace(), 0), reward_mass=state.reward_mass
    )

    # Each of these is carried as θ is, by A′θ′ = cAθ + pull: first through the diagonal alone.
    thetas, pulls = mean(state)[None], jnp.zeros((1, blank.dim), state.dtype)
    if isinstance(blank, CalibratedPSI):
        errors, debts, truths = blank._carried_from(state)
        thetas = jnp.vstack([thetas, errors, debts])
        # The prior does not scale with the rows. It pulls on a member by the member's true θ.
        kept = jnp.hstack([ridge * (1 - c) * truths, ridge * blank.errors[:, state.dim :]])
        pulls = jnp.vstack([pulls, kept, widened(ridge * (1 - c) * debts)])
    pulls += widened(c * (ridge + old.added)[None] * thetas)
    starts = pulls / (ridge + new.added)[None]
    residuals = matmul(rows, thetas.T) - matmul(new.low_rank.rows, starts.T)

    if isinstance(blank, PerCoordinate):
        field = {"moment": pulls[0]} if isinstance(blank, Diagonal) else {"theta": starts[0]}
        return built._replace(design=ridge + new.added, **field)
    if isinstance(blank, StablePSI):
        return _with_low_rank(built, state, new, starts, residuals)
    built = _with_dense(built, new.low_rank.rows, starts[0], residuals[:, 0])
    if isinstance(state, LinUCB):
        added = c.T * (state.design - ridge * linalg.identity_like(state.design)) * c
        design = blank.design + jnp.pad(added, (0, count))
        return built._replace(design=design, moment=widened(factors * state.moment))
    return built


def _with_dense(state: Any, rows: Array, start: Array, residuals: Array) -> State:
    scale, eye = lax.rsqrt(state.ridge), linalg.identity(state.dim, state.dtype)
    root, step = linalg.batch_root_update(eye, rows * scale, residuals * scale)
    return terms.with_unit_root(state._replace(theta=clip_theta(state, start + step)), root)


def _with_low_rank(state: Any, old: Any, new: _Terms, starts: Array, residuals: Array) -> State:
    if isinstance(state, ScaledPSI):
        scales = jnp.maximum(state.ridge / (state.ridge + new.added), jnp.finfo(state.dtype).tiny)
        load = matmul(column_norms(new.low_rank.rows), scales) / state.ridge
        state = state._replace(scales=scales, load=load)
    else:
        state = state._replace(floor=state.ridge + jnp.sum(new.added) / old.dim)
    if isinstance(old, AdaptivePSI | DenseAdaptivePSI):
        state = state._replace(boost=old.boost)
    state, moves = terms.add_rows(state, new.low_rank, residuals)
    thetas = starts + moves
    state = state._replace(theta=clip_theta(state, thetas[0]))
    if isinstance(state, CalibratedPSI):
        errors, debts = jnp.split(thetas[1:], [state.ensemble])
        state = state._replace(errors=errors, debts=debts)
        if isinstance(old, CalibratedPSI):
            same = {name: getattr(old, name) for name in ("payoff", "doubt", "rows")}
            state = state._replace(drifts=old.drifts + 1, **same)
    return terms.compressed(state)
