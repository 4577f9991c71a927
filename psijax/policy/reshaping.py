"""Changing a trained policy's arms and columns, while it keeps what it has learnt."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psijax import psi
from psijax._xla.control_flow import tree_where
from psijax._xla.indexing import take_row, take_rows, write_rows
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax.policy.parts.columns import Columns
from psijax.policy.parts.priors import Priors, theta_and_removed
from psijax.policy.plan import LEAST_AXES, MOST_PRODUCTS, Plan
from psijax.policy.state import Policy, Start, blank, blank_arm
from psijax.posterior.rebuilding import rebuilt
from psijax.psi.dense import DensePSI
from psijax.state import State

# Arms with features keep slopes of their own while they are at most so many.
_MOST_WITH_SLOPES = 1024


def with_settings(state: Policy, start: Start, has_new_range: bool) -> Policy:
    """Give it the settings that can change at any time."""
    rewards = state.rewards._replace(trusted=start.trusted) if has_new_range else state.rewards
    own = {name: getattr(start, name) for name in ("alpha", "gamma", "floor", "half_life")}
    return state._replace(rewards=rewards, **own)


def cleared(state: Policy, arms: Array, count: Array) -> Policy:
    """Let the first `count` of these arms start afresh."""
    one = blank_arm(state.plan, state.dtype)

    def clear(at: Array, held: Any) -> Any:
        return jax.tree.map(
            lambda all_, own: write_rows(all_, own[None], take_row(arms, at)), held, one
        )

    return state._replace(arms=lax.fori_loop(0 * count, count, clear, state.arms))


@jit_with_options(FAST_COMPILE)
def rearranged(state: Policy, sources: Any) -> Policy:
    """Return a policy of these arms. Where there is −1, it has room for a new one."""
    plan, catalogue = dataclasses.replace(state.plan, arms=len(sources)), state.catalogue
    arms = jax.tree.map(lambda part: take_rows(part, sources), state.arms)
    arms = jax.vmap(tree_where, (0, 0, None))(sources >= 0, arms, blank_arm(plan, state.dtype))
    if catalogue is not None:
        rows = jnp.where((sources >= 0)[:, None], take_rows(catalogue.rows, sources), jnp.nan)
        catalogue = catalogue.holding(plan, rows)
    return state._replace(plan=plan, arms=arms, catalogue=catalogue)


@jit_with_options(FAST_COMPILE, static=(1,))
def restarted(state: Policy, rank: int, start: Start) -> Policy:
    """Return a policy of the same arms and columns that has learnt nothing."""
    return blank(state.plan.with_rank(rank), state.columns, state.catalogue, start)


def outgrows_slopes(plan: Plan, arms: int) -> bool:
    """Whether a policy with so many arms should go `without_slopes`."""
    return bool(plan.arm_dim) and plan.own != "bias" and arms > _MOST_WITH_SLOPES


@jit_with_options(FAST_COMPILE)
def without_slopes(state: Policy, start: Start) -> Policy:
    """Leave each arm only its bias. What the context does to all arms moves to the shared part."""
    plan = dataclasses.replace(state.plan, own="bias")
    new, prior, shared = (
        blank(plan, state.columns, state.catalogue, start),
        state.prior,
        state.shared,
    )
    assert shared is not None
    assert new.shared is not None
    thetas, removed = (each[:, :1] for each in jax.vmap(theta_and_removed)(state.arms.model))
    design = 1 / jnp.maximum(1 - removed, jnp.finfo(state.dtype).eps)
    model = new.arms.model._replace(
        theta=thetas, design=design, mass=design[:, 0] - 1, reward_mass=state.arms.model.reward_mass
    )
    priors = _carried(new.shared.priors, shared.priors, np.arange(len(shared.priors.starts)))
    if state.plan.pools_slopes:
        slopes = state.columns.reduced((prior.mean * prior.common.deviations)[None, 1:])[0]
        places = plan.shared_shape[1] * np.arange(1, plan.shared_shape[0])
        theta = shared.model.theta.at[places].set(slopes / priors.deviations[places])  # type: ignore[attr-defined]
        shared = shared._replace(model=shared.model._replace(theta=theta))
    return state._replace(
        plan=plan,
        arms=state.arms._replace(model=model),
        prior=_carried_own(new, state, 1),
        shared=shared._replace(priors=priors),
    )


@jit_with_options(FAST_COMPILE, static=(1,))
def with_columns(state: Policy, count: int, sample: Any, groups: Any, start: Start) -> Policy:
    """Lengthen the context by `count` columns, which were at their centre in all past rows."""
    plan, (x_dim, z_dim) = state.plan, state.plan.shared_shape
    axes = _added_axes(sample, z_dim) if plan.arm_dim else None
    more = Columns.fit(sample, groups, count, is_standard=True).with_axes(sample, axes)
    columns = state.columns.joined(more)
    plan = dataclasses.replace(
        plan,
        dim=plan.dim + len(groups),
        groups=plan.groups + count,
        axes=None if columns.axes is None else x_dim - 1 + len(more.axis_groups),
    )
    return _widened(state, blank(plan, columns, state.catalogue, start))


@jit_with_options(FAST_COMPILE, static=(1,))
def with_features(state: Policy, count: int, sample: Any, groups: Any, start: Start) -> Policy:
    """Give the arms `count` more columns. All arms so far have those of the sample's first row."""
    plan, catalogue = state.plan, state.catalogue
    assert catalogue is not None
    more = Columns.fit(sample, groups, count, is_standard=True)._replace(centre=sample[0])
    more = more.with_axes(sample, _added_axes(sample, plan.shared_shape[0]))
    columns, added = catalogue.columns.joined(more), len(more.axis_groups)
    before, after = jnp.split(catalogue.rows, [1 + plan.z_dim], axis=1)
    plan = dataclasses.replace(
        plan,
        arm_dim=plan.arm_dim + len(groups),
        arm_groups=plan.arm_groups + count,
        arm_axes=None if columns.axes is None else plan.z_dim + added,
    )
    rows = jnp.hstack([jnp.pad(before, ((0, 0), (0, added))), after])
    catalogue = catalogue._replace(columns=columns).holding(plan, rows)
    return _widened(state, blank(plan, state.columns, catalogue, start))


