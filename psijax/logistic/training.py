"""Learning clicks: one at a time by matching moments, and many by Newton's method."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import batches, checks, contexts, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._xla.control_flow import fold, once_if
from psijax._xla.forward_only import forward_only
from psijax._xla.indexing import nonzero_first, sliced, take_row
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax._xla.sparse_rows import Contexts
from psijax.logistic.linearizing import at_the_mean, matched
from psijax.state import S, State, require_single

_WINDOW = 16_384
# A window is learnt again, from its own result, while that moves its log-odds by more than this.
_SETTLED = 0.3
_MOST_STEP = 2.0  # in log-odds, since Newton's method overshoots from a rate near 0 or 1
# Few rows would only be overfitted that way, so each pass needs so many. Fewer go one by one.
_ROWS_A_PASS, _MOST_PASSES, _FEW_ROWS = 128, 8, 1024


def rank1_update(state: S, x: ContextsLike, click: ArrayLike) -> S:
    """Learn one click, or its absence.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        x: The context, (dim,), or a `Sparse`.
        click: 1 or 0, or a rate between them. Any other value makes a bad row.

    Returns:
        The new state. The old one is unchanged.

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> state = pj.logistic.rank1_update(pj.init(dim=2, rank=1), [1, 0], click=1)
        >>> round(float(pj.predict(state, [1, 0])[0]), 3)
        0.413
    """
    return _rank1_update(state, contexts.convert_row("x", x), checks.numeric("click", click))


@jit_with_options(FAST_COMPILE)
def _rank1_update(state: S, x: Contexts, click: Array) -> S:
    require_single(state)
    x = contexts.check("x", x, state.dtype, (state.dim,))
    click = checks.floats("click", click, state.dtype, ())
    return _learn_row(state, x, click, jnp.ones_like(click))


def _learn_row(state: S, x: Contexts, click: Array, weight: Array) -> S:
    mean, width = bandit.predict(state, x)
    return bandit.rank1_update(state, x, *matched(mean, width**2, click, weight))


@scipy_sparse.split_large_matrix("clicks", "weights", learns=True)
def batch_update(
    state: S, xs: ContextsLike, clicks: ArrayLike, weights: ArrayLike | None = None
) -> S:
    """Learn many rows in order, linearising again for each window of 16,384.

    A long window that moves the model far, as the first does, is linearised again at its own result
    and learnt afresh. That is Newton's method, and makes one large batch better than many small.
    A window with fewer than 1,024 rows is learnt row by row, as `rank1_update` does.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        xs: One context a row, (n, dim), or a `Sparse`.
        clicks: 1 or 0 for each row, or a rate between them, (n,). Any other value makes a bad row.
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new state. The old one is unchanged.

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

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
@forward_only
def _batch_update(state: S, xs: Contexts, clicks: Array, weights: Array | None) -> S:
    batch = batches.check(state.dim, state.dtype, xs, clicks, weights)
    if not (size := min(len(clicks), _WINDOW)):
        return state

    def learn(state: S, first: Array, fresh: Array) -> S:
        xs, clicks, weights = sliced(batch, first, size)
        weights = jnp.where(fresh, weights, 0)
        if size < _FEW_ROWS:
            return _learn_each(state, xs, clicks, weights)
        is_few = jnp.sum(weights > 0, dtype=jnp.int32) < _FEW_ROWS
        state = _learn_each(state, xs, clicks, jnp.where(is_few, weights, 0))
        return once_if(~is_few, lambda state: _learn_window(state, xs, clicks, weights), state)

    return fold(len(clicks), size, learn, state)


def _learn_each(state: S, xs: Contexts, clicks: Array, weights: Array) -> S:
    order, count = nonzero_first(weights != 0)

    def learn(carry: tuple[Array, S]) -> tuple[Array, S]:
        row = take_row(order, carry[0])
        own = jax.tree.map(lambda part: take_row(part, row), (xs, clicks, weights))
        return carry[0] + 1, _learn_row(carry[1], *own)

    return lax.while_loop(lambda carry: carry[0] < count, learn, (count * 0, state))[1]


def _learn_window(before: S, xs: Contexts, clicks: Array, weights: Array) -> S:
    def learn(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
        _, means, passes = carry
        rewards, own = at_the_mean(means, clicks)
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

    Raises:
        ValueError: If `state` is not one model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> pj.logistic.predict(pj.init(dim=2, rank=1), [[1, 0]]).tolist()
        [0.5]
    """
    return jax.nn.sigmoid(bandit.predict(state, xs)[0])
