"""The part that all arms share: one adaptive model over (1, x) ⊗ (1, z, matches).

Each pair of a context's column and an arm's column or match has a prior of its own.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import linalg
from psijax.bilinear.forms import Form, form_of
from psijax.bilinear.matches import Query
from psijax.linalg import matmul, squared_norms
from psijax.policy.parts.catalogue import sampled
from psijax.policy.parts.priors import LEVEL, Evidence, Priors, rescaled, theta_and_removed
from psijax.policy.parts.rewards import RewardScale
from psijax.policy.plan import Plan
from psijax.state import Pytree, State

# The priors' starts, over the noise: of the context, of a long arm, and of a context's best match.
# That of a product of the context with one of the last two is so many times theirs.
_CONTEXT, _ARM, _MATCH, _PRODUCT = 0.3, 0.5, 1.0, 0.5
# A long arm is one at this quantile. The arms that get chosen are among the longest.
_LONG_ARM = 0.995
# What a context's best match is expected to add before any row, in deviations of the noise.
_MATCH_MEAN = 2.0
_SAMPLED_ROWS, _POWER_STEPS = 2048, 3


class SharedPart(Pytree):
    """The model's coordinates are a matrix, with a row for each of (1, x)."""

    model: State
    priors: Priors
    axes: Array | None  # (axes, dim), if x is too long to be taken as it is

    @classmethod
    def blank(
        cls, plan: Plan, model: State, xs: Array, lengths: Array, groups: tuple[Array, Array]
    ) -> Self:
        """Return it for a sample of scaled contexts, and arms whose z have these lengths."""
        dtype, matches = xs.dtype, len(plan.matches)
        x_groups, count = (
            (np.zeros(plan.axes, np.int32), 1) if plan.axes else (groups[0], plan.groups)
        )
        z_groups = jnp.append(groups[1], plan.arm_groups + np.arange(matches, dtype=np.int32))
        x_groups, z_groups = (jnp.pad(each + 1, (1, 0)) for each in (x_groups, z_groups))

        long = jnp.nan_to_num(jnp.nanquantile(sampled(lengths, 4 * _SAMPLED_ROWS), _LONG_ARM))
        of_z = jnp.full(plan.arm_groups, _ARM / jnp.maximum(long * long, 1), dtype)
        alone = jnp.concatenate([of_z, jnp.full(matches, _MATCH, dtype)])
        with_x = jnp.pad(
            _PRODUCT * alone, (1, 0), constant_values=_CONTEXT * (not plan.pools_slopes)
        )
        with_x = jnp.tile(with_x / max(plan.groups, 1), (count, 1))
        starts = jnp.vstack([jnp.pad(alone, (1, 0), constant_values=LEVEL), with_x])
        kinds = np.repeat(np.arange(3, dtype=np.int32), [1, plan.arm_groups, matches])
        # Each family is known by its first group.
        firsts = np.searchsorted(kinds, kinds).astype(np.int32)
        families = np.vstack([firsts, np.tile(len(kinds) + firsts, (count, 1))])
        pairs = x_groups[:, None] * len(kinds) + z_groups[None]
        priors = Priors.starting_at(starts.ravel(), pairs.ravel(), jnp.asarray(families.ravel()))
        axes = _principal_axes(sampled(xs, _SAMPLED_ROWS), plan.axes) if plan.axes else None
        return cls(model=model, priors=priors, axes=axes)

    def context(self, x: Array) -> Array:
        """Return (1, x), or 1 and the main axes of x."""
        return x if self.axes is None else jnp.append(x[:1], matmul(self.axes, x[1:]))

    def row(self, x: Array, query: Query | None, arm: Array | None) -> Array:
        """Return the model's row for (1, x) or, if the arms have features, a query and an arm."""
        if query is not None and arm is not None:
            x = jnp.outer(query.x, query.features(arm[None])[0]).ravel()
        return x * self.priors.deviations

    def form(self, plan: Plan, query: Query, noise: Array) -> Form:
        """Return the mean and the variance as functions of an arm."""
        model, deviations = self.model._factored(), self.priors.deviations  # type: ignore[attr-defined]
        scaled = model._replace(
            theta=model.theta * deviations,
            diagonal=model.diagonal * deviations**2,
            rows=model.rows * deviations[None],
        )
        form = form_of(scaled, query.x)
        if not plan.matches:
            return query.folded(form)
        # A prior mean m adds A⁻¹Λm to θ. The model leaves it out, since the noise sets its size.
        priors = deviations[: len(form.mean)] ** 2
        is_match = np.arange(len(priors)) > len(plan.arm_used)
        pull = jnp.where(is_match, _MATCH_MEAN * noise / priors, 0)
        return query.folded(form._replace(mean=form.mean + form.times(pull)))

    def tuned(self, rewards: RewardScale, kept: Array) -> Self:
        """Weigh the evidence, and move the model to the new priors."""
        theta, removed = theta_and_removed(self.model)
        priors, factors = self.priors.reweighed(Evidence.of(theta[None], removed[None], rewards))
        return self._replace(model=rescaled(self.model, factors, kept), priors=priors)


def _principal_axes(xs: Array, count: int) -> Array:
    """Return them roughly, as rows. Where the sample has too few, random ones fill up."""
    axes = jax.random.normal(jax.random.key(0), (xs.shape[1], count), xs.dtype)
    least = 1e-4 * jnp.maximum(jnp.sum(squared_norms(xs)), 1) / count
    for _ in range(_POWER_STEPS):
        axes = linalg.qr(matmul(xs.T, matmul(xs, axes)) + least * axes)[0]
    projected = matmul(xs, axes)
    return matmul(axes, linalg.eigenpairs(matmul(projected.T, projected))[1]).T