def _added_axes(sample: Array, other_side: int) -> int | None:
    """New columns add at most half as many products as a new policy has."""
    most = max(MOST_PRODUCTS // (2 * other_side), LEAST_AXES)
    return most if sample.shape[1] > most else None


def _widened(old: Policy, new: Policy) -> Policy:
    """Put what a policy has learnt into a blank one with more columns."""
    one, places = blank_arm(new.plan, new.dtype).model, np.arange(old.plan.own_dim)
    models = jax.vmap(lambda model: _embedded(model, one, places))(old.arms.model)
    shared = new.shared
    if old.shared is not None and shared is not None:
        matches = len(new.plan.matches)
        places = _table_places(old.plan.shared_shape, new.plan.shared_shape, matches)
        pairs = _table_places(_prior_shape(old.plan), _prior_shape(new.plan), matches)
        shared = old.shared._replace(
            model=_embedded(old.shared.model, shared.model, places),
            priors=_carried(shared.priors, old.shared.priors, pairs),
        )
    return old._replace(
        plan=new.plan,
        columns=new.columns,
        catalogue=new.catalogue,
        arms=old.arms._replace(model=models),
        prior=_carried_own(new, old, 1 + old.plan.groups),
        shared=shared,
    )


def _prior_shape(plan: Plan) -> tuple[int, int]:
    return 1 + plan.groups, 1 + plan.arm_groups + len(plan.matches)


def _table_places(old: tuple[int, int], new: tuple[int, int], matches: int) -> np.ndarray:
    """Return where each entry of a table lies in a larger one. The matches stay last."""
    columns = np.r_[: old[1] - matches, new[1] - matches : new[1]]
    return (np.arange(old[0])[:, None] * new[1] + columns).ravel()


def _carried(new: Priors, old: Priors, places: np.ndarray) -> Priors:
    """Give these groups the first of the old priors, where those were in use."""
    starts, logs = old.starts[: len(places)], old.logs[: len(places)]
    starts = new.starts.at[places].set(jnp.where(starts > 0, starts, new.starts[places]))
    logs = new.logs.at[places].set(jnp.where(old.starts[: len(places)] > 0, logs, 0))
    return new._replace(starts=starts).at_logs(logs)


def _carried_own(new: Policy, old: Policy, groups: int) -> Any:
    places, shared = np.arange(groups), min(old.plan.own_dim, new.plan.own_dim)
    return new.prior._replace(
        own=_carried(new.prior.own, old.prior.own, places),
        common=_carried(new.prior.common, old.prior.common, places),
        mean=new.prior.mean.at[:shared].set(old.prior.mean[:shared]),
        variances=new.prior.variances.at[:shared].set(old.prior.variances[:shared]),
    )


def _embedded(model: Any, like: Any, places: np.ndarray) -> State:
    """Return a model of the sizes of `like`, in which the old coordinates have these places."""
    if like.dim == model.dim:
        return model
    if like.rank and not model.rank:  # which then has one coordinate
        same = {name: getattr(model, name) for name in ("theta", "mass", "reward_mass")}
        root = lax.rsqrt(model.design)[None]
        model = psi.init(1, 1, variant="adaptive", dtype=model.dtype)._replace(root=root, **same)
    if not isinstance(model, DensePSI):
        names = {"theta", "basis", "scales", "design"} & vars(model).keys()
        placed = {
            name: getattr(like, name).at[..., places].set(getattr(model, name)) for name in names
        }
        return model._replace(dim=like.dim, **placed)
    # An exact model may have to be compressed.
    model = model._replace(rank=like.rank, buffer=like.buffer)
    model = rebuilt(model, jnp.ones(model.dim, model.dtype), like.dim - model.dim)
    sources = np.argsort(np.append(places, np.setdiff1d(np.arange(like.dim), places)))
    columns = ["theta", "root"] if isinstance(model, DensePSI) else ["theta", "basis", "scales"]
    return model._replace(**{name: getattr(model, name)[..., sources] for name in columns})
