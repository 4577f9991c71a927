"""The models that agents had before format version 4, as policies that predict the same.

Their columns keep their scales, and their fixed priors become the starts of the learnt ones.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import bandit, psi
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax.policy.parts.catalogue import Catalogue, Product
from psijax.policy.parts.columns import Columns
from psijax.policy.parts.priors import LEAST_LOG, Priors
from psijax.policy.plan import Plan
from psijax.policy.state import Policy, Start, blank

# What multiplied the intercept of an arm's own model. And in the shared model: the constant, a
# product, an overlap, an arm and a context.
_INTERCEPT = 8.0
_CONSTANT, _PRODUCT, _OVERLAP, _ARM, _CONTEXT = 0.7, 0.4, 0.3, 0.7, 0.8
# Beside a shared model, the own priors were these over √arms and over arms.
_BIAS, _BIAS_RANGE, _SLOPES = 2.0, (0.04, 0.15), 16.0
# Widths counted in so many times the lead over an average arm, if that was over their deviation.
_LEAD = 1.4
# The lowest and the highest reward were not kept. They are taken to be so many deviations out.
_ENDS = 3.0
_STEPS_A_HALF_LIFE = 16
_HELD = 2**30  # rows, which never come


class OldRewards(NamedTuple):
    """The models learnt rewards minus `origin`. The moments are of those differences."""

    rows: Array
    origin: Array
    weight: Array
    mean: Array
    squares: Array


class OldSide(NamedTuple):
    """A row became (row[`kept`] − `centre`) · `basis` · `scale`. An empty basis did nothing."""

    kept: Array
    centre: Array
    basis: Array
    scale: Array

    @property
    def width(self) -> int:
        """The number of coordinates that it gave."""
        return self.basis.shape[1] or len(self.kept)


class OldCatalogue(NamedTuple):
    """What arms with features had besides their shared model."""

    x: OldSide
    own_x: OldSide
    z: OldSide
    products: Sequence[Product]
    product_scales: Array
    rarities: Sequence[Array]
    rows: Array
    own: Array  # (arms, 2, coordinates): the means, and the precision that rows had added
    most_arms: Array


@jit_with_options(FAST_COMPILE, static=(0,))
def from_stack(
    plan: Plan, models: Any, groups: Any, rewards: OldRewards, rows: Any, start: Start
) -> Policy:
    """Upgrade one model for each arm. `rows` is the weight of those that each had learnt."""
    ones = jnp.ones(plan.dim, jnp.float32)
    state = blank(plan, Columns.of(0 * ones, ones, groups, plan.groups), None, start)
    state, ridge = _with_rewards(state, rewards, rows), models.ridge[0]
    if (shared := state.shared) is not None:
        least = jnp.full_like(shared.priors.logs, LEAST_LOG)
        state = state._replace(shared=shared._replace(priors=shared.priors.at_logs(least)))
    models = jax.vmap(_at_unit_ridge, (0, None))(models, state.rewards.unit)
    return _with_own(state, models, _INTERCEPT**2 / ridge, 1 / ridge)


@jit_with_options(FAST_COMPILE, static=(0,))
def from_shared(
    plan: Plan,
    model: Any,
    old: OldCatalogue,
    groups: tuple[Any, Any],
    rewards: OldRewards,
    rows: Any,
    start: Start,
) -> Policy:
    """Upgrade a shared model, and its arms' own."""
    factor, of_arms = _CONTEXT * old.x.scale / old.own_x.scale, _ARM * old.z.scale
    columns = _columns(old.x, old.own_x.centre, old.own_x.scale, factor, groups[0], plan.groups)
    centre = jnp.zeros(len(plan.arm_used), jnp.float32).at[old.z.kept].set(old.z.centre)
    scaled = zip(old.products, old.product_scales * (_PRODUCT / _ARM * of_arms), strict=True)
    catalogue = Catalogue(
        columns=_columns(old.z, centre, of_arms, 1.0, groups[1], plan.arm_groups),
        rarities=tuple(old.rarities),
        products=tuple(Product(by * gain, by * offset) for (gain, offset), by in scaled),
        long=jnp.float32(_ARM),
        rows=old.rows,
        is_finite=old.rows,
        codes=None,
    )
    state = blank(plan, columns, catalogue.holding(plan, upgraded_rows(plan, old.rows)), start)
    state, ridge = _with_rewards(state, rewards, rows), model.ridge
    unit, shared = state.rewards.unit, state.shared
    assert shared is not None
    counts = 1, plan.arm_groups + len(plan.products), len(plan.sets)
    starts = np.tile(
        np.repeat(np.array([_CONSTANT, 1, _OVERLAP], "f4") ** 2, counts), 1 + plan.groups
    )
    priors = Priors.starting_at(starts / ridge, shared.priors.groups, shared.priors.families)
    shared = shared._replace(model=_at_unit_ridge(model, unit), priors=priors, match_mean=0 * unit)

    lead = _LEAD * (state.rewards.mean - _CONSTANT * model._factored().theta[0] / unit)
    errors = state.rewards.errors * jnp.maximum(lead, 1) ** 2
    state = state._replace(
        shared=shared, rewards=state.rewards._replace(errors=errors, heavy_errors=errors)
    )
    table, arms = old.own, jnp.maximum(jnp.exp2(jnp.ceil(jnp.log2(old.most_arms - 0.5))), 16)
    bias, slopes = jnp.clip(_BIAS / jnp.sqrt(arms), *_BIAS_RANGE) / ridge, _SLOPES / arms / ridge
    variances = jnp.where(np.arange(plan.own_dim) > 0, slopes, bias)[None]
    theta, design = table[:, 0] / (unit * jnp.sqrt(variances)), 1 + table[:, 1] * variances
    masses = {
        "mass": jnp.sum(design - 1, axis=1),
        "reward_mass": jnp.sum(design * theta**2, axis=1),
    }
    return _with_own(
        state, state.arms.model._replace(theta=theta, design=design, **masses), bias, slopes
    )


