"""Updating and scoring one model: the checks, then the state's own maths.

Each public function only turns lists into arrays and calls its jit-compiled twin, because `jit`
would take every number in a list as an argument of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psijax._inputs import checks, contexts, host_arrays, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._inputs.padding import padded_batch, worth_padding
from psijax._inputs.screening import Rows, scaled, screen
from psijax._inputs.sparse import Sparse
from psijax._xla.control_flow import chosen, once_if
from psijax._xla.indexing import true_places
from psijax._xla.jit import QUICK, by_platform, entry_point, is_traced
from psijax._xla.sparse_rows import Contexts, Entries, dense, flattened
from psijax.baselines import per_coordinate
from psijax.linalg import matmul, safe_sqrt
from psijax.state import State, require_single, require_state

S = TypeVar("S", bound=State)

# A gather reads a cache line for each entry, so shorter contexts are scored faster as dense ones.
_LINE_FLOATS = 16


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

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1, ridge=4.0), [1, 0], reward=1)
        >>> round(float(pj.predict(state, [1, 0])[0]), 6)
        0.2
    """
    row = contexts.given("x", x)
    if isinstance(row, Entries) and row.shape[:-1] == (1,):
        row = row[0]  # as SciPy gives a row of a matrix
    reward, weight = checks.numeric("reward", reward), checks.numeric("weight", weight)
    return _rank1_update(state, row, reward, weight)


@entry_point(QUICK)
def _rank1_update(state: S, x: Contexts, reward: Array, weight: Array) -> S:
    require_single(state)
    x = contexts.checked("x", x, state.dtype, (state.dim,))
    reward = checks.floats("reward", reward, state.dtype, ())
    weight = checks.floats("weight", weight, state.dtype, ())
    verdict = screen(x, reward, weight, state.ridge)
    state, scale = state._tally(verdict), verdict.scale
    if per_coordinate.apply_to(state, x):
        return per_coordinate.learn(state, x[None], reward[None], scale[None])
    return state._learn_row(scaled(dense(x), scale), scaled(reward, scale))


@scipy_sparse.in_pieces("rewards", "weights", learns=True)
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

    Examples:
        >>> import psijax as pj
        >>> state = pj.batch_update(pj.init(dim=2, rank=1), [[1, 0], [float("nan"), 0]], [1, 1])
        >>> int(state.skipped), round(float(pj.predict(state, [1, 0])[0]), 6)
        (1, 0.5)
    """
    require_single(state)
    held = xs.values if isinstance(xs, Sparse) else xs
    if isinstance(held, Array) and not is_traced() and not worth_padding(held):
        return _batch_update(state, *as_arrays(xs, rewards, weights))
    return _batch_update(state, *prepare_batch(state, xs, rewards, weights))


def prepare_batch(
    state: State, xs: ContextsLike, rewards: ArrayLike, weights: ArrayLike | None, keep: int = -1
) -> tuple[Any, ...]:
    """Turn a batch into arrays. In a plain call, pad one of more than `keep` rows."""
    if is_traced():
        return as_arrays(xs, rewards, weights)
    # Padding makes the copy that a caller's arrays need.
    batch = as_arrays(xs, rewards, weights, checks.borrowed)
    return padded_batch(state.dim, state.dtype, *batch, keep)


def as_arrays(
    xs: ContextsLike,
    rewards: ArrayLike,
    weights: ArrayLike | None,
    convert: Callable[[str, ArrayLike], Array] = checks.numeric,
) -> tuple[Contexts, Array, Array | None]:
    """Turn the parts of a batch into arrays."""
    return (
        contexts.given("xs", xs, convert),
        convert("rewards", rewards),
        None if weights is None else convert("weights", weights),
    )


def check_batch(
    state: State, xs: Contexts, rewards: Array, weights: Array | None
) -> tuple[Contexts, Array, Array]:
    """Check the shapes of a batch and cast it to the state's dtype."""
    xs = xs.reshape(0, state.dim) if isinstance(xs, Array) and xs.shape == (0,) else xs
    xs = contexts.checked("xs", xs, state.dtype, ("n", state.dim))
    rewards = checks.floats("rewards", rewards, state.dtype, xs.shape[:1])
    if weights is None:
        return xs, rewards, jnp.ones_like(rewards)
    return xs, rewards, checks.floats("weights", weights, state.dtype, xs.shape[:1])


