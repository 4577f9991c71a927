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
from psijax import bandit
from psijax._inputs import batches, checks, contexts, scipy_sparse
from psijax._inputs.contexts import ContextsLike
from psijax._xla.sparse_rows import Contexts, dense
from psijax.arms.stack import arm_axes, count_arms, read_arm, write_arm
from psijax.linalg import matmul, right_multiplied, safe_sqrt, squared_norms
from psijax.state import Pytree, State, require_single

__all__ = ["Hybrid", "init", "predict", "ucb_scores", "update"]


class Hybrid(Pytree):
    """An immutable hybrid model, from `psijax.hybrid.init`.

    Attributes:
        shared: The model of β.
        arms: The stack of the models of θ_a.
        coupling: W_a = A_a⁻¹Σxzᵀ, which ties each arm to β, (arms, dim of x, dim of z).
        skipped: The number of bad rows left out.
        nbytes: The memory that the arrays take.

    Examples:
        >>> import psijax as pj
        >>> model = pj.hybrid.init(pj.init(dim=2, rank=1), pj.init(dim=3, rank=2), num_arms=2)
        >>> isinstance(model, pj.hybrid.Hybrid), model.coupling.shape
        (True, (2, 3, 2))
    """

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
    """Create a hybrid model, in which reward = zᵀβ + xᵀθ_a.

    The coupling takes num_arms × arm.dim × shared.dim floats, whatever the two algorithms are.

    Args:
        shared: An untrained model for z, whose β all arms share.
        arm: An untrained model for x, of which each arm gets a copy.
        num_arms: The number of arms. Static.

    Returns:
        An untrained hybrid model.

    Raises:
        ValueError: If a part is not one model, their dtypes differ, or `num_arms` is below 1.

    Examples:
        >>> import psijax as pj
        >>> model = pj.hybrid.init(pj.init(dim=2, rank=1), pj.init(dim=3, rank=2), num_arms=2)
        >>> model.arms
        StablePSI(dim=3, rank=2, buffer=2, dtype=float32, arms=2)

    References:
        Li, Chu, Langford and Schapire, "A Contextual-Bandit Approach to Personalized News Article
        Recommendation", 2010.
    """
    require_single(shared, "shared")
    require_single(arm, "arm")
    if shared.dtype != arm.dtype:
        raise ValueError(f"shared and arm must have one dtype, got {shared.dtype} and {arm.dtype}")
    return Hybrid._around(jax.tree.map(jnp.copy, shared), stacks.init(arm, num_arms))


def _require_hybrid(state: Hybrid) -> None:
    if not isinstance(state, Hybrid):
        raise ValueError(f"state must come from psijax.hybrid.init, got {type(state).__name__}")


@scipy_sparse.split_large_matrix("arm_ids", "zs", "rewards", "weights", learns=True)
def update(
    state: Hybrid,
    arm_ids: ArrayLike,
    zs: ContextsLike,
    xs: ContextsLike,
    rewards: ArrayLike,
    weights: ArrayLike | None = None,
) -> Hybrid:
    """Learn a log row by row. Bad rows and unknown arms are counted in `state.skipped`.

    Here and in scoring, `zs` and `xs` may each be a `Sparse`.

    Args:
        state: A model from `psijax.hybrid.init`.
        arm_ids: The arm of each row, (n,) integers.
        zs: Features of the shared part, (n, shared.dim).
        xs: Features of the arms, (n, arm.dim).
        rewards: The reward of each row, (n,).
        weights: The weight of each row, (n,), by default 1. Weight 0 is padding.

    Returns:
        The new model.

    Raises:
        ValueError: If `state` is not a hybrid model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> model = pj.hybrid.init(pj.init(dim=2, rank=1), pj.init(dim=3, rank=2), num_arms=2)
        >>> model = pj.hybrid.update(model, [1], zs=[[1, 0]], xs=[[1, 0, 0]], rewards=[3.0])
        >>> pj.hybrid.predict(model, [[1, 0]], [[1, 0, 0]])[0].round(3).tolist()
        [[1.0, 2.0]]
    """
    batch = batches.convert(xs, rewards, weights)
    return _update(state, checks.indices("arm_ids", arm_ids), contexts.convert("zs", zs), *batch)


