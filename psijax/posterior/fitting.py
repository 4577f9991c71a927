"""Ridge regression on a batch by conjugate gradients, with a low-rank model as preconditioner."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from psijax import bandit
from psijax._inputs import batches, host_arrays
from psijax._inputs.contexts import ContextsLike
from psijax._inputs.screening import without_bad_rows
from psijax._xla.hashing import signs
from psijax._xla.jit import jit_with_options
from psijax._xla.sparse_rows import Contexts, SparseRows, squares
from psijax.baselines.diag_linucb import Diagonal
from psijax.baselines.random_projection import CBRAP
from psijax.baselines.sketch import Sketch
from psijax.linalg import matmul, safe_sqrt
from psijax.posterior.moments import mean
from psijax.psi.calibrated import NOISE, CalibratedPSI
from psijax.state import S, State, require_single

_MOST_PASSES = 2000
# The members only give widths, which their small number already makes a few percent off.
_MEMBERS_TOLERANCE = 1e-3


def fit(blank: S, xs: ContextsLike, rewards: ArrayLike, weights: ArrayLike | None = None) -> S:
    """Do `psijax.batch_update`, and then give the model the exact θ of ridge regression.

    It passes over the rows until θ is as precise as the dtype allows, at most 2,000 times, and
    forms no dim × dim matrix. The means are differentiable in the rows, the rewards, the weights
    and the ridge, also by `jax.grad`. The widths count as constants.

    Args:
        blank: One untrained model, of any algorithm but `cbrap`. A trained one is refused or, if it
            is traced or on an accelerator, gives NaN means.
        xs: One context a row, (n, dim), or a `Sparse`.
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The trained state, which can go on learning. Bad rows are left out and counted.

    Raises:
        ValueError: If `blank` is trained, a stack or `cbrap`, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> def prediction(ridge):  # which is 1/(ridge + 1)
        ...     state = pj.posterior.fit(pj.init(2, 1, ridge), [[1, 0]], rewards=[1])
        ...     return pj.predict(state, [1, 0])[0]
        >>> round(float(jax.grad(prediction)(1.0)), 4)
        -0.25
    """
    require_single(blank, "blank")
    if isinstance(blank, CBRAP):
        raise ValueError("blank cannot be cbrap, whose θ has only the length of its projection")
    if host_arrays.is_readable(blank.mass) and np.asarray(blank.mass) > 0:
        raise ValueError(
            "blank must be untrained: fit needs all the rows, and this has seen others"
        )
    return _fit(blank, *batches.prepare(blank.dim, blank.dtype, xs, rewards, weights))


@jit_with_options({})
def _fit(blank: S, xs: Contexts, rewards: Array, weights: Array | None) -> S:
    batch = batches.check(blank.dim, blank.dtype, xs, rewards, weights)
    state = bandit.learn_rows(lax.stop_gradient(blank), *lax.stop_gradient(batch))
    xs, rewards, weights = without_bad_rows(*batch, blank.ridge)

    # Solving for a correction keeps the digits that the first θ has right.
    first, solve = mean(state), _solver(state, xs, weights, blank.ridge)
    gradient = _pulled(xs, weights * (rewards - _predicted(xs, first))) - blank.ridge * first
    theta = first + solve(gradient, float(jnp.finfo(blank.dtype).eps) ** 0.85)
    state = _with_theta(state, jnp.where(blank.mass > 0, jnp.nan, theta))
    if isinstance(state, CalibratedPSI):
        return _with_exact_members(state, *lax.stop_gradient((blank, xs, weights)))
    return state


def _predicted(xs: Contexts, theta: Array) -> Array:
    """Return Xθ."""
    if isinstance(xs, SparseRows):
        return jnp.sum(xs.gather(theta) * xs.values, axis=-1)
    return matmul(xs, theta)


def _pulled(xs: Contexts, residuals: Array) -> Array:
    """Return Xᵀ · residuals."""
    if isinstance(xs, SparseRows):
        terms = xs.values * residuals[:, None]
        return jnp.zeros(xs.dim, terms.dtype).at[xs.indices].add(terms, mode="drop")
    return matmul(residuals, xs)


def _solver(
    state: State, xs: Contexts, weights: Array, ridge: Array
) -> Callable[[Array, float], Array]:
    """Return the function (b, tolerance) -> (λI + XᵀWX)⁻¹b."""
    # In units of each column's own size, the tolerance means the same for all of them.
    units = lax.stop_gradient(lax.rsqrt(ridge + _pulled(squares(xs), weights)))

    def product(v: Array) -> Array:
        return units * (ridge * (units * v) + _pulled(xs, weights * _predicted(xs, units * v)))

    def guess(v: Array) -> Array:
        return state._solve(v / units) / units

    def solve(b: Array, tolerance: float) -> Array:
        return units * cg(product, units * b, tol=tolerance, maxiter=_MOST_PASSES, M=guess)[0]

    return solve


def _with_theta(state: Any, theta: Array) -> Any:
    """Some algorithms keep b in place of θ, so they get the b that their own A turns into it."""
    if isinstance(state, Diagonal):
        return state._replace(moment=state.design * theta)
    if isinstance(state, Sketch):
        moment = state.floor * theta + matmul(matmul(state.sketch, theta), state.sketch)
        return state._replace(moment=moment, sketched_moment=matmul(state.sketch, moment))
    return state._replace(theta=theta)


def _with_exact_members(state: CalibratedPSI, blank: Any, xs: Contexts, weights: Array) -> Any:
    """θ now has the error of ridge regression, so the members get theirs too, and owe nothing."""
    noise = signs(NOISE, jnp.arange(len(weights), dtype=jnp.int32), state.ensemble, state.dtype)
    solve = _solver(state, xs, weights, state.ridge)

    def member(prior: Array, noise: Array) -> Array:
        pull = state.ridge * prior + _pulled(xs, safe_sqrt(weights) * noise)
        return solve(pull, _MEMBERS_TOLERANCE)

    zeros = {name: getattr(blank, name) for name in ("error_shifts", "debts", "debt_shifts")}
    errors = jax.vmap(member)(blank.errors, noise)
    return state._replace(errors=errors, rows=jnp.int32(len(weights)), **zeros)
