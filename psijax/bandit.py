"""Updating, scoring and forgetting for one model: the checks, then the state's own maths.

Each public function only turns lists into arrays and calls its jit-compiled twin, because `jit`
would take every number in a list as an argument of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from psijax._inputs import batches, checks, contexts, host_arrays, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._inputs.screening import Screening, TrainingRows, scaled, screen
from psijax._xla.control_flow import once_if, tree_where
from psijax._xla.forward_only import forward_only
from psijax._xla.indexing import nonzero_first
from psijax._xla.jit import (
    FAST_COMPILE,
    are_transfers_guarded,
    by_platform,
    jit_with_options,
)
from psijax._xla.sparse_rows import Contexts, KroneckerRows, SparseRows, dense, flattened
from psijax.baselines import per_coordinate
from psijax.baselines.exact import LinUCB, ShermanMorrison
from psijax.baselines.exact_derivative import batch_tangent
from psijax.linalg import matmul, safe_sqrt
from psijax.state import CanForget, S, State, require_single, require_state

# A gather reads a cache line for each entry, so shorter contexts are scored faster as dense ones.
_LINE_FLOATS = 16
# Forgetting amplifies rounding errors by one over its factor, so a smaller one takes several steps.
_LEAST_FACTOR = 1 / 16


def rank1_update(state: S, x: ContextsLike, reward: ArrayLike, weight: ArrayLike = 1.0) -> S:
    """Learn one observation: A += weight · xxᵀ and b += weight · reward · x.

    A row with a non-finite value or a negative weight is left out and counted in
    `state.skipped`. Weight 0 is padding: no effect and no count.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        x: The context, (dim,), or a `Sparse`.
        reward: What it earned, a scalar.
        weight: How many rows it counts as, a scalar.

    Returns:
        The new state. The old one is unchanged.

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1, ridge=4.0), [1, 0], reward=1)
        >>> round(float(pj.predict(state, [1, 0])[0]), 6)
        0.2
    """
    reward, weight = checks.numeric("reward", reward), checks.numeric("weight", weight)
    return _rank1_update(state, contexts.convert_row("x", x), reward, weight)


@jit_with_options(FAST_COMPILE)
def _rank1_update(state: S, x: Contexts, reward: Array, weight: Array) -> S:
    require_single(state)
    x = contexts.check("x", x, state.dtype, (state.dim,))
    reward = checks.floats("reward", reward, state.dtype, ())
    weight = checks.floats("weight", weight, state.dtype, ())
    screening = screen(x, reward, weight, state.ridge)
    state, scale = _count_rows(state, screening), screening.scale
    if per_coordinate.can_learn(state, x):
        return per_coordinate.learn(state, x[None], reward[None], scale[None])
    return state._learn_row(scaled(dense(x), scale), scaled(reward, scale))


@scipy_sparse.split_large_matrix("rewards", "weights", learns=True)
def batch_update(
    state: S, xs: ContextsLike, rewards: ArrayLike, weights: ArrayLike | None = None
) -> S:
    """Learn many rows, in order and in time linear in their number.

    A += Σ weight · xxᵀ and b += Σ weight · reward · x. Bad rows and padding are treated as in
    `rank1_update`, and the two can be mixed freely. Outside `jit`, all lengths up to 4,096 share
    three compilations, unless contexts are so long that padding them would cost more.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: One context a row, (n, dim), or a `Sparse`.
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new state. The old one is unchanged.

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> state = pj.batch_update(pj.init(dim=2, rank=1), [[1, 0], [float("nan"), 0]], [1, 1])
        >>> int(state.skipped), round(float(pj.predict(state, [1, 0])[0]), 6)
        (1, 0.5)
    """
    require_single(state)
    return _batch_update(state, *batches.prepare(state.dim, state.dtype, xs, rewards, weights))


@jit_with_options(FAST_COMPILE)
def _batch_update(state: S, xs: Contexts, rewards: Array, weights: Array | None) -> S:
    require_single(state)
    return learn_rows(state, *batches.check(state.dim, state.dtype, xs, rewards, weights))


def learn_rows(state: S, xs: Contexts | KroneckerRows, rewards: Array, weights: Array) -> S:
    """Do `batch_update` in traced code, for arrays that have been checked."""
    if len(rewards) == 0:
        return state
    state = _count_rows(state, screen(xs, rewards, weights, state.ridge))
    if isinstance(state, LinUCB | ShermanMorrison):
        return _learn_exactly(state, xs, rewards, weights)
    is_one_step = per_coordinate.can_learn(state, xs) and len(rewards) == 1
    return (_learn if is_one_step else forward_only(_learn))(state, xs, rewards, weights)


def _learn(state: S, xs: Contexts | KroneckerRows, rewards: Array, weights: Array) -> S:
    """Learn rows that have been counted."""
    screening = screen(xs, rewards, weights, state.ridge)
    if per_coordinate.can_learn(state, xs):
        return per_coordinate.learn(state, xs, rewards, screening.scale)
    order, live = nonzero_first(screening.live)
    rows = TrainingRows(xs, rewards, screening.scale, order, live * 0, live, len(order))

    def tested(state: S) -> S:
        return once_if(live > 0, lambda state: state._learn_batch(rows), state)

    def untested(state: S) -> S:
        return tree_where(live > 0, state._learn_batch(rows), state)

    return by_platform(tested, untested, state)


_learn_exactly = jax.custom_jvp(_learn)


@_learn_exactly.defjvp
def _differentiate(primals: Any, tangents: Any) -> Any:
    new = _learn_exactly(*primals)
    return new, batch_tangent(primals[0], new, tangents[0], primals[1:], tangents[1:])


def _count_rows(state: S, screening: Screening) -> S:
    return state._replace(
        skipped=state.skipped + jnp.sum(screening.skipped, dtype=jnp.int32),
        mass=state.mass + jnp.sum(screening.mass),
        reward_mass=state.reward_mass + jnp.sum(screening.reward_mass),
    )


def forget(state: S, factor: ArrayLike) -> S:
    """Multiply the weight of every past row by γ: A ← λI + γ(A − λI) and b ← γb.

    The ridge is left whole, so widths never grow past an untrained model's. For a half-life of h
    rows, call it after every n rows with γ = 0.5 ** (n/h).

    Args:
        state: One model or a stack, of any variant but the paper's, or `linucb`,
            `sherman_morrison` or `diagonal`.
        factor: γ, above 0 and at most 1: a scalar, or for a stack also one for each arm. If it is
            traced or on an accelerator, one outside that range changes nothing and is counted in
            `state.skipped`.

    Returns:
        The new state. The old one is unchanged.

    Raises:
        ValueError: If the algorithm cannot forget, or a factor that can be read is out of range.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=1, rank=1), [1], reward=1)
        >>> round(float(pj.predict(pj.forget(state, 0.5), [1])[0]), 4)
        0.3333
    """
    require_forgetful("forget", state)
    return _forget(state, checked_factor(factor, state.dtype))


def require_forgetful(function: str, state: State) -> None:
    """Refuse an algorithm that cannot forget."""
    if not isinstance(state, State) or not isinstance(state, CanForget):
        is_sharded = function == "forget" and type(state).__name__ == "Sharded"
        raise ValueError(
            f"{function} takes the calibrated, stable or adaptive variant, or the baselines "
            f"linucb, sherman_morrison or diagonal, got {type(state).__name__}"
            + "; use psijax.sharding.forget"
            * is_sharded
        )


def checked_factor(factor: ArrayLike, dtype: np.dtype) -> Any:
    """Refuse a factor out of range, unless it is traced or must stay on its device."""
    array = checks.numeric_view("factor", factor)
    if not host_arrays.is_readable(array):
        return array
    known = np.asarray(array)
    if np.iscomplexobj(known) or not ((known > 0) & (known <= 1)).all():
        raise ValueError(f"factor must be above 0 and at most 1, got {factor}")
    known = np.maximum(known.astype(dtype), np.finfo(dtype).tiny)
    return jax.device_put(known) if are_transfers_guarded() else known


@jit_with_options(FAST_COMPILE)
def _forget(state: S, factor: Array) -> S:
    factor = checks.floats("factor", factor, state.dtype, *dict.fromkeys([(), state.ridge.shape]))
    valid = (factor > 0) & (factor <= 1)
    steps = _forget_in_steps
    for _ in state.ridge.shape:
        steps = jax.vmap(steps, (0, 0 if factor.ndim else None))
    decayed = steps(state, jnp.where(valid, factor, 1))
    return decayed._replace(skipped=state.skipped + (~valid).astype(jnp.int32))


@forward_only
def _forget_in_steps(state: S, factor: Array) -> S:
    def step(carry: tuple[Any, Array]) -> tuple[S, Array]:
        state, left = carry
        factor = jnp.maximum(left, _LEAST_FACTOR)
        state = state._replace(mass=factor * state.mass, reward_mass=factor * state.reward_mass)
        return state._forget(factor), jnp.minimum(left / _LEAST_FACTOR, 1)

    return lax.while_loop(lambda carry: carry[1] < 1, step, (state, factor))[0]


@scipy_sparse.split_large_matrix()
def predict(state: State, xs: ContextsLike) -> tuple[Array, Array]:
    """Return the mean xᵀθ and the width √(xᵀA⁻¹x) of each context, where θ = A⁻¹b.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: Contexts, (..., dim), or a `Sparse`.

    Returns:
        The means and the widths, each of shape (...).

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> mean, width = pj.predict(pj.init(dim=2, rank=1, ridge=4.0), [[6, 0]])
        >>> mean.tolist(), width.tolist()
        ([0.0], [3.0])
    """
    return _predict(state, contexts.convert("xs", xs))


def _check_contexts(state: State, xs: Contexts) -> Contexts:
    require_single(state)
    return contexts.check("xs", xs, state.dtype, (*contexts.leading_axes(xs), state.dim))


def gathers(state: State, xs: Contexts) -> bool:
    """Whether these contexts are scored from their own columns of the model alone."""
    is_sparse_enough = isinstance(xs, SparseRows) and xs.dim > _LINE_FLOATS * xs.nnz
    return is_sparse_enough and state._projected_dim() is not None


def moments(state: State, xs: Contexts) -> tuple[Array, Array]:
    """Return xᵀθ and xᵀA⁻¹x for rows of either kind."""
    gathered = state._projected_dim() if gathers(state, xs) else None
    return contexts.in_windows(state._moments, xs, gathered)


@jax.jit
def _predict(state: State, xs: Contexts) -> tuple[Array, Array]:
    xs = _check_contexts(state, xs)
    mean, variance = moments(state, flattened(xs))
    return mean.reshape(xs.shape[:-1]), safe_sqrt(variance).reshape(xs.shape[:-1])


@scipy_sparse.split_large_matrix()
def ucb_scores(state: State, xs: ContextsLike, alpha: ArrayLike = 1.0) -> Array:
    """Return the upper confidence bound xᵀθ + alpha · √(xᵀA⁻¹x) of each context.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: Contexts, (..., dim), or a `Sparse`.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, of shape (...).

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> pj.ucb_scores(pj.init(dim=2, rank=1, ridge=4.0), [[6, 0], [0, 2]]).tolist()
        [3.0, 1.0]

    References:
        Li, Chu, Langford and Schapire, "A Contextual-Bandit Approach to Personalized News Article
        Recommendation", 2010.
    """
    return _ucb_scores(state, contexts.convert("xs", xs), checks.numeric("alpha", alpha))


@jax.jit
def _ucb_scores(state: State, xs: Contexts, alpha: Array) -> Array:
    mean, width = _predict(state, xs)
    return mean + checks.floats("alpha", alpha, state.dtype, ()) * width


@scipy_sparse.split_large_matrix()
def thompson_scores(key: Array, state: State, xs: ContextsLike, scale: ArrayLike = 1.0) -> Array:
    """Score all contexts with one draw from N(θ, scale² A⁻¹), which PSI makes in O(dim · rank).

    Args:
        key: A JAX random key.
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: Contexts, (..., dim), or a `Sparse`.
        scale: How far draws stray from θ. 0 gives the means.

    Returns:
        The scores, of shape (...).

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> scores = pj.thompson_scores(jax.random.key(0), pj.init(2, 1), [[1, 0], [2, 0]])
        >>> bool(scores[1] == 2 * scores[0])
        True
    """
    xs, scale = contexts.convert("xs", xs), checks.numeric("scale", scale)
    return _thompson_scores(host_arrays.private_copy(key), state, xs, scale)


@jax.jit
def _thompson_scores(key: Array, state: State, xs: Contexts, scale: Array) -> Array:
    xs = _check_contexts(state, xs)
    scale = checks.floats("scale", scale, state.dtype, ())
    noise = state._noise(key)
    drawn = xs.dot(noise) if isinstance(xs, SparseRows) else matmul(xs, noise)
    return _predict(state, xs)[0] + scale * drawn


class Diagnostics(NamedTuple):
    """The health of a model, or of each arm of a stack."""

    skipped: Array
    condition: Array
    precision_lost: Array


def diagnose(state: State) -> Diagnostics:
    """Report bad rows, and whether the dtype still carries the model.

    Scores stay finite once precision is lost, but can be off by a percent or far more. Then scale
    the features down, raise the ridge, or use float64, which a TPU does not have.

    Args:
        state: One model, or a stack.

    Returns:
        `skipped`, the number of bad rows; `condition`, an upper bound on the condition number of A;
        and `precision_lost`, which is true once that is too large for the algorithm and the dtype.
        For the adaptive and calibrated variants, `condition` leaves out the scales of the columns
        once they have compressed. For a stack, each has one value an arm.

    Raises:
        ValueError: If `state` is not a model or a stack.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1e5, 0], 1.0)
        >>> bool(pj.diagnose(state).precision_lost)
        True
    """
    require_state(state)
    condition, factor = state._conditioning()
    error = condition * factor * jnp.finfo(state.dtype).eps
    return Diagnostics(jnp.copy(state.skipped), condition, ~(error < 1))
