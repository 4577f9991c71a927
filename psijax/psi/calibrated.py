"""Calibrated PSI-LinUCB: the adaptive variant's A, with means and widths that stay right.

Compression leaves correlations out of A. So A⁻¹ is not the covariance of θ's error, and θ's steps
are not those of ridge regression. Three things make up for that:

1. An ensemble of made-up problems takes the same steps as θ. Their errors are known, so they
   measure θ's own, and give the widths.
2. Where they find A more than twice too sure or unsure of a row, its step is longer or shorter.
3. What is still missing from the steps is made up at later compressions, as `debts` explains.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import linalg
from psijax._xla.control_flow import repeat
from psijax._xla.hashing import signs
from psijax._xla.indexing import take_row
from psijax._xla.sparse_rows import Contexts
from psijax.linalg import matmul, pad_rows, project, squared_norms
from psijax.psi import basis as bases
from psijax.psi.debts import Cut, payment
from psijax.psi.dense import DenseCalibratedPSI
from psijax.psi.scaled import ScaledPSI
from psijax.state import STATIC, Factored, Members, ScoreBounds, clip_theta, decay_theta

ENSEMBLE = 16
PRIOR, NOISE, DRIFT = range(3)  # the streams of the members' draws

# The ensemble's share of a variance. A's share keeps that above 0, whatever the members drew.
_ENSEMBLE_SHARE = 0.96
# On the variances, since they are estimates: with 16 members, ±1.96 widths then cover about 95%.
_MARGIN = 0.25
# The factor by which the ensemble must differ from A to change a step. Less is mostly its noise.
_TOLERANCE = 2.0
# In standard deviations of the prior. Like `clip_theta`, it is idle while arithmetic is sound.
_MOST_ERROR = 16.0


class CalibratedPSI(ScaledPSI):
    """A member's true θ is drawn from the prior, and its rewards have a noise of ±1."""

    _kind = "psi-calibrated"
    _dense = DenseCalibratedPSI
    variant = "calibrated"

    ensemble: int = dataclasses.field(metadata=STATIC)
    errors: Array  # of the members, (ensemble, dim)
    debts: Array  # of θ and then of the members, (1 + ensemble, dim)
    error_shifts: Array  # their changes since the last compression, in the basis
    debt_shifts: Array
    payoff: Array  # of the recent payments, (2,)
    doubt: Array  # how many directions' worth of correlations have been cut
    rows: Array  # learnt so far, which numbers the draws of noise
    drifts: Array  # which numbers the draws of drift

    @classmethod
    def _factors(
        cls, dim: int, rank: int, buffer: int, ridge: Array, ensemble: int = ENSEMBLE
    ) -> dict[str, Any]:
        dtype, coordinates = ridge.dtype, jnp.arange(dim, dtype=jnp.int32)
        return super()._factors(dim, rank, buffer, ridge) | {
            "errors": signs(PRIOR, coordinates, ensemble, dtype) * lax.rsqrt(ridge),
            "debts": jnp.zeros((1 + ensemble, dim), dtype),
            "error_shifts": jnp.zeros((ensemble, rank + buffer), dtype),
            "debt_shifts": jnp.zeros((1 + ensemble, rank + buffer), dtype),
            "payoff": jnp.zeros(2, dtype),
            "doubt": jnp.zeros((), dtype),
            "rows": jnp.zeros((), jnp.int32),
            "drifts": jnp.zeros((), jnp.int32),
        }

    # Learning a row. It moves only coordinates in the basis.

    def _add_row(self, x: Array, reward: Array) -> Self:
        basis, count, c = bases.extend_by_row(self.basis, self.count, x, self.scales)
        state = self._replace(basis=basis, count=count)._add_load(x)
        return state._step(c, reward - matmul(x, self.theta), matmul(self.errors, x))

    def _add_rows(self, xs: Array, rewards: Array, count: Array) -> Self:
        rows = self._workspace(len(xs))
        basis, used, cs = bases.extend_by_rows(self.basis, self.count, xs, count, rows, self.scales)
        state = self._resize(rows)._replace(basis=basis, count=used)._add_load(xs)
        known = cs, rewards - matmul(xs, self.theta), matmul(xs, self.errors.T)

        def step(row: Array, state: Self) -> Self:
            return state._step(*(take_row(part, row) for part in known))

        return repeat(count, len(xs), step, state)

    def _step(self, c: Array, residual: Array, misses: Array) -> Self:
        """Learn the row with these coordinates, given its residual and errors before the shifts."""
        z = matmul(self.root, c) * lax.rsqrt(self.floor)
        root, gain = linalg.rank1_root_update(self.root, z, lax.rsqrt(self.floor))
        misses, claimed = misses + matmul(self.error_shifts, c), squared_norms(z)
        noise = signs(NOISE, self.rows, self.ensemble, self.dtype)
        residuals = jnp.append(residual - matmul(c, self.shift), noise - misses)
        steps = residuals[:, None] * gain[None]

        # The gain A⁻¹x/(1 + v) becomes sA⁻¹x/(1 + sv), as if A⁻¹ were s times as large.
        found = linalg.finite_ratio(jnp.mean(misses**2), claimed)
        found = 1 + _ENSEMBLE_SHARE * self._trust() * (found - 1)
        stretch = jnp.clip(1, found / _TOLERANCE, found * _TOLERANCE)
        moves = steps * ((1 + claimed) / (1 / stretch + claimed))
        # Paying its debt would shorten a step that is already short enough.
        owed = moves * jnp.clip(2 * stretch - 1, 0, 1)
        reach = self._reach()
        return self._replace(
            root=root,
            shift=clip_theta(self, self.shift + moves[0], reach),
            error_shifts=self._clip_errors(self.error_shifts + moves[1:], reach),
            debt_shifts=self.debt_shifts + owed,
            rows=self.rows + (claimed > 0).astype(jnp.int32),
        )

    def _trust(self) -> Array:
        """How far the ensemble replaces A: not at all while A is exact."""
        return jnp.clip(self.doubt, 0, 1)

    def _clip_errors(self, errors: Array, times: Array | float = 1.0) -> Array:
        bound = _MOST_ERROR * lax.rsqrt(self.ridge) * times
        return jnp.clip(errors, -bound, bound)

    def _compress(self, afresh: bool = True) -> Self:
        spectrum = self._spectrum()
        rows = matmul(spectrum.directions.T, self.basis)
        state, rise, _ = self._cut(spectrum, rows)
        shifts = jnp.vstack([self.shift, self.error_shifts, self.debt_shifts])
        shifts, debt_shifts = jnp.split(matmul(shifts, spectrum.directions), 2)

        # The newest steps knew the rows that are cut now, so they owe nothing on those.
        count, filled = jnp.maximum(self.count - self.rank, 1).astype(self.dtype), 1 - state.scales
        cut = Cut(self.rank, count, rows, spectrum.strengths, self.scales, rise, filled)
        paid = payment(cut, self.debts, self.errors, shifts[1:], self.payoff, self.ridge)
        coordinates = jnp.vstack([shifts - paid.inside, debt_shifts - paid.inside])
        moves, owed = (paid.spread + each for each in jnp.split(matmul(coordinates, rows), 2))
        debts = (self.debts * paid.unsettled[None] + owed) * paid.fading
        return state._replace(
            theta=clip_theta(self, self.theta + moves[0]),
            errors=self._clip_errors(self.errors + moves[1:]),
            debts=jnp.vstack([clip_theta(self, debts[0]), self._clip_errors(debts[1:])]),
            shift=jnp.zeros_like(self.shift),
            error_shifts=jnp.zeros_like(self.error_shifts),
            debt_shifts=jnp.zeros_like(self.debt_shifts),
            payoff=paid.payoff,
            doubt=jnp.minimum(self.doubt + paid.doubt, jnp.sum(filled)),
        )

    # Scoring, with the covariance aA⁻¹ + b Σ eeᵀ over the members' errors e.

    def _weights(self) -> tuple[Array, Array]:
        """Return a and b."""
        share, margin = _ENSEMBLE_SHARE * self._trust(), 1 + _MARGIN * self._trust()
        return margin * (1 - share), margin * share / self.ensemble

    def _members(self) -> Array:
        """Return the errors, with their shifts."""
        return self.errors + matmul(self.error_shifts, self.basis)

    def _moments_at(self, xs: Contexts, c: Array) -> tuple[Array, Array]:
        (mean, claimed), (a, b) = super()._moments_at(xs, c), self._weights()
        misses = project(self.errors, xs) + matmul(self.error_shifts, c)
        return mean, a * claimed + linalg.column_norms(misses * linalg.safe_sqrt(b))

    def _covariance_times(self, x: Array) -> Array:
        """Do `_solve` for the matrix of the widths."""
        (a, b), members = self._weights(), self._members()
        return a * self._solve(x) + b * matmul(matmul(members, x), members)

    def _noise(self, key: Array) -> Array:
        (a, b), members_key = self._weights(), jax.random.fold_in(key, 1)
        mixture = jax.random.normal(members_key, (self.ensemble,), self.dtype) * linalg.safe_sqrt(b)
        return jnp.sqrt(a) * super()._noise(key) + matmul(mixture, self._members())

    def _factored(self) -> Factored:
        (theta, diagonal, rows, core, _), (a, b) = super()._factored(), self._weights()
        assert core is not None
        members = Members(self.errors, self.error_shifts, linalg.safe_sqrt(b))
        return Factored(theta, a * diagonal, rows, a * core, members)

    def _score_bounds(self) -> ScoreBounds:
        # Reading the errors would cost half of a score, so their clip stands in for them.
        bounds, (a, b) = super()._score_bounds(), self._weights()
        longest = self.ensemble * _MOST_ERROR**2 / self.ridge * jnp.sum(1 / self.scales)
        most = jnp.where(b > 0, 2 * b * (longest + jnp.sum(self.error_shifts**2)), 0)
        return bounds._replace(
            min_variance=a * bounds.min_variance, max_variance=a * bounds.max_variance + most
        )

    def _projected_dim(self) -> int:
        return super()._projected_dim() + self.ensemble

    # Forgetting and shapes.

    def _forget(self, factor: Array) -> Self:
        state = self._finish_batch()._decay(factor)
        # To forget is to assume that the true θ drifts, so the members' does. Its variance,
        # (1 − γ)(A⁻¹ + γλA⁻²), is what takes an exact model's errors to the new A⁻¹.
        lost, errors = 1 - factor, self._members()
        first, second = jnp.split(self._drift(2 * self.ensemble), 2)
        pull = linalg.safe_sqrt(factor * lost * self.ridge) * first - lost * self.ridge * errors
        drift = linalg.safe_sqrt(lost) * jax.vmap(state._correlate)(second)
        return decay_theta(state, state.theta, factor)._replace(
            errors=self._clip_errors(errors + jax.vmap(state._solve)(pull) + drift),
            error_shifts=jnp.zeros_like(self.error_shifts),
            debt_shifts=factor * self.debt_shifts,
            doubt=jnp.minimum(self.doubt, jnp.sum(1 - state.scales)),
            drifts=self.drifts + 1,
        )

    def _drift(self, count: int) -> Array:
        """Draw so many rows of ±1, which are new after each `drifts`."""
        counts = self.drifts * self.dim + jnp.arange(self.dim, dtype=jnp.int32)
        return signs(DRIFT, counts, count, self.dtype)

    def _carried_from(self, old: Any) -> tuple[Array, Array, Array]:
        """Return the errors, the debts and a guess at the priors' part of the errors, of a model.

        That part is not kept. Given an error, it is that plus a draw of what the rows have removed.
        """
        if not isinstance(old, CalibratedPSI):  # the dense form, which is exact
            white = self.errors[:, : old.dim]
            debts = jnp.zeros((1 + self.ensemble, old.dim), self.dtype)
            return matmul(white, old.root), debts, white
        errors, draws = old._members(), old._drift(old.ensemble) * lax.rsqrt(old.ridge)
        removed = draws - old.ridge * jax.vmap(old._solve)(draws)
        return errors, old._debts(), errors + removed

    def _debts(self) -> Array:
        """Return the debts, with their shifts."""
        return self.debts + matmul(self.debt_shifts, self.basis)

    def _resize(self, rows: int) -> Self:
        shifts = {name: getattr(self, name).T for name in ("error_shifts", "debt_shifts")}
        resized = {name: pad_rows(each[:rows], rows).T for name, each in shifts.items()}
        return super()._resize(rows)._replace(**resized)
