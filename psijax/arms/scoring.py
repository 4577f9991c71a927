"""Scoring and ranking the arms of a stack."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psijax import bandit, selection
from psijax._inputs import checks, contexts, host_arrays, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._inputs.sparse import Sparse
from psijax._xla.jit import ONE_THREAD, jit_with_options
from psijax._xla.sparse_rows import FEW_GATHERS, Contexts, SparseRows
from psijax.arms import full_scan, pruning
from psijax.arms.stack import arm_axes, count_arms
from psijax.state import State, projected_dim

T = TypeVar("T")

# What gathering one number costs, in numbers of a dense product. Contexts that share a dense
# product share its reading of the stack, so it gains on gathering until arithmetic is the limit.
GATHER_COST = 40
_MOST_GATHER_COST = 512


def _check(states: State, xs: Contexts) -> Contexts:
    arms = count_arms(states)
    xs = contexts.check("xs", xs, states.dtype, ("n", states.dim), ("n", arms, states.dim))
    return dataclasses.replace(xs, num_arms=arms) if isinstance(xs, SparseRows) else xs


def _gathered(states: State, xs: Contexts) -> int | None:
    """The numbers that scoring gathers for each entry, or None if dense windows are faster."""
    if not isinstance(xs, SparseRows) or not bandit.gathers(states, xs):
        return None
    sharing = len(xs) if xs.ndim == 2 else 1
    if xs.dim <= xs.nnz * min(GATHER_COST * sharing, _MOST_GATHER_COST):
        return None
    return count_arms(states) * projected_dim(states)


def _gathers_few(states: State, xs: Any) -> bool:
    """Whether these are sparse contexts that take less time than waking a thread does."""
    if not isinstance(xs, Sparse | SparseRows):
        return False
    return count_arms(states) * projected_dim(states) * xs.values.size <= FEW_GATHERS


@scipy_sparse.split_large_matrix()
def predict(states: State, xs: ContextsLike) -> tuple[Array, Array]:
    """Return the mean xᵀθ_a and the width √(xᵀA_a⁻¹x) for each context x and each arm a.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim). Or a `Sparse`.

    Returns:
        The means and the widths, each (n, arms).

    Raises:
        ValueError: If `states` is not a stack, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> mean, width = pj.arms.predict(pj.arms.init(pj.init(2, 1, ridge=4.0), 2), [[6, 0]])
        >>> mean.tolist(), width.tolist()
        ([[0.0, 0.0]], [[3.0, 3.0]])
    """
    return _predict(states, contexts.convert("xs", xs))


@jax.jit
def _predict(states: State, xs: Contexts) -> tuple[Array, Array]:
    return _for_all_arms(bandit.predict, states, xs)


def _for_all_arms(function: Callable[..., T], states: State, xs: Contexts) -> T:
    xs = _check(states, xs)

    def of_window(xs: Contexts) -> T:
        if isinstance(xs, SparseRows):
            return full_scan.at_once(function, states, xs)
        return full_scan.in_chunks(function, states, xs)

    return contexts.in_windows(of_window, xs, _gathered(states, xs))


@scipy_sparse.split_large_matrix()
def ucb_scores(states: State, xs: ContextsLike, alpha: ArrayLike = 1.0) -> Array:
    """Return xᵀθ_a + alpha · √(xᵀA_a⁻¹x) for each context x and each arm a.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim). Or a `Sparse`.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, (n, arms).

    Raises:
        ValueError: If `states` is not a stack, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1, ridge=4.0), 3)
        >>> pj.arms.ucb_scores(states, [[6, 0]]).tolist()
        [[3.0, 3.0, 3.0]]
    """
    xs, alpha = contexts.convert("xs", xs), checks.numeric("alpha", alpha)
    return (_few_ucb_scores if _gathers_few(states, xs) else _ucb_scores)(states, xs, alpha)


@jax.jit
def _ucb_scores(states: State, xs: Contexts, alpha: Array) -> Array:
    return _for_all_arms(partial(bandit.ucb_scores, alpha=alpha), states, xs)


@scipy_sparse.split_large_matrix()
def top_k(
    states: State, xs: ContextsLike, k: int, alpha: ArrayLike = 1.0, mask: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Return the k best arms of each context by `ucb_scores`, without holding all the scores.

    In a large stack, bounds from the means rule out most arms, and only the others are scored. The
    result is that of scoring them all.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim). Or a `Sparse`.
        k: How many to return. Static.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.
        mask: True where an arm is allowed, (arms,) or (n, arms).

    Returns:
        The scores and the arms, each (n, k), best first. Ties go to the lower id, and −inf and −1
        fill what is left.

    Raises:
        ValueError: If `states` is not a stack, a shape does not fit, or `k` is negative.

    Examples:
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1), 3)
        >>> pj.arms.top_k(states, [[1, 0]], k=3, mask=[False, True, True])[1].tolist()
        [[1, 2, -1]]
    """
    xs, alpha = contexts.convert("xs", xs), checks.numeric("alpha", alpha)
    search = _few_top_k if _gathers_few(states, xs) else _top_k
    return search(states, xs, checks.integer("k", k, minimum=0), alpha, selection.as_mask(mask))


