"""Each arm's own model over (1, x), and the coefficients that all arms have in common.

An arm's coefficients are the common ones plus its own θ. Rows teach only the arm's model. Now and
then *pooling* moves what the arms agree on to the common coefficients, which gives the posterior of
the whole hierarchy without a second update in each round.

Rewards that have limits, as clicks do, vary less near those: among visitors who seldom click, all
differences between arms are small, and so is the noise. So an arm's row is *stretched* as in
logistic regression, by how far the context's common effect moves it from the limits.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from psijax.linalg import matmul
from psijax.policy.parts.priors import LEVEL, Evidence, Priors, rescaled, theta_and_removed
from psijax.policy.parts.rewards import RewardScale
from psijax.policy.plan import Plan
from psijax.state import Pytree, State, lower_rewards

# The priors' starts, over the noise: of an arm's bias, of all its slopes together, and of all the
# common slopes. With few arms a start that is too wide is refuted slowly, so theirs is less.
_BIAS, _SLOPES, _COMMON, _SLOPES_AN_ARM = 0.15, 2.5, 1.0, 0.2
# In standard deviations of the rewards: the least that their mean counts as lying from a limit.
_LEAST_ROOM, _MOST_STRETCH = 0.1, 3.0
_POOLING_STEPS = 8
_MOST_STEP = 100.0  # in ranges of the rewards


class OwnRow(NamedTuple):
    """A context as an arm's model takes it, and the mean of an arm that has learnt nothing."""

    x: Array
    common: Array
    stretch: Array  # which also multiplies the variance of the noise

    def moments(self, model: State) -> tuple[Array, Array]:
        """Return what one arm adds to the common mean, and the variance of that."""
        (mean,), (variance,) = model._moments(self.x[None])
        return mean, jnp.maximum(variance, 0)


class OwnPrior(Pytree):
    """What ties the arms' models together. Each array has a coordinate for the bias first."""

    own: Priors
    common: Priors
    mean: Array  # the common coefficients, over their priors' deviations
    variances: Array  # of those, roughly

    @classmethod
    def blank(cls, plan: Plan, groups: Array, arms: Array, breadth: Array) -> Self:
        """Return it for these groups and so many arms. `breadth` multiplies the starts."""
        dtype = breadth.dtype
        groups, count = jnp.pad(groups[: plan.own_dim - 1] + 1, (1, 0)), max(plan.groups, 1)
        is_slope = jnp.arange(1 + count, dtype=jnp.int32) > 0

        def priors(bias: Array | float, slopes: Array | float) -> Priors:
            starts = jnp.where(is_slope, breadth * slopes / count, bias)
            return Priors.starting_at(starts, groups, is_slope.astype(jnp.int32))

        slopes = jnp.minimum(_SLOPES, _SLOPES_AN_ARM * arms)
        return cls(
            own=priors(breadth * _BIAS, slopes * float(plan.own_dim > 1)),
            common=priors(LEVEL, _COMMON * plan.pools_slopes),
            mean=jnp.zeros(len(groups), dtype),
            variances=jnp.ones(len(groups), dtype),
        )

    def row(self, x: Array, rewards: RewardScale) -> OwnRow:
        """Return what all arms make of (1, x)."""
        x, common = x[: len(self.mean)], self.mean * self.common.deviations
        effect = matmul(x[1:], common[1:])
        room = jnp.abs(rewards.limits - common[0])
        below, above = jnp.maximum(room, _LEAST_ROOM * rewards.spread)
        stretch = jnp.clip(1 + effect / below - effect / above, 1 / _MOST_STRETCH, _MOST_STRETCH)
        return OwnRow(stretch * x * self.own.deviations, common[0] + effect, stretch)

    def common_variance(self, model: State, row: OwnRow) -> Array:
        """Return what the common coefficients add to an arm's variance. Its rows take that away."""
        reach = model._solve(row.x) * self.common.deviations / self.own.deviations
        return matmul(reach * reach, self.variances)

    def tuned(
        self, models: State, raised: Array, rewards: RewardScale, kept: Array
    ) -> tuple[Self, State]:
        """Pool, weigh the evidence, and move the arms to the new priors.

        Each arm's past rewards are first `raised`, and last a share of their weight is `kept`.
        """
        on_bias = jnp.pad(raised[:, None], ((0, 0), (0, len(self.mean) - 1)))
        models = jax.vmap(lower_rewards)(models, -on_bias / self.own.deviations[0])
        ratios = self.common.deviations / self.own.deviations
        thetas, removed = jax.vmap(theta_and_removed)(models)
        variances = 1 / (1 + ratios * ratios * jnp.sum(removed, axis=0))

        def taken(step: Array) -> Array:
            """What each arm's θ loses when the common coefficients take this step."""
            return jax.vmap(lambda model: ratios * step - model._solve(ratios * step))(models)

        step = cg(
            lambda step: step + ratios * jnp.sum(taken(step), axis=0),
            ratios * jnp.sum(thetas, axis=0) - self.mean,
            maxiter=_POOLING_STEPS,
            M=variances.__mul__,
        )[0]
        # A step so large is rounding, from rows that have used up the models' precision.
        most = _MOST_STEP * jnp.maximum(rewards.limits[1] - rewards.limits[0], 1)
        step = jnp.where(jnp.all(jnp.abs(self.mean + step) < most), step, 0)
        mean, thetas = self.mean + step, thetas - taken(step)
        # What the common coefficients could explain as well says nothing of an arm's own prior.
        removed *= 1 - removed * (ratios * ratios * variances)[None]
        own, factors = self.own.reweighed(Evidence.of(thetas, removed, rewards))
        evidence = Evidence.of(mean[None], 1 - variances[None], rewards)
        common, growth = self.common.reweighed(evidence, is_optimistic=False)

        def moved(model: State, kept: Array) -> State:
            return rescaled(lower_rewards(model, ratios * step), factors, kept)

        prior = self._replace(own=own, common=common, mean=mean / growth, variances=variances)
        return prior, jax.vmap(moved)(models, kept)
