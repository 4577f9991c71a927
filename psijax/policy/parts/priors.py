"""Priors that are learnt from the evidence (MacKay, 1992), and models that follow them.

Each group of coordinates has a prior variance τ, in units of the noise's. A model holds its rows
times √τ at a ridge of 1. So if τ is right, θ_j² is on average the noise times h_j = 1 − (A⁻¹)_jj,
the share of the prior that the rows have removed. τ moves towards where that holds.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from psijax import linalg
from psijax.baselines.per_coordinate import PerCoordinate
from psijax.linalg import matmul
from psijax.policy.parts.rewards import RewardScale
from psijax.psi.dense import DensePSI
from psijax.psi.scaled import ScaledPSI
from psijax.state import Pytree, S

# The variances of log τ before any evidence: of a family about its start, and within the family.
_FAMILY_VARIANCE, _GROUP_VARIANCE = 4.0, 1.0
# In standard errors of a family. Too small a τ can starve an arm, and too large a one cannot.
_OPTIMISM = 0.4
# The share of Σh that is added to Σh² as the curvature, which correlated coordinates raise.
_DAMPING = 0.5
# The most that log τ moves at once.
_STEP = 0.7
# The most that τ rises to. With more, rewards that have no noise would be explored without end.
_MOST_VARIANCE = 2.0
# The start of τ for the level of the rewards.
LEVEL = 10.0
LEAST_LOG = -12.0


class Evidence(NamedTuple):
    """For each coordinate, sums over the models that share a prior."""

    squares: Array  # of θ, over the noise
    removed: Array  # h
    removed_squares: Array

    @classmethod
    def of(cls, thetas: Array, removed: Array, rewards: RewardScale) -> Self:
        """Sum over two arrays of (models, coordinates). Rewards that are all equal give none."""
        terms = (thetas / rewards.noise) ** 2, removed, removed * removed
        return cls(*(jnp.where(rewards.has_scale, jnp.sum(each, axis=0), 0) for each in terms))


class Priors(Pytree):
    """Groups of one kind form a family, and one that has little evidence follows the others."""

    groups: Array  # of each coordinate
    families: Array  # of each group
    starts: Array  # τ before any evidence. With 0, a group is not in use
    logs: Array  # of τ over its start
    deviations: Array  # √τ of each coordinate

    @classmethod
    def starting_at(cls, starts: Array, groups: Array, families: Array) -> Self:
        """Return those that have no evidence."""
        logs, deviations = jnp.zeros_like(starts), jnp.sqrt(starts)[groups]
        return cls(
            groups=groups, families=families, starts=starts, logs=logs, deviations=deviations
        )

    @property
    def variances(self) -> Array:
        """τ of each group."""
        return self.starts * jnp.exp(self.logs)

    def reweighed(self, evidence: Evidence, is_optimistic: bool = True) -> tuple[Self, Array]:
        """Take a Newton step in log τ. Return also the factor on each coordinate's √τ."""
        total = partial(jax.ops.segment_sum, num_segments=len(self.starts))

        def in_family(values: Array) -> Array:
            return total(values, self.families)[self.families]

        squares, removed, removed_squares = total(jnp.stack(evidence, axis=1), self.groups).T
        error = removed_squares / jnp.sqrt(jnp.maximum(2 * in_family(removed_squares), 1e-30))
        slope = (squares - removed) / 2 + is_optimistic * _OPTIMISM * error
        curvature = (removed_squares + _DAMPING * removed + jnp.maximum(squares - removed, 0)) / 2
        # Each group's evidence is a Gaussian in log τ, with this precision times its peak.
        pull, share = curvature * self.logs + slope, 1 / (1 + curvature * _GROUP_VARIANCE)
        centre = in_family(pull * share) / (in_family(curvature * share) + 1 / _FAMILY_VARIANCE)
        wanted = (pull * _GROUP_VARIANCE + centre) * share
        logs = self.logs + jnp.clip(jnp.nan_to_num(wanted - self.logs), -_STEP, _STEP)
        logs = jnp.clip(logs, LEAST_LOG, jnp.log(jnp.maximum(_MOST_VARIANCE / self.starts, 1)))
        return self.at_logs(logs), jnp.exp((logs - self.logs) / 2)[self.groups]

    def at_logs(self, logs: Array) -> Self:
        """Return them at these logarithms of τ over its start."""
        return self._replace(
            logs=logs, deviations=jnp.sqrt(self.starts * jnp.exp(logs))[self.groups]
        )


def theta_and_removed(model: Any) -> tuple[Array, Array]:
    """Return θ and h."""
    factored = model._factored()
    return factored.theta, jnp.clip(1 - factored.variances(), 0, 1)


def rescaled(model: S, factors: Array, kept: Array) -> S:
    """Do `posterior.rescale` and then `forget`, at a ridge of 1 and for factors near 1.

    Such factors need no new compression, which `posterior.rescale` always runs.
    """
    state: Any = model._finish_batch()
    theta, squares = state.theta, kept * factors * factors
    if isinstance(state, DensePSI):
        # A′ = c(A + E)c, where E = 1/c² − 1.
        change = matmul(state.root * (1 / squares - 1)[None], state.root.T)
        lower = linalg.cholesky(linalg.identity_like(change) + change)
        root = matmul(linalg.invert_lower(lower), state.root) / jnp.sqrt(squares)[None]
        state = state._replace(root=root)
    elif isinstance(state, PerCoordinate):
        state = state._decay(squares)
    else:
        state = ScaledPSI._decay(state, squares)._replace(boost=state.boost ** jnp.minimum(kept, 1))
    return state._replace(
        theta=theta / factors + state._solve((kept * factors - 1 / factors) * theta),
        mass=state.mass * jnp.mean(squares),
        reward_mass=state.reward_mass * kept,
    )
