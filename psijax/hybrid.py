"""Hybrid LinUCB (Li, Chu, Langford and Schapire 2010): reward = zᵀβ + xᵀθ_a.

z are features with one shared coefficient vector β, and x are features with one θ_a an arm.
Either part can be any psijax state.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psijax import arms as stacks
from psijax import bandit, checks
from psijax.arms.stack import as_arm_ids, count_arms, read_arm, write_arm
from psijax.linalg import matmul, safe_sqrt, squared_norms
from psijax.state import Pytree, State, require_single

__all__ = ["Hybrid", "init", "predict", "ucb_scores", "update"]


class Hybrid(Pytree):
    """A shared model, a stack of arms, and W_a = A_a⁻¹Σxzᵀ, which couples each arm to β."""

    shared: State
    arms: State
    coupling: Array  # (arms, dim of x, dim of z)

    @classmethod
    def _around(cls, shared: State, arms: State) -> Self:
        shape = (count_arms(arms), arms.dim, shared.dim)
        return cls(shared=shared, arms=arms, coupling=jnp.zeros(shape, shared.dtype))

    @property
    def skipped(self) -> Array:
        """The number of bad rows left out."""
        return self.shared.skipped

    def __repr__(self) -> str:
        return f"Hybrid(shared={self.shared!r}, arms={self.arms!r})"


_Carry = tuple[Hybrid, tuple[State, Array]]


def init(shared: State, arm: State, num_arms: int) -> Hybrid:
    """Combine an untrained model for z with `num_arms` copies of an untrained one for x.

    The coupling takes num_arms × arm.dim × shared.dim floats, whatever the two algorithms are.

    >>> import psijax as pj
    >>> model = init(pj.init(dim=4, rank=2), pj.init(dim=3, rank=2), num_arms=5)
    >>> model = update(model, [1], [[1, 0, 0, 0]], [[1, 0, 0]], [3.0])
    >>> predict(model, [[1, 0, 0, 0]], [[1, 0, 0]])[0].round(3).tolist()
    [[1.0, 2.0, 1.0, 1.0, 1.0]]
    """
    require_single(shared, "shared")
    require_single(arm, "arm")
    if shared.dtype != arm.dtype:
        raise ValueError(f"shared and arm must have one dtype, got {shared.dtype} and {arm.dtype}")
    return Hybrid._around(jax.tree.map(jnp.copy, shared), stacks.init(arm, num_arms))


def _require_hybrid(state: Hybrid) -> None:
    if not isinstance(state, Hybrid):
        raise ValueError(f"state must come from psijax.hybrid.init, got {type(state).__name__}")


def update(
    state: Hybrid,
    arm_ids: ArrayLike,
    zs: ArrayLike,
    xs: ArrayLike,
    rewards: ArrayLike,
    weights: ArrayLike | None = None,
) -> Hybrid:
    """Learn a log row by row. Bad rows and unknown arms are counted in `state.skipped`."""
    batch = bandit.as_arrays(xs, rewards, weights)
    return _update(state, as_arm_ids(arm_ids), checks.numeric("zs", zs), *batch)


@jax.jit
def _update(
    state: Hybrid, arm_ids: Array, zs: Array, xs: Array, rewards: Array, weights: Array | None
) -> Hybrid:
    _require_hybrid(state)
    xs, rewards, weights = bandit.check_batch(state.arms, xs, rewards, weights)
    zs = checks.floats("zs", zs, xs.dtype, (xs.shape[0], state.shared.dim))
    checks.shape("arm_ids", arm_ids, rewards.shape)
    if xs.shape[0] == 0:
        return state
    size = weights * (squared_norms(xs) + squared_norms(zs) + rewards * rewards)
    good = jnp.isfinite(size) & (weights > 0) & (arm_ids >= 0) & (arm_ids < count_arms(state.arms))
    skipped = state.skipped + jnp.sum(~good & (weights != 0), dtype=jnp.int32)
    state = state._replace(shared=state.shared._replace(skipped=skipped))

    def read(state: Hybrid, index: Array) -> tuple[State, Array]:
        return read_arm(state.arms, index), state.coupling[index]

    # Each arm is read one turn ahead, as in `arms.update`, so that the stack is not copied.
    def step(carry: _Carry, row: tuple[Array, ...]) -> tuple[_Carry, None]:
        state, (arm, coupling) = carry
        following, index, z, x, reward, weight = row
        mean, variance = (moment[0] for moment in arm._moments(x[None]))
        own = z - matmul(x, coupling)
        share = weight / (1 + weight * jnp.maximum(variance, 0))
        coupling = coupling + (share * arm._solve(x))[:, None] * own[None, :]
        state = Hybrid(
            shared=bandit.rank1_update(state.shared, own, reward - mean, share),
            arms=write_arm(state.arms, index, bandit.rank1_update(arm, x, reward, weight)),
            coupling=state.coupling.at[index].set(coupling),
        )
        return (state, read(state, following)), None

    def clean(column: Array) -> Array:
        return jnp.where(good[:, None] if column.ndim == 2 else good, column, 0)

    ids, *rest = map(clean, (arm_ids, zs, xs, rewards, weights))
    return lax.scan(step, (state, read(state, ids[0])), (jnp.roll(ids, -1), ids, *rest))[0][0]


def predict(state: Hybrid, zs: ArrayLike, xs: ArrayLike) -> tuple[Array, Array]:
    """Return the mean and the width of every arm, each (n, arms).

    `zs` and `xs` are each (n, dim) if all arms have the same features, or (n, arms, dim).
    """
    return _predict(state, checks.numeric("zs", zs), checks.numeric("xs", xs))


@jax.jit
def _predict(state: Hybrid, zs: Array, xs: Array) -> tuple[Array, Array]:
    _require_hybrid(state)
    arms, dim, dtype = count_arms(state.arms), state.arms.dim, state.arms.dtype
    xs = checks.floats("xs", xs, dtype, ("n", dim), ("n", arms, dim))
    rows, shared = xs.shape[0], state.shared
    zs = checks.floats("zs", zs, dtype, (rows, shared.dim), (rows, arms, shared.dim))

    def one(arm: State, coupling: Array, zs: Array, xs: Array) -> tuple[Array, Array]:
        mean, variance = arm._moments(xs)
        shared_mean, shared_variance = shared._moments(zs - matmul(xs, coupling))
        return mean + shared_mean, safe_sqrt(variance + shared_variance)

    axes = (state.arms._arm_axes(), 0, *(1 if part.ndim == 3 else None for part in (zs, xs)))
    return jax.vmap(one, axes, out_axes=1)(state.arms, state.coupling, zs, xs)


def ucb_scores(state: Hybrid, zs: ArrayLike, xs: ArrayLike, alpha: ArrayLike = 1.0) -> Array:
    """Return mean + alpha · width for every arm, (n, arms)."""
    mean, width = predict(state, zs, xs)
    return mean + checks.floats("alpha", checks.numeric("alpha", alpha), mean.dtype, ()) * width
