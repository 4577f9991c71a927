"""What a policy has learnt, in the rewards' own units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psijax._inputs.contexts import ContextsLike
from psijax.linalg import matmul, safe_sqrt
from psijax.policy.scoring import Ask, Request, own_moments, shared_form
from psijax.policy.state import Policy, require_policy

_PLACES = 100


def predict(
    state: Policy,
    x: ContextsLike | None,
    *,
    candidates: ArrayLike | None = None,
    features: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Return each arm's expected reward in the first place, and the standard error of that.

    Args:
        state: A policy, from `init`.
        x: The context, (dim,), or None if the policy has none.
        candidates: The indices of the arms to predict for, as for `choose`. By default, all.
        features: The features of the arms to predict for, as for `choose`.

    Returns:
        The means and the widths, one for each arm. They are NaN for an arm that does not exist.
        Until two rewards have differed, the widths take the rewards' noise to be 1.

    Raises:
        ValueError: If `state` is not a policy, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> state = pj.policy.batch_update(pj.policy.init(1, None), None, [0] * 100, [4, 6] * 50)
        >>> [round(float(each[0]), 1) for each in pj.policy.predict(state, None)]
        [5.0, 0.1]
    """
    return _predict(state, Ask.of(x, None, None, candidates, features))


@jax.jit
def _predict(state: Policy, ask: Ask) -> tuple[Array, Array]:
    return moments(state, ask.checked(state))


def moments(state: Policy, request: Request) -> tuple[Array, Array]:
    """Do `predict` for a checked request."""
    context, exists, rows = request.context, request.mask, request.rows
    arms, mean, variance = own_moments(state, request)
    rewards, shared, query = state.rewards, state.shared, context.query
    variance += jax.vmap(state.prior.common_variance, (0, None))(arms.model, context.own)
    if query is not None and rows is not None:
        more, width = query.predict(shared_form(state, query), rows)
        mean, variance = mean + more, variance + width * width
    elif shared is not None:
        (more,), (added,) = shared.model._moments(shared.row(context.x, None, None)[None])
        mean, variance = mean + more, variance + added
    mean, width = (
        rewards.origin + rewards.unit * mean,
        rewards.unit * rewards.noise * safe_sqrt(variance),
    )
    return jnp.where(exists, mean, jnp.nan), jnp.where(exists, width, jnp.nan)


class Explanation(NamedTuple):
    """Parts of an arm's mean, which add up to it."""

    base: Array  # the level of the rewards, and the arm's own bias
    context: Array  # for each coordinate, also what it does through the arm's features
    features: Array  # for each of the arms' columns
    matches: Array


def explain(state: Policy, request: Request) -> Explanation:
    """Split the mean of the first arm on offer. A coordinate counts from its centre."""
    (x, own, query, _), plan, rewards = request.context, state.plan, state.rewards
    theta = (
        jax.tree.map(lambda part: part[0], own_moments(state, request)[0].model)._factored().theta
    )
    common = state.prior.mean * state.prior.common.deviations
    slopes = jnp.pad((common * x[: plan.own_dim] + theta * own.x)[1:], (0, len(x) - plan.own_dim))
    of_arm = x[:0]
    if (shared := state.shared) is not None:
        table = shared.model._factored().theta * shared.priors.deviations  # type: ignore[attr-defined]
        table, z = table.reshape(plan.shared_shape), x[:1]
        if query is not None and request.rows is not None and state.catalogue is not None:
            z, dz = query.features(request.rows[:1])[0], 1 + plan.z_dim
            # All that goes through a match counts as the match's.
            mean = shared.form(plan, query.x, rewards.noise).mean
            alone = (mean - matmul(query.x[1:], table[1:]))[1:dz] * z[1:dz]
            groups = state.catalogue.columns.axis_groups
            of_arm = jnp.append(
                jax.ops.segment_sum(alone, groups, plan.arm_groups), (mean * z)[dz:]
            )
            z = z[:dz]
        through, axes = matmul(table[1:, : len(z)], z), state.columns.axes
        slopes += x[1:] * (through if axes is None else matmul(through, axes))
    context = jnp.zeros(plan.dim, x.dtype).at[plan.used].set(rewards.unit * slopes)
    base = moments(state, request)[0][0] - jnp.sum(context) - rewards.unit * jnp.sum(of_arm)
    return Explanation(base, context, *jnp.split(rewards.unit * of_arm, [plan.arm_groups]))


class Effects(NamedTuple):
    """The priors that a policy has learnt, each as the standard deviation of an effect on rewards.

    Columns are in the order in which `groups` first names them, without those of tokens.

    Attributes:
        noise: What no column explains.
        bias: How much the arms differ, whatever the context.
        common: What each of the context's columns does to all arms alike, (columns,).
        own: What each does differently to each arm, by itself or through its features, (columns,).
            These are the columns that matter to a choice.
        features: What each of the arms' columns does, in all contexts together, (arm columns,).
        matches: The same for each match, at the size of a context's best, (matches,).
        attention: The rewards of the first 100 places of a slate, over those of the first place.

    Examples:
        >>> import psijax as pj
        >>> found = pj.policy.effects(pj.policy.init(2, [[0, 1], [1, 0]]))
        >>> isinstance(found, pj.policy.Effects), found.own.shape
        (True, (2,))
    """

    noise: Array
    bias: Array
    common: Array
    own: Array
    features: Array
    matches: Array
    attention: Array


def effects(state: Policy) -> Effects:
    """Return the priors that the policy has learnt, which show what columns matter.

    A prior that the rows say little about stays near the others of its kind, and errs upwards.

    Args:
        state: A policy, from `init`.

    Returns:
        Its `Effects`.

    Raises:
        ValueError: If `state` is not a policy.

    Examples:
        >>> import numpy as np
        >>> import psijax as pj
        >>> xs, arms = np.random.default_rng(0).normal(size=(500, 2)), np.arange(500) % 2
        >>> state = pj.policy.batch_update(pj.policy.init(2, xs), xs, arms, xs[:, 1] * arms)
        >>> int(pj.policy.effects(state).own.argmax())
        1
    """
    return _effects(state)


@jax.jit
def _effects(state: Policy) -> Effects:
    require_policy(state)
    plan, prior, rewards = state.plan, state.prior, state.rewards
    common, own = (each.variances[1 : 1 + plan.groups] for each in (prior.common, prior.own))
    of_arms = own[:0]
    if state.shared is not None:
        table = state.shared.priors.variances.reshape(-1, 1 + plan.arm_groups + len(plan.matches))
        if state.catalogue is not None:
            homes = jnp.append(
                1 + state.catalogue.columns.homes,
                jnp.arange(-len(plan.matches), 0, dtype=jnp.int32),
            )
            table = table[:, jnp.pad(homes, (1, 0))]
        with_x = table[1:][state.columns.homes]
        common, own = common + with_x[:, 0], own + jnp.sum(with_x[:, 1:], axis=1)
        of_arms = table[0, 1:] + jnp.sum(with_x[:, 1:], axis=0)
    falls = jax.vmap(state.attention.fall_to)(jnp.arange(1, _PLACES + 1, dtype=jnp.int32))
    variances = (
        jnp.ones((), state.dtype),
        prior.own.variances[0],
        common,
        own,
        *jnp.split(of_arms, [plan.arm_groups]),
    )
    deviations = (rewards.unit * rewards.noise * jnp.sqrt(each) for each in variances)
    return Effects(*deviations, attention=jnp.exp(-falls))  # type: ignore[misc]
