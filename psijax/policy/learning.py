"""Learning a row, and now and then tuning the priors.

Each part learns the reward minus the others' means, and counts their variances as noise. That is
the decoupled Kalman filter.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import batches, checks
from psijax._inputs.contexts import ContextsLike
from psijax._inputs.padding import padded
from psijax._xla.control_flow import once_if, repeat, tree_where, when
from psijax._xla.forward_only import forward_only
from psijax._xla.indexing import take_row, write_rows
from psijax._xla.jit import FAST_COMPILE, ONE_THREAD, is_traced, jit_with_options
from psijax._xla.one_kernel import joins_kernels, one_kernel
from psijax._xla.vmap import in_any_lane
from psijax.policy.parts.attention import ArmPlaces
from psijax.policy.scoring import Context, checked_features, context_of, convert_context
from psijax.policy.state import PerArm, Policy, blank_arm, require_policy

# The priors are tuned when the rows have grown by this share, but at least this often. It takes a
# pass over the arms, so it waits for a row for each so many of them.
_GROWTH, _LONGEST_WAIT, _ARMS_A_ROW = 1 / 16, 2**16, 1024
# In units of 1/eps: the most weight that an arm keeps, and all arms. With more, a row's step would
# round to nothing.
_ARM_MEMORY, _MEMORY = 1 / 16, 1 / 2
_LEAST_KEPT = 1 / 16


class _Row(NamedTuple):
    """One row to learn."""

    context: Context
    arm: Array
    features: Array | None  # as in the catalogue
    reward: Array
    weight: Array
    place: Array
    is_good: Array


def update(
    state: Policy,
    x: ContextsLike | None,
    arm: ArrayLike,
    reward: ArrayLike,
    weight: ArrayLike = 1.0,
    place: ArrayLike = 1,
    *,
    features: ArrayLike | None = None,
) -> Policy:
    """Learn what an arm earned, in a time that on average does not depend on the number of arms.

    A row with a non-finite value, a negative weight, an arm that does not exist or a place below 1
    is left out and counted in `state.skipped`. Weight 0 is padding: no effect and no count.

    Like any pure function, a plain call also copies the state. Inside a scan, or as
    `jax.jit(update, donate_argnums=0)`, it works in place.

    Args:
        state: A policy, from `init`.
        x: The context, (dim,), or None if the policy has none.
        arm: The arm's index. With `features`, −1 is an arm that the policy does not hold.
        reward: What it earned. One that lies far outside the range of all earlier ones is cut back,
            and widens that range.
        weight: How many rows it counts as.
        place: Its place in a slate, from 1. The policy learns how much each place is seen.
        features: The arm's features, (arm_dim,), if it was offered with some.

    Returns:
        The new policy.

    Raises:
        ValueError: If `state` is not a policy, a shape does not fit, or an index is not an integer.

    Examples:
        >>> import psijax as pj
        >>> state = pj.policy.init(2, None)
        >>> for arm, reward in [(0, 10), (1, 30)] * 5:
        ...     state = pj.policy.update(state, None, arm, reward)
        >>> int(pj.policy.predict(state, None)[0].argmax())
        1
    """
    reward, weight = checks.numeric("reward", reward), checks.numeric("weight", weight)
    row = checks.indices("arm", arm), reward, weight, checks.indices("place", place)
    features = None if features is None else checks.numeric("features", features)
    return _update(state, convert_context(x), *row, features)


@jit_with_options(FAST_COMPILE | ONE_THREAD)
@forward_only
def _update(
    state: Policy, x: Any, arm: Array, reward: Array, weight: Array, place: Array, features: Any
) -> Policy:
    require_policy(state)
    checks.shape("arm", arm, ())
    checks.shape("place", place, ())
    reward = checks.floats("reward", reward, state.dtype, ())
    weight = checks.floats("weight", weight, state.dtype, ())
    row = None if features is None else checked_features(state, features, ())[0]
    learnt = learn(state, x, arm, row, reward, weight, place)._replace(catalogue=None)
    return when(is_due(learnt), tune, learnt)._replace(catalogue=state.catalogue)


def learn(
    state: Policy, x: Any, arm: Array, row: Array | None, reward: Array, weight: Array, place: Array
) -> Policy:
    """Do `update` but for the tuning, with the arm's row in the catalogue in place of features."""
    arms, has_row, catalogue = state.plan.arms, row is not None, state.catalogue

    @one_kernel
    def read() -> tuple[_Row, PerArm]:
        context, slot, is_held = (
            context_of(state, x),
            jnp.clip(arm, 0, arms - 1),
            (arm >= 0) & (arm < arms),
        )
        is_known = is_held | (arm == -1) if has_row else is_held
        is_good = is_known & context.is_finite & (place >= 1) & (weight > 0)
        own = row if has_row or catalogue is None else take_row(catalogue.rows, slot)
        held = jax.tree.map(partial(take_row, index=slot), state.arms)
        return _Row(context, arm, own, reward, weight, place, is_good), held

    @partial(one_kernel, uses_all=True)
    def written(all_: PerArm, mine: PerArm, held: PerArm) -> PerArm:
        mine = tree_where(arm >= 0, mine, held) if has_row else mine
        slot = jnp.clip(arm, 0, arms - 1)
        return jax.tree.map(lambda all_, one: write_rows(all_, one[None], slot), all_, mine)

    def turn(carry: tuple[Policy, PerArm]) -> tuple[Policy, PerArm]:
        state, held = carry
        state, mine, (own, shared) = one_kernel(_weigh)(state, held, given, has_row)
        mine = mine._replace(model=bandit.rank1_update(mine.model, *own))
        if state.shared is not None:
            model = bandit.rank1_update(state.shared.model, *shared)
            state = state._replace(shared=state.shared._replace(model=model))
        return state._replace(arms=written(state.arms, mine, held)), held

    given, held = read()
    carry = state._replace(catalogue=None), held
    # The loop keeps the read of the arm apart from its write, as in `arms.update`. So do kernels.
    state = (turn(carry) if joins_kernels() else once_if(in_any_lane(weight != 0), turn, carry))[0]
    return state._replace(catalogue=catalogue)


