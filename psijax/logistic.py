"""Clicks: any state as a logistic model, whose scores are log-odds.

A click becomes a weighted row at the model's own prediction, as in an extended Kalman filter.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import batches, checks, contexts, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._xla.control_flow import fold
from psijax._xla.indexing import sliced
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax._xla.sparse_rows import Contexts
from psijax.state import S, State, require_single

__all__ = ["batch_update", "linearize", "predict", "rank1_update"]

# That of a rate of 0.1%. A row that the model was sure of, and wrong about, then stays moderate.
_LEAST_WEIGHT = 1e-3
_WINDOW = 16_384
# A window is learnt again, from its own result, while that moves its log-odds by more than this.
_SETTLED = 0.3
_MOST_STEP = 2.0  # in log-odds, since Newton's method overshoots from a rate near 0 or 1
# Few rows would only be overfitted that way, so each pass needs so many.
_ROWS_A_PASS, _MOST_PASSES = 128, 8


def linearize(means: ArrayLike, clicks: ArrayLike) -> tuple[Array, Array]:
    """Turn clicks into the rewards and weights that any update function takes.

    With m the mean and p = sigmoid(m), the weight is w = max(p(1 − p), 0.001), and the reward of a
    click y is m + (y − p)/w.

    Args:
        means: The model's present log-odds for the rows, of any shape.
        clicks: From 0 to 1, of the same shape. Any other value makes a bad row.

    Returns:
        The rewards and the weights, each of that shape.

    Examples:
        >>> import psijax as pj
        >>> rewards, weights = pj.logistic.linearize(means=[0, 0], clicks=[1, 0])
        >>> rewards.tolist(), weights.tolist()
        ([2.0, -2.0], [0.25, 0.25])
    """
    return _linearize(checks.numeric("means", means), checks.numeric("clicks", clicks))


@jax.jit
def _linearize(means: Array, clicks: Array) -> tuple[Array, Array]:
    dtype = jnp.float64 if jnp.result_type(means) == jnp.float64 else jnp.float32
    means = checks.floats("means", means, dtype, jnp.shape(means))
    clicks = checks.floats("clicks", clicks, dtype, means.shape)
    rates = jax.nn.sigmoid(means)
    weights = jnp.fmax(rates * (1 - rates), _LEAST_WEIGHT)
    rewards = means + (clicks - rates) / weights
    return jnp.where((clicks >= 0) & (clicks <= 1), rewards, jnp.nan), weights


def rank1_update(state: S, x: ContextsLike, click: ArrayLike) -> S:
    """Learn one click, or its absence.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        x: The context, (dim,), or a `Sparse`.
        click: 1 or 0, or a rate between them. Any other value makes a bad row.

    Returns:
        The new state. The old one is unchanged.

    Examples:
        >>> import psijax as pj
        >>> state = pj.logistic.rank1_update(pj.init(dim=2, rank=1), [2, 0], click=1)
        >>> round(float(pj.predict(state, [2, 0])[0]), 4)
        1.0
    """
    return _rank1_update(state, contexts.convert_row("x", x), checks.numeric("click", click))


@jit_with_options(FAST_COMPILE)
def _rank1_update(state: S, x: Contexts, click: Array) -> S:
    require_single(state)
    x = contexts.check("x", x, state.dtype, (state.dim,))
    click = checks.floats("click", click, state.dtype, ())
    return bandit.rank1_update(state, x, *_linearize(bandit.predict(state, x)[0], click))


@scipy_sparse.split_large_matrix("clicks", "weights", learns=True)
def batch_update(
    state: S, xs: ContextsLike, clicks: ArrayLike, weights: ArrayLike | None = None
) -> S:
    """Learn many rows in order, linearising again for each window of 16,384.

    A long window that moves the model far, as the first does, is linearised again at its own result
    and learnt afresh. That is Newton's method, and makes one large batch better than many small.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: One context a row, (n, dim), or a `Sparse`.
        clicks: 1 or 0 for each row, or a rate between them, (n,). Any other value makes a bad row.
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new state. The old one is unchanged.

    Examples:
        >>> import psijax as pj
        >>> xs, clicks = [[1]] * 4000, [1, 0, 0, 0] * 1000
        >>> state = pj.logistic.batch_update(pj.init(dim=1, rank=1), xs, clicks)
        >>> round(float(pj.logistic.predict(state, [1])), 2)
        0.25
    """
    require_single(state)
    xs, clicks = (
        contexts.convert("xs", xs, checks.numeric_view),
        checks.numeric_view("clicks", clicks),
    )
    checks.shape("clicks", clicks, contexts.leading_axes(xs)[:1] or ("n",))
    return _batch_update(state, *batches.prepare(state.dim, state.dtype, xs, clicks, weights))


@jit_with_options(FAST_COMPILE)
def _batch_update(state: S, xs: Contexts, clicks: Array, weights: Array | None) -> S:
    batch = batches.check(state.dim, state.dtype, xs, clicks, weights)
    size = min(len(clicks), _WINDOW)

    def learn(state: S, first: Array, fresh: Array) -> S:
        xs, clicks, weights = sliced(batch, first, size)
        return _learn_window(state, xs, clicks, jnp.where(fresh, weights, 0))

    return fold(len(clicks), size, learn, state)


def _learn_window(before: S, xs: Contexts, clicks: Array, weights: Array) -> S:
    def learn(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
        _, means, passes = carry
        rewards, own = _linearize(means, clicks)
        state = bandit.learn_rows(before, xs, rewards, own := weights * own)
        new, live = bandit.moments(state, xs)[0], (own > 0) & jnp.isfinite(rewards + own)
        excess = jnp.sum(jnp.where(live, own * ((new - means) ** 2 - _SETTLED**2), 0))
        return (
            state,
            means + jnp.clip(new - means, -_MOST_STEP, _MOST_STEP),
            jnp.where(excess > 0, passes - 1, 0),
        )

    passes = jnp.clip(jnp.sum(weights > 0, dtype=jnp.int32) // _ROWS_A_PASS, 1, _MOST_PASSES)
    first = before, bandit.moments(before, xs)[0], passes
    return lax.while_loop(lambda carry: carry[2] > 0, learn, first)[0]


def predict(state: State, xs: ContextsLike) -> Array:
    """Return the rate of clicks, sigmoid(xᵀθ), for each context.

    Args:
        state: One model, trained on clicks.
        xs: Contexts, (..., dim), or a `Sparse`.

    Returns:
        The rates, of shape (...).

    Examples:
        >>> import psijax as pj
        >>> pj.logistic.predict(pj.init(dim=2, rank=1), [[1, 0]]).tolist()
        [0.5]
    """
    return jax.nn.sigmoid(bandit.predict(state, xs)[0])
