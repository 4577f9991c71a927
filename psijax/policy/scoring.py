"""From a request to the arms' scores: a mean, less its cost, plus a width and a bonus."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import explore
from psijax._inputs import checks, contexts
from psijax._xla.control_flow import tree_where
from psijax._xla.indexing import take_few_rows, take_rows
from psijax._xla.sparse_rows import dense
from psijax.bilinear.matches import Query
from psijax.linalg import safe_sqrt
from psijax.policy import shortlist
from psijax.policy.parts.catalogue import picked
from psijax.policy.parts.columns import with_constant
from psijax.policy.parts.own import OwnRow
from psijax.policy.state import PerArm, Policy, blank_arm, require_policy
from psijax.selection import as_mask

# The weights of the bonus and of the shared part's width, over that of an arm's own width.
_BONUS, _SHARED_WIDTH = 1.5, 2.0
# An arm gets a bonus until it knows so many times what the average arm does.
_SHARES = 3.0
# In deviations of the rewards: how far below the lowest one a mean counts.
_SLACK = 0.15


class Context(NamedTuple):
    """A context as the parts take it."""

    x: Array  # 1, and then the scaled coordinates
    own: OwnRow
    query: Query | None  # if the arms have features
    is_finite: Array


def convert_context(x: Any) -> Any:
    """Turn a context into an array for `jit`."""
    return contexts.convert_row("x", np.zeros(0, np.float32) if x is None else x)


def context_of(state: Policy, x: Any) -> Context:
    """Check and scale a context."""
    raw = dense(contexts.check("x", x, state.dtype, (state.plan.dim,)))
    x, query = with_constant(state.columns(picked(raw[None], state.plan.used)))[0], None
    if state.catalogue is not None and state.shared is not None:
        query = state.catalogue.query(state.plan, raw, state.shared.context(x))
    is_finite = jnp.isfinite(jnp.sum(x)) & jnp.all(jnp.isfinite(raw))
    return Context(x, state.prior.row(x, state.rewards), query, is_finite)


def checked_features(state: Policy, features: Any, count: tuple[int | str, ...]) -> Array:
    """Return the rows of arms that come with a request."""
    if state.catalogue is None:
        raise ValueError("features need a policy that was made from the arms' features")
    features = checks.floats("features", features, state.dtype, (*count, state.plan.arm_dim))
    return state.catalogue.rows_of(state.plan, jnp.atleast_2d(features))


class Ask(NamedTuple):
    """The arguments that all requests share."""

    x: Any
    mask: Any = None
    costs: Any = None
    candidates: Any = None
    features: Any = None

    @classmethod
    def of(cls, x: Any, mask: Any, costs: Any, candidates: Any, features: Any) -> "Ask":
        """Turn them into arrays for `jit`."""
        return cls(
            convert_context(x),
            as_mask(mask),
            None if costs is None else checks.numeric("costs", costs),
            None if candidates is None else checks.indices("candidates", candidates),
            None if features is None else checks.numeric("features", features),
        )


class Offered(NamedTuple):
    """The arms of a request."""

    context: Context
    arms: PerArm
    rows: Array | None  # of their features
    exists: Array
    mean: Array  # of all but the shared part
    variance: Array  # the same, of what is the arm's alone


def offered(state: Policy, ask: Ask) -> Offered:
    """Find the arms of a request, and what they know of its context by themselves."""
    require_policy(state)
    context, arms, catalogue = context_of(state, ask.x), state.arms, state.catalogue
    ids = ask.candidates
    rows = None if catalogue is None else catalogue.rows
    exists = jnp.ones(state.plan.arms, bool) if catalogue is None else catalogue.is_finite
    if ids is not None:
        checks.shape("candidates", ids, ("n",))
    if ask.features is not None:
        rows = checked_features(state, ask.features, ("n",) if ids is None else ids.shape)
        ids = jnp.full(len(rows), -1, jnp.int32) if ids is None else ids
        exists = (ids >= -1) & (ids < state.plan.arms) & jnp.all(jnp.isfinite(rows), axis=1)
    elif ids is not None:
        rows = None if rows is None else take_few_rows(rows, ids)
        exists = (ids >= 0) & (ids < state.plan.arms) & take_rows(exists, ids)
    if ids is not None:
        arms = jax.tree.map(lambda part: take_few_rows(part, ids), arms)
        blank = blank_arm(state.plan, state.dtype)
        arms = jax.vmap(tree_where, (0, 0, None))(ids >= 0, arms, blank)
    mean, variance = jax.vmap(context.own.moments)(arms.model)
    mean += context.own.common + state.shift.mean(arms.shift)
    variance += state.shift.total_variance(arms.shift)
    return Offered(context, arms, rows, exists & context.is_finite, mean, variance)


class Scored(NamedTuple):
    """The scores of all arms, or of a shortlist of them."""

    scores: Array  # NaN for an arm that is not allowed
    ids: Array | None  # those of the shortlist
    allowed: Array  # of all arms

    def written(self, everyone: Array, values: Array | bool) -> Array:
        """Overwrite the entries of the shortlist's arms that are allowed."""
        assert self.ids is not None
        ids = jnp.where(jnp.isnan(self.scores), len(everyone), self.ids)
        return everyone.at[ids].set(values, mode="drop")


