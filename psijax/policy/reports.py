"""What a policy has learnt, in the rewards' own units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psijax._inputs.contexts import ContextsLike
from psijax.linalg import safe_sqrt
from psijax.policy.scoring import Ask, offered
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

    Examples:
        >>> import psijax as pj
        >>> state = pj.policy.batch_update(pj.policy.init(1, None), None, [0] * 100, [4, 6] * 50)
        >>> [round(float(each[0]), 1) for each in pj.policy.predict(state, None)]
        [5.0, 0.1]
    """
    return _predict(state, Ask.of(x, None, None, candidates, features))


@jax.jit
def _predict(state: Policy, ask: Ask) -> tuple[Array, Array]:
    context, arms, rows, exists, mean, variance = offered(state, ask)
    rewards, shared, query = state.rewards, state.shared, context.query
    variance += jax.vmap(state.prior.common_variance, (0, None))(arms.model, context.own)
    if shared is not None and query is not None and rows is not None:
        more, width = query.predict(shared.form(state.plan, query, rewards.noise), rows)
        mean, variance = mean + more, variance + width * width
    elif shared is not None:
        (more,), (added,) = shared.model._moments(shared.row(context.x, None, None)[None])
        mean, variance = mean + more, variance + added
    mean, width = (
        rewards.origin + rewards.unit * mean,
        rewards.unit * rewards.noise * safe_sqrt(variance),
    )
    return jnp.where(exists, mean, jnp.nan), jnp.where(exists, width, jnp.nan)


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
        # Principal axes have one row, whose prior holds for each column.
        with_x = jnp.broadcast_to(table[1:], (plan.groups, table.shape[1]))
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
