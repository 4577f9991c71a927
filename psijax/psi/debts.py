"""How the calibrated variant makes up, later, for the correlations C that A lacks.

Steps that add up to w leave Cw of the normal equations unsolved, so w is a debt. C is not kept,
but each compression cuts off ΔC, which is a sample of it. It pays θ ← θ − κA⁻¹ΔC · w. That move is
a step too, and joins the debt, which falls by the share of C that κΔC stands for.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psijax.linalg import finite_ratio, matmul, squared_norms

# The share of a debt that one cut row settles along itself. More is quicker, and noisier.
_PACE, _MOST_PACE = 0.2, 1.5
# The pace is full if a line search on the members would take a third of a unit pace, and never
# below a tenth. The search looks back over about the last quarter of the run.
_EAGERNESS, _LEAST_EAGERNESS, _RECENCY = 3.0, 0.1, 4.0
# A debt fades as this power of C's growth. At 1 it would be owed on just the C of its own time, but
# κ grows with C too, and on unscaled columns the first, long steps would never stop making noise.
_FADING = 1.5
# Rounding leaves up to this share of a cut off the diagonal, even if the rows are one-hot.
_ROUNDING = 1e-4


class Cut(NamedTuple):
    """One compression, in units of D."""

    rank: int
    directions: Array  # how many it cuts
    rows: Array  # the eigenvectors of WᵀW, the kept ones first
    strengths: Array
    scales: Array  # λ/D before it
    rise: Array  # the share by which each entry of D rises
    filled: Array  # the share of the new D that all cuts so far make up


class Payment(NamedTuple):
    """The move of θ and of each member is `spread` − `inside` · the cut's rows."""

    spread: Array
    inside: Array
    unsettled: Array  # the share of a debt that is left, for each coordinate
    fading: Array
    payoff: Array
    doubt: Array  # how many directions' worth of correlations were cut


def payment(
    cut: Cut, debts: Array, errors: Array, error_shifts: Array, payoff: Array, ridge: Array
) -> Payment:
    """Work out a payment. The members' errors, and their shifts in the cut's rows, set its pace.

    `payoff` holds the recent slope and curvature of the members' squared error along a payment.
    """
    rank, duals = cut.rank, cut.rows / cut.scales[None]  # these give coordinates in the rows
    strengths, total = cut.strengths[rank:], jnp.sum(cut.filled)
    sizes = strengths / (1 + strengths)
    newest = jnp.minimum(finite_ratio(jnp.sum(sizes), total), 1)  # ΔC's share of C

    # The pace follows how far the members lag behind what A claims, and whether paying helps them.
    misses = matmul(errors, duals[rank:].T)
    found = matmul(jnp.mean((misses + error_shifts[:, rank:]) ** 2, axis=0), sizes) * ridge
    lag = finite_ratio(found, matmul(sizes, 1 - sizes))
    eagerness = _EAGERNESS * finite_ratio(jnp.maximum(payoff[0], 0), payoff[1])
    pace = jnp.minimum(_PACE * lag, _MOST_PACE) * jnp.clip(eagerness, _LEAST_EAGERNESS, 1)
    # κ times the strengths. κ is at most 1/`newest`, which pays in full. A strong row is damped.
    paid = jnp.minimum(pace * cut.directions, total) * finite_ratio(strengths, jnp.sum(sizes))
    paid = paid / (1 + paid + strengths)

    # ΔC is the cut directions less their diagonal.
    diagonal = matmul(paid, duals[rank:] * cut.rows[rank:])
    spread, along = debts * diagonal[None], matmul(debts, duals[rank:].T) * paid[None]
    kept = matmul(spread, duals[:rank].T) * (1 - 1 / (1 + cut.strengths[None, :rank]))

    unit = finite_ratio(cut.directions, jnp.sum(paid))
    slope = jnp.sum(misses * along[1:]) - jnp.sum(matmul(errors * spread[1:], 1 / cut.scales))
    seen = jnp.array([slope, jnp.sum(along[1:] ** 2) * unit]) * (unit * ridge / jnp.maximum(lag, 1))
    recent = jnp.minimum(_RECENCY * newest, 0.2)
    correlated = 1 - _ROUNDING - finite_ratio(squared_norms(diagonal), squared_norms(paid))
    return Payment(
        spread=spread,
        inside=jnp.hstack([kept, along]),
        # Each coordinate settles its own share: one share for all would diverge on sparse rows.
        unsettled=jnp.maximum(1 - finite_ratio(diagonal / (1 + cut.rise), cut.filled), 0),
        fading=jnp.maximum(1 - _FADING * newest, 0),
        payoff=jnp.where(jnp.isfinite(seen), (1 - recent) * payoff + recent * seen, 0),
        doubt=jnp.sum(sizes) * jnp.maximum(correlated, 0),
    )