def _weigh(
    state: Policy, mine: PerArm, given: _Row, may_be_new: bool
) -> tuple[Policy, PerArm, tuple[tuple[Array, ...], ...]]:
    """Learn all but the two models, and return for each of those its row, target and weight."""
    context, arm, features, reward, weight, place, is_good = given
    if may_be_new:
        mine = tree_where(arm >= 0, mine, blank_arm(state.plan, state.dtype))
    own_mean, own_variance = context.own.moments(mine.model)
    mean = context.own.common + own_mean + state.shift.mean(mine.shift)
    variance = own_variance + (shift_variance := state.shift.total_variance(mine.shift))
    if (shared := state.shared) is not None:
        row = shared.row(context.x, context.query, features)
        (shared_mean,), (shared_variance,) = shared.model._moments(row[None])
        shared_variance = jnp.maximum(shared_variance, 0)
        mean, variance = mean + shared_mean, variance + shared_variance

    # A reward in a lower place is scaled up to the first place's, and weighs less.
    rewards, y = state.rewards.admit(reward)
    zero, noise = (rewards.offset + rewards.origin) / rewards.unit, rewards.noise
    fall = state.attention.fall_to(place)
    residual, seen = y + (y + zero) * jnp.expm1(fall) - mean, weight * jnp.exp(-fall)
    precision = seen / context.own.stretch
    rewards = rewards.add(y, precision * residual**2 / (1 + precision * variance), weight)
    is_good &= jnp.isfinite(
        rewards.heavy_errors + rewards.squares + precision * variance + 16 * reward
    )

    def weight_beside(own: Array) -> Array:
        return jnp.where(is_good, precision / (1 + precision * jnp.maximum(variance - own, 0)), 0)

    for_own = context.own.x, residual + own_mean, weight_beside(own_variance)
    for_shared = (
        () if shared is None else (row, residual + shared_mean, weight_beside(shared_variance))
    )
    shift, moved = state.shift.learn(mine.shift, residual, weight_beside(shift_variance))
    surprise = residual / noise * jnp.sqrt(jnp.minimum(precision / weight, 1) / (1 + variance))
    surprise *= weight / rewards.usual_weight
    shift = shift.watch(surprise, arm.astype(jnp.int32))
    white = jnp.sqrt(precision / (1 + precision * variance)) / noise
    attention = state.attention.learn(
        mine.places, place, mine.rows, (mean + zero) * white, residual * white
    )
    added = ArmPlaces(
        state.attention.passed(place), residual + mean + zero, (place == 1).astype(y.dtype)
    )
    places = jax.tree.map(lambda total, more: total + seen * more, mine.places, added)

    counts = moved, places, mine.rows + seen, jnp.maximum(mine.waiting - 1, 0)
    old = mine.shift, mine.places, mine.rows, mine.waiting
    shift, rewards, attention = tree_where(
        is_good, (shift, rewards, attention), (state.shift, state.rewards, state.attention)
    )
    learnt = is_good.astype(jnp.int32)
    state = state._replace(
        shift=shift,
        rewards=rewards,
        attention=attention,
        rows=jnp.maximum(state.rows + learnt, state.rows),
        fresh_rows=state.fresh_rows + learnt,
        skipped=state.skipped + (~is_good & (weight != 0)).astype(jnp.int32),
    )
    return state, PerArm(mine.model, *tree_where(is_good, counts, old)), (for_own, for_shared)


