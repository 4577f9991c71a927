"""Updates and scores that run where the arms live. Every process passes the same arguments."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from psijax import arms, bandit
from psijax._inputs import batches, checks, contexts, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._xla.mesh import without_mesh
from psijax._xla.sparse_rows import C, Contexts
from psijax.arms.training import prepare_log
from psijax.selection import as_mask, best_of_shards
from psijax.sharding.layout import Layout, Sharded, require_sharded
from psijax.state import State

_EVERYWHERE = PartitionSpec()


@without_mesh
@scipy_sparse.split_large_matrix("arm_ids", "rewards", "weights", learns=True)
def update(
    sharded: Sharded,
    arm_ids: ArrayLike,
    xs: ContextsLike,
    rewards: ArrayLike,
    weights: ArrayLike | None = None,
) -> Sharded:
    """Do `arms.update`. Each shard sees the whole log and learns its own rows.

    Args:
        sharded: A stack on a mesh.
        arm_ids: The arm of each row, (n,) integers.
        xs: One context a row, (n, dim), or a `Sparse`.
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new sharded stack.

    Raises:
        ValueError: If `sharded` is not a stack on a mesh, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1, ridge=4.0), 3, mesh)
        >>> sharded = pj.sharding.update(sharded, [2], [[2, 0]], [2.0])
        >>> pj.sharding.ucb_scores(sharded, [[1, 0]], alpha=0).round(3).tolist()
        [[0.0, 0.0, 0.5]]
    """
    require_sharded(sharded)
    return _update(sharded, *prepare_log(sharded.states, arm_ids, xs, rewards, weights))


@jax.jit
def _update(
    sharded: Sharded, arm_ids: Array, xs: Contexts, rewards: Array, weights: Array | None
) -> Sharded:
    layout, specs = sharded.layout, sharded.layout.specs(sharded.states)
    batch = batches.check(sharded.states.dim, sharded.states.dtype, xs, rewards, weights)
    checks.shape("arm_ids", arm_ids, batch[1].shape)

    def local(states: State, arm_ids: Array, xs: Contexts, rewards: Array, weights: Array) -> State:
        known = (arm_ids >= 0) & (arm_ids < layout.num_arms)
        own = jnp.where(known, arm_ids - layout.first(), -1)
        # The first shard counts the rows of unknown arms. To the others they are padding.
        mine = jnp.where(known, (own >= 0) & (own < layout.block), layout.first() == 0)
        return arms.update(states, own, xs, rewards, jnp.where(mine, weights, 0))

    run = layout.map(local, (specs, *[_EVERYWHERE] * 4), specs)
    return sharded._replace(states=run(sharded.states, arm_ids, *batch))


@without_mesh
def forget(sharded: Sharded, factor: ArrayLike) -> Sharded:
    """Do `psijax.forget` where the arms live.

    Args:
        sharded: A stack on a mesh, of an algorithm that can forget.
        factor: Above 0 and at most 1: a scalar, or one for each arm.

    Returns:
        The new sharded stack.

    Raises:
        ValueError: If the algorithm cannot forget, or a factor that can be read is out of range.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1), 2, mesh)
        >>> sharded = pj.sharding.forget(pj.sharding.update(sharded, [1], [[2, 0]], [2.0]), 0.25)
        >>> pj.sharding.ucb_scores(sharded, [[1, 0]], alpha=0).round(3).tolist()
        [[0.0, 0.5]]
    """
    require_sharded(sharded)
    return _forget(sharded, bandit.checked_factor(factor, sharded.states.dtype))


@jax.jit
def _forget(sharded: Sharded, factor: Array) -> Sharded:
    layout, specs = sharded.layout, sharded.layout.specs(sharded.states)
    factor = checks.floats("factor", factor, sharded.states.dtype, (), (layout.num_arms,))

    def local(states: State, factor: Array) -> State:
        faded = bandit.forget(states, _per_arm(layout, factor, 0) if factor.ndim else factor)
        return faded._replace(skipped=jnp.where(layout.real(), faded.skipped, states.skipped))

    run = layout.map(local, (specs, _EVERYWHERE), specs)
    return sharded._replace(states=run(sharded.states, factor))


def _per_arm(layout: Layout, values: C, axis: int) -> C:
    """Inside `shard_map`: this block's part of arrays that have an axis of arms."""

    def own(part: Array) -> Array:
        added = layout.padded - layout.num_arms
        part = jnp.pad(part, [(0, added * (each == axis)) for each in range(part.ndim)])
        return lax.dynamic_slice_in_dim(part, layout.first(), layout.block, axis)

    return jax.tree.map(own, values)