@jax.jit
def _update(
    state: Hybrid, arm_ids: Array, zs: Contexts, xs: Contexts, rewards: Array, weights: Array | None
) -> Hybrid:
    _require_hybrid(state)
    xs, rewards, weights = batches.check(state.arms.dim, state.arms.dtype, xs, rewards, weights)
    zs = contexts.check("zs", zs, rewards.dtype, (xs.shape[0], state.shared.dim))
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
        z, x = dense(z), dense(x)
        mean, variance = (moment[0] for moment in arm._moments(x[None]))
        own = z - matmul(x, coupling)
        share = weight / (1 + weight * jnp.maximum(variance, 0))
        solved = arm._solve(x)  # by A, which a calibrated arm's variance is not
        gain = solved * (weight / (1 + weight * jnp.maximum(matmul(x, solved), 0)))
        coupling = coupling + gain[:, None] * own[None, :]
        state = Hybrid(
            shared=bandit.rank1_update(state.shared, own, reward - mean, share),
            arms=write_arm(state.arms, index, bandit.rank1_update(arm, x, reward, weight)),
            coupling=state.coupling.at[index].set(coupling),
        )
        return (state, read(state, following)), None

    def clean(column: Array) -> Array:
        return jnp.where(good[:, None] if column.ndim == 2 else good, column, 0)

    ids, *rest = jax.tree.map(clean, (arm_ids, zs, xs, rewards, weights))
    return lax.scan(step, (state, read(state, ids[0])), (jnp.roll(ids, -1), ids, *rest))[0][0]


@scipy_sparse.split_large_matrix("zs")
def predict(state: Hybrid, zs: ContextsLike, xs: ContextsLike) -> tuple[Array, Array]:
    """Return the mean zᵀβ + xᵀθ_a of every arm, and its width.

    With w = z − W_aᵀx and A₀ the shared model's matrix, the squared width is xᵀA_a⁻¹x + wᵀA₀⁻¹w.

    Args:
        state: A model from `psijax.hybrid.init`.
        zs: Features of the shared part, (n, shared.dim) or (n, arms, shared.dim).
        xs: Features of the arms, (n, arm.dim) or (n, arms, arm.dim).

    Returns:
        The means and the widths, each (n, arms).

    Raises:
        ValueError: If `state` is not a hybrid model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> model = pj.hybrid.init(pj.init(dim=2, rank=1), pj.init(dim=3, rank=2), num_arms=2)
        >>> mean, width = pj.hybrid.predict(model, zs=[[3, 0]], xs=[[4, 0, 0]])
        >>> mean.tolist(), width.tolist()
        ([[0.0, 0.0]], [[5.0, 5.0]])
    """
    return _predict(state, contexts.convert("zs", zs), contexts.convert("xs", xs))


@jax.jit
def _predict(state: Hybrid, zs: Contexts, xs: Contexts) -> tuple[Array, Array]:
    _require_hybrid(state)
    arms, dim, dtype = count_arms(state.arms), state.arms.dim, state.arms.dtype
    xs = contexts.check("xs", xs, dtype, ("n", dim), ("n", arms, dim))
    rows, shared = xs.shape[0], state.shared
    zs = contexts.check("zs", zs, dtype, (rows, shared.dim), (rows, arms, shared.dim))

    def one(arm: State, coupling: Array, zs: Contexts, xs: Contexts) -> tuple[Array, Array]:
        mean, variance = bandit.moments(arm, xs)
        shared_mean, shared_variance = shared._moments(dense(zs) - right_multiplied(xs, coupling))
        return mean + shared_mean, safe_sqrt(variance + shared_variance)

    axes = (arm_axes(state.arms), 0, *(1 if part.ndim == 3 else None for part in (zs, xs)))
    return jax.vmap(one, axes, out_axes=1)(state.arms, state.coupling, zs, xs)


def ucb_scores(state: Hybrid, zs: ContextsLike, xs: ContextsLike, alpha: ArrayLike = 1.0) -> Array:
    """Return mean + alpha · width for every arm, from `predict`.

    Args:
        state: A model from `psijax.hybrid.init`.
        zs: Features of the shared part, (n, shared.dim) or (n, arms, shared.dim).
        xs: Features of the arms, (n, arm.dim) or (n, arms, arm.dim).
        alpha: Weight of the width. A negative one is pessimistic. May be traced.

    Returns:
        The scores, (n, arms).

    Raises:
        ValueError: If `state` is not a hybrid model, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> model = pj.hybrid.init(pj.init(dim=2, rank=1), pj.init(dim=3, rank=2), num_arms=2)
        >>> pj.hybrid.ucb_scores(model, zs=[[3, 0]], xs=[[4, 0, 0]], alpha=2).tolist()
        [[10.0, 10.0]]
    """
    mean, width = predict(state, zs, xs)
    return mean + checks.floats("alpha", checks.numeric("alpha", alpha), mean.dtype, ()) * width