def is_due(state: Policy) -> Array:
    """Whether `tune` must come before the next row or request."""
    fresh = state.fresh_rows.astype(state.dtype)
    wait = jnp.minimum(_GROWTH * state.tuned_rows, _LONGEST_WAIT)
    is_wanted = (fresh + 1 > wait) | state.shift.is_alarmed(state.tuned_rows + fresh)
    return is_wanted & (state.fresh_rows > state.plan.arms // _ARMS_A_ROW)


def tune(state: Policy) -> Policy:
    """Answer an alarm, move to the priors that the evidence favours, and forget."""
    arms, noise, eps = state.arms, state.rewards.noise, float(jnp.finfo(state.dtype).eps)
    fresh = state.fresh_rows.astype(state.dtype)
    known = arms.rows / (arms.rows + 1 / state.prior.own.variances[0])
    restarted = state.shift.restarted(arms.shift, noise, known)
    is_alarmed = state.shift.is_alarmed(state.tuned_rows + fresh)
    shift, moved = tree_where(is_alarmed, restarted, (state.shift, arms.shift))

    kept = jnp.minimum(0.5 ** (fresh / state.half_life), _MEMORY / eps / state.rewards.weight)
    kept = jnp.maximum(kept, _LEAST_KEPT)
    own_kept = jnp.clip(_ARM_MEMORY / eps / arms.rows, _LEAST_KEPT, kept)
    attention, step = state.attention.tuned(kept)
    places, raised, reweighing = arms.places.corrected(arms.rows, step)
    places = ArmPlaces(own_kept[:, None] * places.passed, *(own_kept * each for each in places[1:]))
    own_kept *= reweighing
    # What is forgotten of an arm's shift goes to its model, which keeps it if the arm is played.
    moved, handed = shift.faded(moved, 0.5 ** (fresh / state.half_life))
    prior, models = state.prior.tuned(arms.model, raised + handed, state.rewards, own_kept)
    return state._replace(
        arms=PerArm(models, moved, places, own_kept * arms.rows, kept * arms.waiting),
        prior=prior,
        shared=None if state.shared is None else state.shared.tuned(state.rewards, kept),
        shift=shift,
        rewards=state.rewards.forget(kept),
        attention=attention,
        tuned_rows=kept * (state.tuned_rows + fresh),
        fresh_rows=jnp.zeros_like(state.fresh_rows),
    )


def batch_update(
    state: Policy,
    xs: ContextsLike | None,
    arms: ArrayLike,
    rewards: ArrayLike,
    weights: ArrayLike | None = None,
    places: ArrayLike | None = None,
    *,
    features: ArrayLike | None = None,
) -> Policy:
    """Learn many rows, with the result of calling `update` for each in turn.

    Args:
        state: A policy, from `init`.
        xs: One context a row, (n, dim), or None if the policy has none.
        arms: The arm of each row, (n,) integers.
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.
        places: The place of each row, (n,) integers, by default 1.
        features: The features that each row's arm was offered with, (n, arm_dim).

    Returns:
        The new policy.

    Raises:
        ValueError: If `state` is not a policy, a shape does not fit, or an index is not an integer.

    Examples:
        >>> import psijax as pj
        >>> state = pj.policy.init(2, [[0], [1]])
        >>> state = pj.policy.batch_update(state, [[0], [1], [1]], [0, 1, 5], [1, 0, 1])
        >>> int(state.rows), int(state.skipped)
        (2, 1)
    """
    require_policy(state)
    earned = checks.numeric("rewards", rewards)
    checks.shape("rewards", earned, ("n",))
    count, dim = len(earned), state.plan.dim
    more: Any = {"arms": checks.indices("arms", arms), "places": np.ones(count, np.int32)}
    if places is not None:
        more["places"] = checks.indices("places", places)
    if features is not None:
        more["features"] = checks.numeric("features", features)
    for name, part in more.items():
        checks.shape(name, part, (count, "arm_dim") if name == "features" else (count,))
    given = np.zeros((count, 0)) if xs is None else xs, earned, weights
    if is_traced():
        return _batch_update(state, batches.convert(*given), more)
    if batches.is_on_device(xs):
        *on_device, more = batches.pad_on_device(dim, *given, more)
        return _batch_update(state, on_device, more)
    batch = batches.pad(dim, state.dtype, *given)
    return _batch_update(state, batch, jax.tree.map(partial(padded, length=len(batch[1])), more))


@jit_with_options(FAST_COMPILE | ONE_THREAD)
def _batch_update(state: Policy, batch: Any, more: Any) -> Policy:
    xs, rewards, weights = batches.check(state.plan.dim, state.dtype, *batch)
    if not len(rewards):
        return state
    log = xs, more["arms"], rewards, weights, more["places"], more.get("features")

    def step(at: Array, learnt: Policy) -> Policy:
        row = jax.tree.map(partial(take_row, index=at), log)
        return _update(learnt._replace(catalogue=state.catalogue), *row)._replace(catalogue=None)

    last = jnp.max(jnp.where(weights != 0, jnp.arange(len(rewards), dtype=jnp.int32), -1))
    learnt = repeat(last + 1, len(rewards), step, state._replace(catalogue=None))
    return learnt._replace(catalogue=state.catalogue)


def record(state: Policy, arm: ArrayLike, cost: ArrayLike = 0.0) -> Policy:
    """Note a choice whose reward is still to come.

    Until `update` brings that, the choice counts towards its arm's share, so that an arm is not
    explored again and again while rewards are late. With a `budget`, its cost steers the price of
    all costs. Without one, and if each reward follows at once, the call makes no difference.

    Args:
        state: A policy, from `init`.
        arm: The arm's index. For −1, only the cost is noted.
        cost: What the choice cost. If that is not finite, or the arm does not exist, the call is
            only counted in `state.skipped`.

    Returns:
        The new policy.

    Raises:
        ValueError: If `state` is not a policy, a shape does not fit, or an index is not an integer.

    Examples:
        >>> import psijax as pj
        >>> state = pj.policy.record(pj.policy.init(2, None), arm=0)
        >>> int(pj.policy.probabilities(state, None).argmax())
        1
    """
    return _record(state, checks.indices("arm", arm), checks.numeric("cost", cost))


@jax.jit
def _record(state: Policy, arm: Array, cost: Array) -> Policy:
    require_policy(state)
    checks.shape("arm", arm, ())
    cost = checks.floats("cost", cost, state.dtype, ())
    is_good = jnp.isfinite(cost) & (arm >= -1) & (arm < state.plan.arms)
    slot, counted = (
        jnp.clip(arm, 0, state.plan.arms - 1),
        (is_good & (arm >= 0)).astype(state.dtype),
    )
    waiting = take_row(state.arms.waiting, slot) + counted
    return state._replace(
        arms=state.arms._replace(waiting=write_rows(state.arms.waiting, waiting[None], slot)),
        budget=tree_where(is_good, state.budget.spend(cost), state.budget),
        skipped=state.skipped + (~is_good).astype(jnp.int32),
    )