def _check(sharded: Sharded, xs: Contexts, alpha: Array) -> tuple[Contexts, Array]:
    states, count = sharded.states, require_sharded(sharded).num_arms
    xs = contexts.check("xs", xs, states.dtype, ("n", states.dim), ("n", count, states.dim))
    return xs, checks.floats("alpha", alpha, states.dtype, ())


@without_mesh
@scipy_sparse.split_large_matrix()
def ucb_scores(sharded: Sharded, xs: ContextsLike, alpha: ArrayLike = 1.0) -> Array:
    """Do `arms.ucb_scores` where the arms live.

    Args:
        sharded: A stack on a mesh.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim). Or a `Sparse`.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, (n, arms). They stay sharded if the arms divide evenly. JAX cannot hold an
        uneven array that way, so otherwise every device gets them all.

    Raises:
        ValueError: If `sharded` is not a stack on a mesh, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1, ridge=4.0), 3, mesh)
        >>> pj.sharding.ucb_scores(sharded, [[6, 0]]).tolist()
        [[3.0, 3.0, 3.0]]
    """
    require_sharded(sharded)
    return _ucb_scores(sharded, contexts.convert("xs", xs), checks.numeric("alpha", alpha))


@jax.jit
def _ucb_scores(sharded: Sharded, xs: Contexts, alpha: Array) -> Array:
    layout = sharded.layout
    even = layout.padded == layout.num_arms

    def local(states: State, xs: Contexts, alpha: Array) -> Array:
        scores = arms.ucb_scores(states, xs if xs.ndim == 2 else _per_arm(layout, xs, 1), alpha)
        if even:
            return scores
        return lax.all_gather(scores, layout.axes, axis=1, tiled=True)[:, : layout.num_arms]

    inputs = layout.specs(sharded.states), _EVERYWHERE, _EVERYWHERE
    run = layout.map(local, inputs, PartitionSpec(None, layout.axes) if even else _EVERYWHERE)
    return run(sharded.states, *_check(sharded, xs, alpha))


@without_mesh
@scipy_sparse.split_large_matrix()
def top_k(
    sharded: Sharded,
    xs: ContextsLike,
    k: int,
    alpha: ArrayLike = 1.0,
    mask: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Do `arms.top_k`. Only each shard's k candidates are exchanged.

    Args:
        sharded: A stack on a mesh.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim). Or a `Sparse`.
        k: How many to return. Static.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.
        mask: True where an arm is allowed, (arms,) or (n, arms).

    Returns:
        The scores and the arms, each (n, k), on every device.

    Raises:
        ValueError: If `sharded` is not a stack on a mesh, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1, ridge=4.0), 3, mesh)
        >>> pj.sharding.top_k(sharded, [[6, 0]], k=2, mask=[False, True, True])[1].tolist()
        [[1, 2]]
    """
    require_sharded(sharded)
    xs, alpha = contexts.convert("xs", xs), checks.numeric("alpha", alpha)
    return _top_k(sharded, xs, checks.integer("k", k, minimum=0), alpha, as_mask(mask))


@partial(jax.jit, static_argnums=2)
def _top_k(
    sharded: Sharded, xs: Contexts, k: int, alpha: Array, mask: Array | None
) -> tuple[Array, Array]:
    layout = sharded.layout
    xs, alpha = _check(sharded, xs, alpha)
    if mask is not None:
        checks.shape("mask", mask, (layout.num_arms,), (xs.shape[0], layout.num_arms))

    def local(states: State, xs: Contexts, alpha: Array, mask: Array | None) -> tuple[Array, Array]:
        allowed = layout.real() if mask is None else _per_arm(layout, mask, mask.ndim - 1)
        own = xs if xs.ndim == 2 else _per_arm(layout, xs, 1)
        best = arms.top_k(states, own, k, alpha, allowed)
        return best_of_shards(best, layout.first(), layout.axes)

    run = layout.map(local, (layout.specs(sharded.states), *[_EVERYWHERE] * 3), _EVERYWHERE)
    return run(sharded.states, xs, alpha, mask)