def shared_shapes(plan: Plan) -> Any:
    """Return the shapes of the shared model."""
    return jax.eval_shape(
        lambda: psi.init(math.prod(plan.shared_shape), plan.rank, variant="adaptive")
    )


def rows_by_mass(mass: np.ndarray, weight: float) -> np.ndarray:
    """Estimate each arm's rows, which format versions 1 and 2 lack."""
    # The weight also counts the rows of removed arms, but no row has less mass than its intercept.
    return mass * min(weight / (float(mass.sum()) or 1), _INTERCEPT**-2)


def _columns(
    side: OldSide, centre: Array, scale: Array, factor: Array | float, groups: Array, count: int
) -> Columns:
    """`factor` multiplies the axes."""
    basis = side.basis.T if side.basis.size else jnp.eye(side.width, dtype=jnp.float32)
    axes = jnp.zeros((side.width, len(groups)), jnp.float32).at[:, side.kept].set(factor * basis)
    whole = Columns.of(centre, scale + 0 * centre, groups, count)._replace(axes=axes)
    if side.basis.size:
        return whole._replace(axis_groups=jnp.zeros(side.width, jnp.int32), homes=0 * whole.homes)
    return whole._replace(axis_groups=groups[side.kept])


def upgraded_rows(plan: Plan, rows: Any) -> Any:
    """Return arms' rows as the catalogue has them."""
    sets = (np.repeat([1, _OVERLAP], len(each.arm)) for each in plan.sets)
    return (
        rows
        / np.concatenate([[_CONSTANT], np.ones(plan.z_dim), *sets, [1]], dtype=np.float32)[None]
    )


def _at_unit_ridge(model: Any, unit: Array) -> Any:
    """Divide its rows by the root of its ridge, and its rewards by `unit`."""
    ridge, fields = model.ridge, vars(model)
    factors = dict.fromkeys(["theta", "shift", "steps"], jnp.sqrt(ridge) / unit)
    factors |= dict.fromkeys(["ridge", "floor", "mass", "design"], 1 / ridge)
    factors["reward_mass"] = 1 / unit / unit
    return model._replace(
        **{name: fields[name] * factors[name] for name in factors.keys() & fields}
    )


def _with_own(state: Policy, models: Any, bias: Array, slopes: Array) -> Policy:
    """Give it these models and their priors. Nothing is common to them until the next tuning."""
    own = state.prior.own
    starts = jnp.where(own.families > 0, slopes * (own.starts > 0).astype(slopes.dtype), bias)
    own = Priors.starting_at(starts, own.groups, own.families)
    prior = state.prior._replace(own=own, variances=0 * state.prior.variances)
    return state._replace(arms=state.arms._replace(model=models), prior=prior)


def _with_rewards(state: Policy, old: OldRewards, rows: Array) -> Policy:
    origin, weight, mean, squares = (jnp.asarray(each, jnp.float32) for each in old[1:])
    has_scale = squares > 0
    unit = jnp.where(has_scale, jnp.sqrt(squares / weight), 1)
    mean, squares = mean / unit, jnp.where(has_scale, weight, 0)
    reach = jnp.where(has_scale, _ENDS * unit + 2**-22 * jnp.abs(origin), 0)
    rewards = state.rewards._replace(
        origin=origin,
        unit=unit,
        ends=origin + unit * mean + jnp.stack([-reach, reach]),
        at_ends=jnp.full(2, jnp.where(has_scale, jnp.inf, weight)),
        weight=weight,
        mean=mean,
        squares=squares,
        errors=squares,
        count=weight,
        heavy_errors=squares,
    )
    places = state.arms.places._replace(rewards=rows * (mean + origin / unit), first=rows)
    return state._replace(
        rewards=rewards,
        arms=state.arms._replace(rows=rows, places=places),
        rows=jnp.asarray(old.rows, jnp.int32),
        tuned_rows=weight,
    )


# A tracker's file holds rows that its model has yet to learn. They are learnt as they were then.


def held(state: Policy) -> Policy:
    """Keep its priors fixed, and take each reward as it is, until it is `released`."""
    rewards = state.rewards._replace(trusted=np.float32(np.inf))
    return state._replace(fresh_rows=np.int32(-_HELD), rewards=rewards)


def released(state: Policy) -> Policy:
    """Let it tune itself again."""
    return state._replace(
        fresh_rows=np.int32(0),
        tuned_rows=state.rewards.weight,
        rewards=state.rewards._replace(trusted=np.float32(0)),
        shift=state.shift._replace(odds=np.zeros_like(state.shift.odds)),
    )


def forgetting(half_life: float) -> tuple[int, Any]:
    """Return after how many rows a policy that is `held` forgets, and by what factor."""
    every = max(round(half_life / _STEPS_A_HALF_LIFE), 1)
    return every, np.float32(0.5 ** (every / half_life))


@jit_with_options(FAST_COMPILE)
def forgotten(state: Policy, factor: Array) -> Policy:
    """Lower the weight of all rows."""
    arms, shared = state.arms, state.shared
    places, rows = jax.tree.map(factor.__mul__, (arms.places, arms.rows))
    return state._replace(
        arms=arms._replace(model=bandit.forget(arms.model, factor), places=places, rows=rows),
        shared=shared and shared._replace(model=bandit.forget(shared.model, factor)),
        rewards=state.rewards.forget(factor),
    )
