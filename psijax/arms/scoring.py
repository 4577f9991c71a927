"""Scoring and ranking the arms of a stack."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psijax import bandit, buffers, checks, selection
from psijax.arms import chunks, pruning
from psijax.arms.stack import count_arms
from psijax.state import State


def _check(states: State, xs: Array) -> Array:
    arms = count_arms(states)
    return checks.floats("xs", xs, states.dtype, ("n", states.dim), ("n", arms, states.dim))


def ucb_scores(states: State, xs: ArrayLike, alpha: ArrayLike = 1.0) -> Array:
    """Return xᵀθ_a + alpha · √(xᵀA_a⁻¹x) for each context x and each arm a.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim).
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, (n, arms).

    Examples:
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1, ridge=4.0), 3)
        >>> pj.arms.ucb_scores(states, [[6, 0]]).tolist()
        [[3.0, 3.0, 3.0]]
    """
    return _ucb_scores(states, checks.numeric("xs", xs), checks.numeric("alpha", alpha))


@jax.jit
def _ucb_scores(states: State, xs: Array, alpha: Array) -> Array:
    return chunks.all_scores(states, _check(states, xs), alpha)


def top_k(
    states: State, xs: ArrayLike, k: int, alpha: ArrayLike = 1.0, mask: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Return the k best arms of each context by `ucb_scores`, without holding all the scores.

    In a large stack, bounds from the means rule out most arms, and only the others are scored. The
    result is that of scoring them all.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim).
        k: How many to return. Static.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.
        mask: True where an arm is allowed, (arms,) or (n, arms).

    Returns:
        The scores and the arms, each (n, k), best first. Ties go to the lower id, and −inf and −1
        fill what is left.

    Examples:
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1), 3)
        >>> pj.arms.top_k(states, [[1, 0]], k=3, mask=[False, True, True])[1].tolist()
        [[1, 2, -1]]
    """
    xs, alpha = checks.numeric("xs", xs), checks.numeric("alpha", alpha)
    return _top_k(states, xs, checks.integer("k", k, minimum=0), alpha, selection.as_mask(mask))


@partial(jax.jit, static_argnums=2)
def _top_k(
    states: State, xs: Array, k: int, alpha: Array, mask: Array | None
) -> tuple[Array, Array]:
    xs = _check(states, xs)
    rows, arms = xs.shape[0], count_arms(states)
    alpha = checks.floats("alpha", alpha, states.dtype, ())
    if mask is not None:
        checks.shape("mask", mask, (arms,), (rows, arms))
        mask = jnp.atleast_2d(mask.astype(bool))
    search = pruning.pruned_top_k if pruning.pays(states, xs, k) else chunks.scanned_top_k
    return search(states, xs, k, alpha, mask)


def thompson_scores(key: Array, states: State, xs: ArrayLike, scale: ArrayLike = 1.0) -> Array:
    """Score with one independent draw from N(θ_a, scale² A_a⁻¹) for each arm a.

    Args:
        key: A JAX random key.
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim).
        scale: How far draws stray from θ. 0 gives the means.

    Returns:
        The scores, (n, arms).

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1), 3)
        >>> pj.arms.thompson_scores(jax.random.key(0), states, [[1, 0]]).shape
        (1, 3)
    """
    xs, scale = checks.numeric("xs", xs), checks.numeric("scale", scale)
    return _thompson_scores(buffers.private(key), states, xs, scale)


@jax.jit
def _thompson_scores(key: Array, states: State, xs: Array, scale: Array) -> Array:
    xs = _check(states, xs)
    axes = (0, states._arm_axes(), None if xs.ndim == 2 else 1, None)
    keys = jax.random.split(key, count_arms(states))
    return jax.vmap(bandit.thompson_scores, axes, out_axes=1)(keys, states, xs, scale)