@entry_point(QUICK)
def _batch_update(state: S, xs: Contexts, rewards: Array, weights: Array | None) -> S:
    require_single(state)
    xs, rewards, weights = check_batch(state, xs, rewards, weights)
    if xs.shape[0] == 0:
        return state
    verdict = screen(xs, rewards, weights, state.ridge)
    if per_coordinate.apply_to(state, xs):
        return per_coordinate.learn(state._tally(verdict), xs, rewards, verdict.scale)
    order, live = true_places(verdict.live)
    rows = Rows(xs, rewards, verdict.scale, order, live * 0, live, len(order))

    def tested(state: S) -> S:
        return once_if(live > 0, lambda state: state._learn_rows(rows), state)

    def untested(state: S) -> S:
        return chosen(live > 0, state._learn_rows(rows), state)

    return by_platform(tested, untested, state._tally(verdict))


@scipy_sparse.in_pieces()
def predict(state: State, xs: ContextsLike) -> tuple[Array, Array]:
    """Return the mean xᵀθ and the width √(xᵀA⁻¹x) of each context, where θ = A⁻¹b.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: Contexts, (..., dim), or a `Sparse`.

    Returns:
        The means and the widths, each of shape (...).

    Examples:
        >>> import psijax as pj
        >>> mean, width = pj.predict(pj.init(dim=2, rank=1, ridge=4.0), [[6, 0]])
        >>> mean.tolist(), width.tolist()
        ([0.0], [3.0])
    """
    return _predict(state, contexts.given("xs", xs))


def _check_contexts(state: State, xs: Contexts) -> Contexts:
    require_single(state)
    return contexts.checked("xs", xs, state.dtype, (*contexts.leading_axes(xs), state.dim))


def gathers(state: State, xs: Contexts) -> bool:
    """Whether these contexts are scored from their own columns of the model alone."""
    return isinstance(xs, Entries) and state._gathers and xs.dim > _LINE_FLOATS * xs.width


def moments(state: State, xs: Contexts) -> tuple[Array, Array]:
    """Return xᵀθ and xᵀA⁻¹x for rows of either kind."""
    return contexts.in_windows(state._moments, xs, state._breadth() if gathers(state, xs) else None)


@jax.jit
def _predict(state: State, xs: Contexts) -> tuple[Array, Array]:
    xs = _check_contexts(state, xs)
    mean, variance = moments(state, flattened(xs))
    return mean.reshape(xs.shape[:-1]), safe_sqrt(variance).reshape(xs.shape[:-1])


@scipy_sparse.in_pieces()
def ucb_scores(state: State, xs: ContextsLike, alpha: ArrayLike = 1.0) -> Array:
    """Return the upper confidence bound xᵀθ + alpha · √(xᵀA⁻¹x) of each context.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: Contexts, (..., dim), or a `Sparse`.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, of shape (...).

    Examples:
        >>> import psijax as pj
        >>> pj.ucb_scores(pj.init(dim=2, rank=1, ridge=4.0), [[6, 0], [0, 2]]).tolist()
        [3.0, 1.0]

    References:
        Li, Chu, Langford and Schapire, "A Contextual-Bandit Approach to Personalized News Article
        Recommendation", 2010.
    """
    return _ucb_scores(state, contexts.given("xs", xs), checks.numeric("alpha", alpha))


@jax.jit
def _ucb_scores(state: State, xs: Contexts, alpha: Array) -> Array:
    mean, width = _predict(state, xs)
    return mean + checks.floats("alpha", alpha, state.dtype, ()) * width


@scipy_sparse.in_pieces()
def thompson_scores(key: Array, state: State, xs: ContextsLike, scale: ArrayLike = 1.0) -> Array:
    """Score all contexts with one draw from N(θ, scale² A⁻¹), which PSI makes in O(dim · rank).

    Args:
        key: A JAX random key.
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: Contexts, (..., dim), or a `Sparse`.
        scale: How far draws stray from θ. 0 gives the means.

    Returns:
        The scores, of shape (...).

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> scores = pj.thompson_scores(jax.random.key(0), pj.init(2, 1), [[1, 0], [2, 0]])
        >>> bool(scores[1] == 2 * scores[0])
        True
    """
    xs, scale = contexts.given("xs", xs), checks.numeric("scale", scale)
    return _thompson_scores(host_arrays.private(key), state, xs, scale)


@jax.jit
def _thompson_scores(key: Array, state: State, xs: Contexts, scale: Array) -> Array:
    xs = _check_contexts(state, xs)
    scale = checks.floats("scale", scale, state.dtype, ())
    noise = state._noise(key)
    drawn = xs.times(noise) if isinstance(xs, Entries) else matmul(xs, noise)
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
        For the adaptive variant, `condition` leaves out the scales of the columns once it has
        compressed. For a stack, each has one value an arm.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1e5, 0], 1.0)
        >>> bool(pj.diagnose(state).precision_lost)
        True
    """
    require_state(state)
    condition = state._conditioning()
    error = condition * state._fragility() * jnp.finfo(state.dtype).eps
    return Diagnostics(jnp.copy(state.skipped), condition, ~(error < 1))
