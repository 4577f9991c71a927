"""θ, A⁻¹ and draws from N(θ, A⁻¹), in the coordinates of a context."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import checks, host_arrays
from psijax._xla.sparse_rows import SparseRows
from psijax.psi.calibrated import CalibratedPSI
from psijax.psi.paper import PaperPSI
from psijax.state import CanFactor, State, require_single


def mean(state: State) -> Array:
    """Return θ, so that the mean of a context x is x · θ.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.

    Returns:
        The coefficients, (dim,).

    Raises:
        ValueError: If `state` is not one model.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1, 0], reward=1)
        >>> pj.posterior.mean(state).round(3).tolist()
        [0.5, 0.0]
    """
    require_single(state)
    return _mean(state)


@jax.jit
def _mean(state: State) -> Array:
    return state._factored().theta if isinstance(state, CanFactor) else _of_unit_vectors(state)[0]


def _of_unit_vectors(state: State) -> tuple[Array, Array]:
    indices = jnp.arange(state.dim, dtype=jnp.int32)[:, None]
    ones = jnp.ones(indices.shape, state.dtype)
    return bandit.moments(state, SparseRows(indices, ones, state.dim))


def variances(state: State) -> Array:
    """Return the diagonal of A⁻¹: each coefficient's variance, if the rewards' noise is 1.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.

    Returns:
        The variances, (dim,).

    Raises:
        ValueError: If `state` is not one model.

    Examples:
        >>> import psijax as pj
        >>> state = pj.rank1_update(pj.init(dim=2, rank=1), [1, 0], reward=1)
        >>> pj.posterior.variances(state).round(3).tolist()
        [0.5, 1.0]
    """
    require_single(state)
    return _variances(state)


@jax.jit
def _variances(state: State) -> Array:
    if isinstance(state, PaperPSI):  # which would make each unit vector dense
        return state._factored().variances()
    return jnp.maximum(_of_unit_vectors(state)[1], 0)


def sample(key: Array, state: State, n: int) -> Array:
    """Draw coefficients from N(θ, A⁻¹).

    Ranking contexts by their product with one draw is Thompson sampling, so a draw can be the query
    of a vector index.

    Args:
        key: A JAX random key.
        state: One model, from `psijax.init` or `psijax.baselines`.
        n: How many to draw. Static.

    Returns:
        One draw a row, (n, dim).

    Raises:
        ValueError: If `state` is not one model, or `n` is negative.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> pj.posterior.sample(jax.random.key(0), pj.init(dim=5, rank=2), n=3).shape
        (3, 5)
    """
    require_single(state)
    return _sample(host_arrays.private_copy(key), state, checks.integer("n", n, minimum=0))


@partial(jax.jit, static_argnums=2)
def _sample(key: Array, state: State, n: int) -> Array:
    return _mean(state)[None] + jax.vmap(state._noise)(jax.random.split(key, n))


def solve(state: State, v: ArrayLike) -> Array:
    """Return A⁻¹v. The width of a context x is the root of x · A⁻¹x.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        v: A vector, (dim,), or several, (..., dim).

    Returns:
        An array of the same shape.

    Raises:
        ValueError: If `state` is not one model, or `v` has another length.

    Examples:
        >>> import psijax as pj
        >>> pj.posterior.solve(pj.init(dim=2, rank=1, ridge=4.0), [2, 8]).tolist()
        [0.5, 2.0]
    """
    require_single(state)
    return _solve(state, checks.numeric("v", v))


@jax.jit
def _solve(state: State, v: Array) -> Array:
    v = checks.floats("v", v, state.dtype, (*jnp.shape(v)[:-1], state.dim))
    one = state._covariance_times if isinstance(state, CalibratedPSI) else state._solve
    return jax.vmap(one)(v.reshape(-1, state.dim)).reshape(v.shape)
