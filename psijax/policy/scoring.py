"""From a request to the arms' scores: a mean, less its cost, plus a width and a bonus."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import explore
from psijax._inputs import checks, contexts
from psijax._xla.control_flow import tree_where
from psijax._xla.indexing import take_few_rows, take_rows
from psijax._xla.one_kernel import one_kernel
from psijax._xla.sparse_rows import dense
from psijax.bilinear.forms import Form
from psijax.bilinear.matches import Query
from psijax.linalg import safe_sqrt
from psijax.policy import shortlist
from psijax.policy.parts.catalogue import picked
from psijax.policy.parts.columns import sampled, with_constant
from psijax.policy.parts.own import OwnRow
from psijax.policy.state import PerArm, Policy, blank_arm, require_policy
from psijax.selection import as_mask

# The weights of the bonus and of the shared part's width, over that of an arm's own width.
_BONUS, _SHARED_WIDTH = 1.5, 2.0
# An arm gets a bonus until it knows so many times what the average arm does.
_SHARES = 3.0
# In deviations of the rewards: how far below the lowest one a mean counts.
_SLACK = 0.15
# Once the average arm has so many rows, one with less than the inverse of that ties the best.
_KNOWN_ROWS = 8.0
# Of more arms than the first number, so many show what the average one knows.
_MOST_AVERAGED, _AVERAGED = 8192, 2048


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
    if state.catalogue is not None:
        query = state.catalogue.query(
            state.plan, raw, with_constant(state.columns.reduced(x[None, 1:]))[0]
        )
    is_finite = jnp.isfinite(jnp.sum(x)) & jnp.all(jnp.isfinite(raw))
    return Context(x, state.prior.row(x, state.rewards), query, is_finite)


def checked_features(state: Policy, features: Any, count: tuple[int | str, ...]) -> Array:
    """Return the rows of arms that come with a request."""
    if state.catalogue is None:
        raise ValueError("features need a policy that was made from the arms' features")
    features = checks.floats("features", features, state.dtype, (*count, state.plan.arm_dim))
    return state.catalogue.rows_of(state.plan, jnp.atleast_2d(features))


class Request(NamedTuple):
    """A context, and the arms on offer."""

    context: Context
    mask: Array  # true for those that exist and are allowed
    costs: Array
    ids: Array | None  # with −1 for one that the policy does not hold. None offers all of its own
    rows: Array | None  # as in the catalogue, if there is one

    @classmethod
    def of(
        cls,
        state: Policy,
        x: Any,
        costs: Array,
        ids: Array | None = None,
        rows: Array | None = None,
    ) -> "Request":
        """Make one from checked arrays. A cost that is not finite bars its arm."""
        context, catalogue = one_kernel(context_of)(state, x), state.catalogue
        mask = jnp.isfinite(costs) & context.is_finite
        if ids is not None:
            mask &= (ids >= (0 if rows is None else -1)) & (ids < state.plan.arms)
        if rows is not None:
            mask &= jnp.all(jnp.isfinite(rows), axis=1)
        elif catalogue is not None and ids is not None:
            rows, mask = (
                take_few_rows(catalogue.rows, ids),
                mask & take_rows(catalogue.is_finite, ids),
            )
        elif catalogue is not None:
            rows, mask = catalogue.rows, mask & catalogue.is_finite
        return cls(context, mask, costs, ids, rows)

    def only(self, ids: Any) -> "Request":
        """Narrow one that offers all arms to these, of which −1 is not allowed."""
        mask, costs, rows = jax.tree.map(
            lambda each: take_few_rows(each, ids), (self.mask, self.costs, self.rows)
        )
        return Request(self.context, mask & (ids >= 0), costs, ids, rows)

    @property
    def is_shortlisted(self) -> bool:
        """Whether only some of its arms get true scores."""
        return self.ids is None and shortlist.is_needed(len(self.mask))


class Ask(NamedTuple):
    """The arguments that all public requests share."""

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

    def checked(self, state: Policy) -> Request:
        """Check their shapes."""
        require_policy(state)
        ids, rows = self.candidates, None
        if ids is not None:
            checks.shape("candidates", ids, ("n",))
        if self.features is not None:
            rows = checked_features(state, self.features, ("n",) if ids is None else ids.shape)
            ids = jnp.full(len(rows), -1, jnp.int32) if ids is None else ids
        costs = jnp.zeros(state.plan.arms if ids is None else len(ids), state.dtype)
        if self.costs is not None:
            costs = checks.floats("costs", self.costs, state.dtype, costs.shape)
        request = Request.of(state, self.x, costs, ids, rows)
        if self.mask is None:
            return request
        return request._replace(
            mask=request.mask & checks.floats("mask", self.mask, bool, costs.shape)
        )


def own_moments(state: Policy, request: Request) -> tuple[PerArm, Array, Array]:
    """Return the arms on offer, their means but for the shared part, and their own variances."""
    arms, ids, own = state.arms, request.ids, request.context.own
    if ids is not None:
        arms = jax.tree.map(lambda part: take_few_rows(part, ids), arms)
        blank = blank_arm(state.plan, state.dtype)
        arms = jax.vmap(tree_where, (0, 0, None))(ids >= 0, arms, blank)
    mean, variance = jax.vmap(own.moments)(arms.model)
    mean += own.common + state.shift.mean(arms.shift)
    return arms, mean, variance + state.shift.total_variance(arms.shift)


def shared_form(state: Policy, query: Query) -> Form:
    """Return the shared part's mean and variance, as functions of an arm's row."""
    assert state.shared is not None
    return query.folded(state.shared.form(state.plan, query.x, state.rewards.noise))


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


class _Peers(NamedTuple):
    """What an arm is compared with: figures of the arms that are allowed."""

    best_mean: Array
    rows: Array
    known_share: Array  # of the rows and the choices that wait
    precision: Array


def scores(state: Policy, request: Request) -> Scored:
    """Score a request."""
    query, allowed, weight = request.context.query, request.mask, state.alpha * state.rewards.noise
    # A sample then gives the peers' figures, so that all arms are passed over just once.
    is_long = request.ids is None and len(allowed) > _MOST_AVERAGED

    def roughly(form: Form | None, mean: Array, variance: Array) -> Array:
        rough = jnp.where(allowed, mean + weight * jnp.sqrt(variance), -jnp.inf)
        if request.is_shortlisted and state.catalogue and query and form:
            shared = _SHARED_WIDTH * weight
            rough += shortlist.rough_shared_scores(state.catalogue, query, form, shared)
        return rough

    @one_kernel
    def prepare() -> tuple[Any, Form | None, Array]:
        form = None if query is None else shared_form(state, query)
        if not is_long:
            own = _own_scores(state, request, None)[:2]
            return own, form, roughly(form, *own)
        some = request.only(sampled(np.arange(len(allowed), dtype=np.int32), _AVERAGED))  # type: ignore[arg-type]
        peers = _own_scores(state, some._replace(mask=jnp.ones_like(some.mask)), None)[2]
        # The branch keeps the pass from being fused into the search, which would be far slower.
        rough = jax.lax.cond(
            request.context.is_finite,
            lambda: roughly(form, *_own_scores(state, request, peers)[:2]),
            lambda: jnp.full(len(allowed), -jnp.inf, state.dtype),
        )
        return peers, form, rough

    @one_kernel
    def finish(own: Any, form: Form | None, ids: Array | None) -> Array:
        some = request if ids is None else request.only(ids)
        if is_long:
            own = _own_scores(state, some, own)[:2]
        elif ids is not None:
            own = [take_few_rows(each, ids) for each in own]
        mean, variance = own
        if query and form and some.rows is not None:
            shared_mean, width = query.predict(form, some.rows)
            mean, variance = mean + shared_mean, variance + (_SHARED_WIDTH * width) ** 2
        return jnp.where(some.mask, mean + weight * safe_sqrt(variance), jnp.nan)

    own, form, rough = prepare()
    ids = shortlist.pick(rough, state.rows) if request.is_shortlisted else None
    return Scored(finish(own, form, ids), ids, allowed)


def _own_scores(
    state: Policy, request: Request, peers: _Peers | None
) -> tuple[Array, Array, _Peers]:
    """Return each arm's own mean with its cost and its bonus, and its variance for exploring."""
    arms, mean, variance = own_moments(state, request)
    average = functools.partial(jnp.mean, where=request.mask)
    best = peers.best_mean if peers else jnp.max(mean, where=request.mask, initial=-jnp.inf)
    rows = peers.rows if peers else average(arms.rows)
    if state.shared is None:
        # Bonuses scale with the noise, so with little of it a new or forgotten arm is never tried.
        is_new = (arms.rows + arms.waiting < 1 / _KNOWN_ROWS) & (rows > _KNOWN_ROWS)
        mean = jnp.where(is_new & (state.alpha > 0), best, mean)
        # An arm that is predicted far below the lowest reward would lose to one that earns that.
        mean = jnp.maximum(mean, state.rewards.limits[0] - _SLACK * state.rewards.spread)
    mean -= state.budget.price(state.rewards.spread, state.rewards.unit) * request.costs

    # Rows in lower places raise the variance, and choices that wait lower it, unless all arms have
    # the same share of those.
    prior_rows = 1 / state.prior.own.variances[0]
    known, known_first = arms.rows + prior_rows, arms.places.first + prior_rows
    variance += jnp.maximum(1 / known_first - 1 / known, 0)
    share = peers.known_share if peers else (rows + prior_rows) / average(known + arms.waiting)
    variance *= known / (known + arms.waiting) / share
    variance = jnp.maximum(variance, jnp.finfo(variance.dtype).tiny ** 0.5)

    # In this context, an arm knows as much as 1/variance rows would teach.
    precision = peers.precision if peers else average(1 / variance)
    bonus = explore.moss_bonus(1 / variance, _SHARES * precision)
    mean += _BONUS * jnp.maximum(state.alpha * state.rewards.noise, 0) * bonus
    return mean, variance, _Peers(best, rows, share, precision)
