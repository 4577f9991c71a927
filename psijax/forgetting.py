"""Lowering the weight of all past rows, while the prior keeps its own."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from psijax._inputs import checks
from psijax._xla.jit import QUICK, entry_point
from psijax.state import State

S = TypeVar("S", bound=State)

# A step amplifies rounding errors by up to one over its factor, so a smaller one takes several.
_LEAST_STEP = 1 / 16


def forget(state: S, factor: ArrayLike) -> S:
    """Multiply the weight of every past row by γ: A ← λI + γ(A − λI) and b ← γb.

    The ridge is left whole, so widths never grow past an untrained model's. For a half-life of h
    rows, call it after every n rows with γ = 0.5 ** (n/h).

    Args:
        state: One model or a stack, of the stable or adaptive variant, `linucb`,
            `sherman_morrison` or `diagonal`.
        factor: γ, above 0 and at most 1: a scalar, or for a stack also one for each arm. If it is
            traced, one outside that range changes nothing and is counted in `state.skipped`.

    Returns:
        The new state. The old one is unchanged.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=1, rank=1), [1], reward=1)
        >>> round(float(pj.predict(pj.forget(state, 0.5), [1])[0]), 4)
        0.3333
    """
    if not isinstance(state, State) or type(state)._forget is State._forget:
        raise ValueError(
            "forget takes a model or a stack of the stable or adaptive variant, or of the "
            f"baselines linucb, sherman_morrison or diagonal, got {type(state).__name__}"
            + "; use psijax.sharding.forget"
            * (type(state).__name__ == "Sharded")
        )
    return _forget(state, checked_factor(factor, state.dtype))


def checked_factor(factor: ArrayLike, dtype: np.dtype) -> Any:
    """Refuse a factor out of range, unless it is traced."""
    array = checks.numeric("factor", factor)
    if isinstance(array, jax.core.Tracer):
        return array
    known = np.asarray(array)
    if np.iscomplexobj(known) or not ((known > 0) & (known <= 1)).all():
        raise ValueError(f"factor must be above 0 and at most 1, got {factor}")
    return np.maximum(known.astype(dtype), np.finfo(dtype).tiny)


@entry_point(QUICK)
def _forget(state: S, factor: Array) -> S:
    factor = checks.floats("factor", factor, state.dtype, *dict.fromkeys([(), state.ridge.shape]))
    valid = (factor > 0) & (factor <= 1)
    fade = _fade
    for _ in state.ridge.shape:
        fade = jax.vmap(fade, (0, 0 if factor.ndim else None))
    faded = fade(state, jnp.where(valid, factor, 1))
    return faded._replace(skipped=state.skipped + (~valid).astype(jnp.int32))


def _fade(state: S, factor: Array) -> S:
    def step(carry: tuple[S, Array]) -> tuple[S, Array]:
        state, left = carry
        factor = jnp.maximum(left, _LEAST_STEP)
        state = state._replace(mass=factor * state.mass, reward_mass=factor * state.reward_mass)
        return state._forget(factor), jnp.minimum(left / _LEAST_STEP, 1)

    return lax.while_loop(lambda carry: carry[1] < 1, step, (state, factor))[0]
