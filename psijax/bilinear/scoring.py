"""Scoring and ranking arms by their features."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from psijax._inputs import checks, contexts, host_arrays
from psijax._inputs.contexts import ContextsLike
from psijax._xla.sparse_rows import Contexts
from psijax.bilinear import features, search
from psijax.bilinear.all_arms import for_all_arms
from psijax.bilinear.forms import Form
from psijax.bilinear.index_codes import Codes, Index
from psijax.bilinear.shards import ArmShards
from psijax.selection import Best, as_mask
from psijax.state import State

ArmsLike = ContextsLike | Index


def predict(state: State, xs: ContextsLike, zs: ArmsLike) -> tuple[Array, Array]:
    """Return the mean and the width of x ⊗ z, for each context x and each arm z.

    Args:
        state: One model, whose dim is dx · dz.
        xs: Contexts, (n, dx).
        zs: The arms' features, (arms, dz) if all contexts share them, or else (n, arms, dz).

    Returns:
        The means and the widths, each (n, arms).

    Raises:
        ValueError: If the model's dim is not dx · dz, or another shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> mean, width = pj.bilinear.predict(pj.init(dim=4, rank=1), [[2, 0]], [[1, 0], [3, 4]])
        >>> mean.tolist(), width.tolist()
        ([[0.0, 0.0]], [[2.0, 10.0]])
    """
    return _score(_predict, state, xs, zs)


def _predict(state: State, xs: Contexts, zs: Contexts) -> tuple[Array, Array]:
    return for_all_arms(Form.predict, state, xs, zs)


def ucb_scores(state: State, xs: ContextsLike, zs: ArmsLike, alpha: ArrayLike = 1.0) -> Array:
    """Return mean + alpha · width for each context and each arm.

    Args:
        state: One model, whose dim is dx · dz.
        xs: Contexts, (n, dx).
        zs: The arms' features, (arms, dz) if all contexts share them, or else (n, arms, dz).
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, (n, arms).

    Raises:
        ValueError: If the model's dim is not dx · dz, or another shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> state = pj.init(dim=4, rank=1)
        >>> pj.bilinear.ucb_scores(state, [[2, 0]], [[1, 0], [3, 4]], alpha=0.5).tolist()
        [[1.0, 5.0]]
    """
    return _score(_ucb_scores, state, xs, zs, checks.numeric("alpha", alpha))


def _ucb_scores(state: State, xs: Contexts, zs: Contexts, alpha: Array) -> Array:
    alpha = checks.floats("alpha", alpha, state.dtype, ())
    return for_all_arms(partial(Form.ucb_scores, alpha=alpha), state, xs, zs)


def thompson_scores(
    key: Array, state: State, xs: ContextsLike, zs: ArmsLike, scale: ArrayLike = 1.0
) -> Array:
    """Score all contexts and arms with one draw from N(θ, scale² A⁻¹).

    Args:
        key: A JAX random key.
        state: One model, whose dim is dx · dz.
        xs: Contexts, (n, dx).
        zs: The arms' features, (arms, dz) if all contexts share them, or else (n, arms, dz).
        scale: How far draws stray from θ. 0 gives the means.

    Returns:
        The scores, (n, arms).

    Raises:
        ValueError: If the model's dim is not dx · dz, or another shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> key, state = jax.random.key(0), pj.init(dim=4, rank=1)
        >>> scores = pj.bilinear.thompson_scores(key, state, [[1, 0]], [[1, 0], [2, 0]])
        >>> bool(scores[0, 1] == 2 * scores[0, 0])
        True
    """
    settings = host_arrays.private_copy(key), checks.numeric("scale", scale)
    return _score(_thompson_scores, state, xs, zs, *settings)


def _thompson_scores(state: State, xs: Contexts, zs: Contexts, key: Array, scale: Array) -> Array:
    noise = checks.floats("scale", scale, state.dtype, ()) * state._noise(key)
    return for_all_arms(Form.means, state, xs, zs, noise)


def _score(score: Callable[..., Any], state: State, xs: Any, zs: Any, *settings: Array) -> Any:
    zs = zs.zs if isinstance(zs, Index) else contexts.convert("zs", zs)
    xs = contexts.convert("xs", xs)
    return _checked_score(score, ArmShards.of(zs), state, xs, zs, settings)


@partial(jax.jit, static_argnums=(0, 1))
def _checked_score(
    score: Callable[..., Any],
    shards: ArmShards | None,
    state: State,
    xs: Any,
    zs: Any,
    settings: Any,
) -> Any:
    xs, zs = features.check(state, xs, zs)
    if shards is None:
        return score(state, xs, zs, *settings)
    return shards.scores(
        lambda given, zs: score(*given[:2], zs, *given[2:]), (state, xs, *settings), zs
    )


def top_k(
    state: State,
    xs: ContextsLike,
    zs: ArmsLike,
    k: int,
    alpha: ArrayLike = 1.0,
    mask: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Return the k best arms of each context by `ucb_scores`, without holding all the scores.

    Bounds rule out most arms, and only the others are scored. The result is that of scoring them
    all. If `zs` is sharded along its arms, each device searches its own.

    Args:
        state: One model, whose dim is dx · dz.
        xs: Contexts, (n, dx).
        zs: The arms' features, (arms, dz) if all contexts share them, or else (n, arms, dz). Make
            a large one a JAX array once, since a NumPy array is copied at each call. Or an
            `index` of them, which is faster.
        k: How many to return. Static.
        alpha: Weight of the width. A negative one is pessimistic. May be traced.
        mask: True where an arm is allowed, (arms,) or (n, arms).

    Returns:
        The scores and the arms, each (n, k), best first. Ties go to the lower id, and −inf and −1
        fill what is left.

    Raises:
        ValueError: If the model's dim is not dx · dz, another shape does not fit, or `k` is
            negative.

    Examples:
        >>> import psijax as pj
        >>> state, zs = pj.init(dim=4, rank=1), [[1, 0], [3, 4], [0, 2]]
        >>> values, arm_ids = pj.bilinear.top_k(state, [[1, 0]], zs, k=2)
        >>> values.tolist(), arm_ids.tolist()
        ([[5.0, 2.0]], [[1, 2]])
    """
    zs, codes = zs if isinstance(zs, Index) else (contexts.convert("zs", zs), None)
    k, alpha = checks.integer("k", k, minimum=0), checks.numeric("alpha", alpha)
    xs = contexts.convert("xs", xs)
    return _top_k(k, ArmShards.of(zs), state, xs, zs, codes, alpha, as_mask(mask))


@partial(jax.jit, static_argnums=(0, 1))
def _top_k(
    k: int,
    shards: ArmShards | None,
    state: State,
    xs: Any,
    zs: Any,
    codes: Codes | None,
    alpha: Array,
    mask: Array | None,
) -> Best:
    xs, cast = features.check(state, xs, zs)
    alpha = checks.floats("alpha", alpha, state.dtype, ())
    if mask is not None:
        mask = checks.floats("mask", mask, bool, cast.shape[-2:-1], (len(xs), cast.shape[-2]))
    if shards is not None and codes is not None and len(codes.norms) % shards.number:
        codes = None  # a segment would lie across two devices
    zs = cast if codes is None else zs
    if shards is None:
        return search.top_k(k, state, xs, zs, alpha, mask, codes)
    return shards.best(
        lambda given, zs, mask, codes: search.top_k(k, *given[:2], zs, given[2], mask, codes),
        (state, xs, alpha),
        zs,
        mask,
        codes,
    )