def scores(state: Policy, ask: Ask, length: int = shortlist.LENGTH) -> Scored:
    """Score a request. A shortlist has the `length` best arms by a rough score, and others."""
    context, arms, rows, allowed, mean, variance = offered(state, ask)
    if state.shared is None:
        # An arm that is predicted far below the lowest reward would lose to one that earns that.
        mean = jnp.maximum(mean, state.rewards.limits[0] - _SLACK * state.rewards.spread)
    if ask.mask is not None:
        allowed &= checks.floats("mask", ask.mask, bool, allowed.shape)
    if ask.costs is not None:
        costs = checks.floats("costs", ask.costs, state.dtype, allowed.shape)
        allowed &= jnp.isfinite(costs)
        mean -= state.budget.price(state.rewards.spread, state.rewards.unit) * costs

    weight = state.alpha * state.rewards.noise
    variance = _for_exploring(variance, arms, allowed, state.prior.own.variances[0])
    # In this context, an arm knows as much as 1/variance rows would teach.
    share = _SHARES * jnp.mean(1 / variance, where=allowed)
    mean += _BONUS * jnp.maximum(weight, 0) * explore.moss_bonus(1 / variance, share)

    form = None
    if context.query is not None and state.shared is not None:
        form = state.shared.form(state.plan, context.query, state.rewards.noise)
    ids, is_in = None, allowed
    if ask.candidates is None and ask.features is None and shortlist.is_needed(len(mean), length):
        own = jnp.where(allowed, mean + weight * jnp.sqrt(variance), -jnp.inf)
        search = shortlist.Search(state.catalogue, context.query, form, _SHARED_WIDTH * weight)
        ids = search.shortlist(own, length, state.rows)
        mean, variance, is_in = (take_few_rows(each, ids) for each in (mean, variance, allowed))
        rows, is_in = None if rows is None else take_few_rows(rows, ids), is_in & (ids >= 0)
    if context.query is not None and form is not None and rows is not None:
        shared_mean, width = context.query.predict(form, rows)
        mean, variance = mean + shared_mean, variance + (_SHARED_WIDTH * width) ** 2
    return Scored(jnp.where(is_in, mean + weight * safe_sqrt(variance), jnp.nan), ids, allowed)


def _for_exploring(variance: Array, arms: PerArm, allowed: Array, bias_variance: Array) -> Array:
    """Raise it for rows in lower places, and lower it for choices that wait."""
    known, known_first = arms.rows + 1 / bias_variance, arms.places.first + 1 / bias_variance
    variance += jnp.maximum(1 / known_first - 1 / known, 0)
    # If all arms have the same share of choices that wait, nothing changes.
    expected = known + arms.waiting
    usual = jnp.sum(expected, where=allowed) / jnp.sum(known, where=allowed)
    return jnp.maximum(variance * (known / expected) * usual, jnp.finfo(variance.dtype).tiny ** 0.5)
