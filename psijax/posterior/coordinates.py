"""Changing a trained model's coordinates without its rows: their scales, or their number."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from psijax._inputs import checks, host_arrays
from psijax._xla.control_flow import tree_where
from psijax._xla.forward_only import forward_only
from psijax._xla.jit import FAST_COMPILE, jit_with_options
from psijax.bandit import require_forgetful
from psijax.posterior.rebuilding import rebuilt
from psijax.state import S, require_single


def rescale(state: S, factors: ArrayLike) -> S:
    """Return the model as if each past row had been multiplied by `factors`, entry by entry.

    With c the factors, A ← λI + c(A − λI)c and b ← cb. Scaling a column by c is the same as
    dividing its own ridge by c², so this changes a prior without the rows.

    Args:
        state: One model that `psijax.forget` takes. The stable variant has one effective ridge for
            all coordinates, so once that has risen, only equal factors are exact.
        factors: One for each coordinate, (dim,), or one for all. Each is finite and at least 0. If
            they are traced or on an accelerator, any other changes nothing and is counted in
            `state.skipped`.

    Returns:
        The new state, for contexts on the new scales.

    Raises:
        ValueError: If the algorithm cannot forget, `state` is a stack, or a factor that can be read
            is out of range.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1, 0], reward=1)
        >>> round(float(pj.predict(pj.posterior.rescale(state, [2, 1]), [2, 0])[0]), 4)
        0.8
    """
    require_forgetful("rescale", state)
    require_single(state)
    factors = checks.numeric("factors", factors)
    if host_arrays.is_readable(factors):
        known = np.asarray(factors)
        checks.require("factors", known, np.isfinite(known) & (known >= 0), "finite and at least 0")
    return _rescale(state, factors)


@jit_with_options(FAST_COMPILE)
@forward_only
def _rescale(state: S, factors: Array) -> S:
    factors = checks.floats("factors", factors, state.dtype, (state.dim,), ())
    changed = rebuilt(state, jnp.broadcast_to(factors, (state.dim,)), 0)
    is_valid = jnp.all(factors >= 0) & jnp.isfinite(changed.mass + jnp.sum(factors))
    return tree_where(is_valid, changed, state._replace(skipped=state.skipped + 1))


def extend(state: S, count: int) -> S:
    """Append coordinates that were 0 in every past row.

    Old contexts, with zeros appended, keep their means and widths. The rank and the buffer stay as
    they are, so a model that was exact only because `dim` was small may now be compressed.

    Args:
        state: One model that `psijax.forget` takes. In the stable variant, new coordinates start at
            its effective ridge, and in the others at `ridge`.
        count: How many to append. Static.

    Returns:
        A state for contexts of length dim + `count`.

    Raises:
        ValueError: If the algorithm cannot forget, `state` is a stack, or `count` is negative.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1, 0], reward=1)
        >>> pj.posterior.variances(pj.posterior.extend(state, 1)).round(3).tolist()
        [0.5, 1.0, 1.0]
    """
    require_forgetful("extend", state)
    require_single(state)
    return _extend(state, count) if (count := checks.integer("count", count, minimum=0)) else state


@jit_with_options(FAST_COMPILE, static=(1,))
@forward_only
def _extend(state: S, count: int) -> S:
    return rebuilt(state, jnp.ones(state.dim, state.dtype), count)
