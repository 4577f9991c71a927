"""The part that all arms share: one adaptive model over (1, x) ⊗ (1, z, matches).

Each pair of a context's column and an arm's column or match has a prior of its own.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax.bilinear.forms import Form, weighted_form
from psijax.bilinear.matches import Query
from psijax.policy.parts.catalogue import Catalogue
from psijax.policy.parts.columns import Columns
from psijax.policy.parts.priors import LEVEL, Evidence, Priors, rescaled, theta_and_removed
from psijax.policy.parts.rewards import RewardScale
from psijax.policy.plan import Plan
from psijax.state import Pytree, State

# The priors' starts, over the noise: of the context, of a long arm, and of a context's best match.
# That of a product of the context with one of the last two is so many times theirs.
_CONTEXT, _ARM, _MATCH, _PRODUCT = 0.3, 0.5, 1.0, 0.5
# What a context's best match is expected to add before any row, in deviations of the noise.
_MATCH_MEAN = 3.0


class SharedPart(Pytree):
    """The model's coordinates are a matrix, with a row for each of (1, x). So are the priors."""

    model: State
    priors: Priors
    match_mean: Array

    @classmethod
    def blank(
        cls, plan: Plan, model: State, columns: Columns, catalogue: Catalogue | None, breadth: Array
    ) -> Self:
        """Return one that has learnt nothing. `breadth` multiplies the priors' starts."""
        dtype, matches, count = model.dtype, len(plan.matches), plan.groups
        z_groups, long = jnp.arange(matches, dtype=jnp.int32) + plan.arm_groups, jnp.ones((), dtype)
        if catalogue is not None:
            z_groups, long = jnp.append(catalogue.columns.axis_groups, z_groups), catalogue.long
        x_groups, z_groups = (jnp.pad(each + 1, (1, 0)) for each in (columns.axis_groups, z_groups))

        of_z = jnp.full(plan.arm_groups, _ARM / jnp.maximum(long * long, 1), dtype)
        alone = jnp.concatenate([of_z, jnp.full(matches, _MATCH, dtype)])
        with_x = jnp.pad(
            _PRODUCT * alone, (1, 0), constant_values=_CONTEXT * (not plan.pools_slopes)
        )
        with_x = jnp.tile(breadth * with_x / max(count, 1), (count, 1))
        starts = jnp.vstack([jnp.pad(breadth * alone, (1, 0), constant_values=LEVEL), with_x])
        kinds = np.repeat(np.arange(3, dtype=np.int32), [1, plan.arm_groups, matches])
        # Each family is known by its first group.
        firsts = np.searchsorted(kinds, kinds).astype(np.int32)
        families = np.vstack([firsts, np.tile(len(kinds) + firsts, (count, 1))])
        pairs = x_groups[:, None] * len(kinds) + z_groups[None]
        priors = Priors.starting_at(starts.ravel(), pairs.ravel(), jnp.asarray(families.ravel()))
        return cls(model=model, priors=priors, match_mean=jnp.array(_MATCH_MEAN, dtype))

    def row(self, x: Array, query: Query | None, arm: Array | None) -> Array:
        """Return the model's row for (1, x) or, if the arms have features, a query and an arm."""
        if query is not None and arm is not None:
            x = jnp.outer(query.x, query.features(arm[None])[0]).ravel()
        return x * self.priors.deviations

    def form(self, plan: Plan, x: Array, noise: Array) -> Form:
        """Return the mean and the variance for (1, x), as functions of (1, z, matches)."""
        model, deviations = self.model._factored(), self.priors.deviations  # type: ignore[attr-defined]
        if plan.matches:
            # A prior mean m adds A⁻¹Λm to θ. The model leaves it out, as the noise sets its size.
            at = slice(1 + plan.z_dim, plan.shared_shape[1])  # the matches, times x's 1
            pull = jnp.zeros_like(deviations).at[at].set(self.match_mean * noise / deviations[at])
            model = model._replace(theta=model.theta + self.model._solve(pull))
        return weighted_form(model, x[:, None] * deviations.reshape(len(x), -1))

    def tuned(self, rewards: RewardScale, kept: Array) -> Self:
        """Weigh the evidence, and move the model to the new priors."""
        theta, removed = theta_and_removed(self.model)
        priors, factors = self.priors.reweighed(Evidence.of(theta[None], removed[None], rewards))
        return self._replace(model=rescaled(self.model, factors, kept), priors=priors)