@partial(jax.jit, static_argnums=2)
def _top_k(
    states: State, xs: Contexts, k: int, alpha: Array, mask: Array | None
) -> tuple[Array, Array]:
    xs = _check(states, xs)
    rows, arms = xs.shape[0], count_arms(states)
    alpha = checks.floats("alpha", alpha, states.dtype, ())
    if mask is not None:
        checks.shape("mask", mask, (arms,), (rows, arms))
        mask = jnp.atleast_2d(mask.astype(bool))

    def search(xs: Contexts, mask: Array | None = mask) -> tuple[Array, Array]:
        if isinstance(xs, SparseRows):
            # Bounds would save little, since the arms that they leave would be copied whole.
            allowed = None if mask is None else jnp.broadcast_to(mask, (len(xs), arms))
            return selection.top_k(full_scan.score(states, xs, alpha), k, allowed)
        if pruning.is_worthwhile(states, xs, k):
            return pruning.pruned_top_k(states, xs, k, alpha, mask)
        return full_scan.scanned_top_k(states, xs, k, alpha, mask)

    own = () if mask is None or len(mask) == 1 else (mask,)
    return contexts.in_windows(search, xs, _gathered(states, xs), *own)


_few_ucb_scores = jit_with_options(ONE_THREAD)(_ucb_scores)
_few_top_k = jit_with_options(ONE_THREAD, static=(2,))(_top_k)


@scipy_sparse.split_large_matrix()
def thompson_scores(key: Array, states: State, xs: ContextsLike, scale: ArrayLike = 1.0) -> Array:
    """Score with one independent draw from N(θ_a, scale² A_a⁻¹) for each arm a.

    Args:
        key: A JAX random key.
        states: A stack of arms, from `psijax.arms.init`.
        xs: Contexts, (n, dim) if all arms share them, or else (n, arms, dim). Or a `Sparse`.
        scale: How far draws stray from θ. 0 gives the means.

    Returns:
        The scores, (n, arms).

    Raises:
        ValueError: If `states` is not a stack, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> states = pj.arms.init(pj.init(dim=2, rank=1), 3)
        >>> pj.arms.thompson_scores(jax.random.key(0), states, [[1, 0]]).shape
        (1, 3)
    """
    xs, scale = contexts.convert("xs", xs), checks.numeric("scale", scale)
    return _thompson_scores(host_arrays.private_copy(key), states, xs, scale)


@jax.jit
def _thompson_scores(key: Array, states: State, xs: Contexts, scale: Array) -> Array:
    xs = _check(states, xs)
    axes = (0, arm_axes(states), None if xs.ndim == 2 else 1, None)
    keys = jax.random.split(key, count_arms(states))
    return jax.vmap(bandit.thompson_scores, axes, out_axes=1)(keys, states, xs, scale)
