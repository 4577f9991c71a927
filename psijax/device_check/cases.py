"""The work that is checked, and its true results from NumPy in float64.

A model of low rank equals ridge regression only on contexts of low rank. These have faint noise in
all other directions too, so that the models must compress, but lose next to nothing by it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from psijax import arms, bandit, baselines, bilinear, envs, psi
from psijax._inputs.sparse import Sparse
from psijax.psi.integrator import psi_step
from psijax.state import State

# Above rank 16, an accelerator compresses by factorisations of our own.
DIM, RANK, ALPHA, K = 256, 17, 0.5, 10
ROWS, STACK, CATALOGUE = 1024, 600, 200_000
_SPAN, _NOISE = 9, 1e-4


class Case(NamedTuple):
    """The work to time, and a function that returns what its result gives and what is true."""

    run: Callable[[], Any]
    compare: Callable[[Any], tuple[Any, Any]]


def _rows(count: int, dim: int = DIM, seed: int = 0, span: int = _SPAN) -> np.ndarray:
    """Return contexts of a norm near 1. Those of all seeds lie near one subspace."""
    basis, rng = np.random.default_rng(0).normal(size=(span, dim)), np.random.default_rng(seed + 1)
    strong = rng.normal(size=(count, span)) @ basis / np.sqrt(span * dim)
    return (strong + _NOISE * rng.normal(size=(count, dim))).astype(np.float32)


def _log(count: int, dim: int = DIM) -> tuple[np.ndarray, np.ndarray]:
    xs = _rows(count, dim)
    return xs, (8 * xs[:, 0] + 0.1 * np.random.default_rng(0).normal(size=count)).astype(np.float32)


def _ridge(xs: np.ndarray, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return θ and A⁻¹."""
    xs = xs.astype(float)
    inverse = np.linalg.inv(np.eye(xs.shape[1]) + xs.T @ xs)
    return inverse @ (xs.T @ rewards), inverse


def _scores(theta: np.ndarray, inverse: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return queries @ theta + ALPHA * np.sqrt(np.sum((queries @ inverse) * queries, axis=-1))


def _blank(name: str, dim: int = DIM) -> State:
    return baselines.linucb(dim) if name == "linucb" else psi.init(dim, RANK, variant=name)  # type: ignore[arg-type]


@jax.jit
def _one_by_one(state: State, xs: Array, rewards: Array) -> State:
    step = lambda state, row: (bandit.rank1_update(state, *row), None)  # noqa: E731
    return jax.lax.scan(step, state, (xs, rewards))[0]


def _updates(update: Callable[..., State], name: str) -> Case:
    log, queries = _log(ROWS), _rows(64, seed=1)
    return Case(
        partial(update, _blank(name), *map(jnp.asarray, log)),
        lambda state: (bandit.ucb_scores(state, queries, ALPHA), _scores(*_ridge(*log), queries)),
    )


def _sparse_updates() -> Case:
    rng, rewards = np.random.default_rng(0), _log(ROWS)[1]
    columns, values = rng.integers(DIM, size=(ROWS, 8)), rng.normal(size=(ROWS, 8)).astype("f")
    xs, queries = np.zeros((ROWS, DIM)), _rows(64)
    np.add.at(xs, (np.arange(ROWS)[:, None], columns), values)
    design = 1 + np.sum(xs * xs, axis=0)
    rows = jax.tree.map(jnp.asarray, Sparse(columns.astype(np.int32), values))
    true = _scores(rewards @ xs / design, np.diag(1 / design), queries)
    return Case(
        partial(bandit.batch_update, baselines.diagonal(DIM), rows, jnp.asarray(rewards)),
        lambda state: (bandit.ucb_scores(state, queries, ALPHA), true),
    )


def _integrator() -> Case:
    """The step is exact if the sum has no more than its rank."""
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(16 * DIM, RANK)), np.linalg.qr(rng.normal(size=(16 * DIM, RANK)))[0]
    more = u @ rng.normal(size=(RANK, 4)), rng.normal(size=(16 * DIM, 4)) / 64
    true = u[:DIM] @ v.T + more[0][:DIM] @ more[1].T
    return Case(
        partial(psi_step, *(jnp.asarray(each, jnp.float32) for each in (u, v, *more))),
        lambda new: (np.float64(new[0])[:DIM] @ np.float64(new[1]).T, true),  # type: ignore[index]
    )


def _scoring() -> Case:
    log, queries = _log(ROWS), _rows(16 * ROWS, seed=1)
    state = bandit.batch_update(_blank("calibrated"), *log)
    return Case(
        partial(bandit.ucb_scores, state, jnp.asarray(queries), ALPHA),
        lambda scores: (scores, _scores(*_ridge(*log), queries)),
    )


def _stack(ranks: bool) -> Case:
    dim = DIM // 4
    (xs, rewards), queries = _log(8 * ROWS, dim), _rows(4, dim, seed=1)
    # A few arms are busy, and many have no row.
    ids = (STACK * np.random.default_rng(0).random(len(xs)) ** 6).astype(np.int32)
    true = np.transpose(
        [_scores(*_ridge(xs[ids == a], rewards[ids == a]), queries) for a in range(STACK)]
    )
    blank = arms.init(_blank("stable", dim), STACK)
    update = partial(arms.update, blank, *map(jnp.asarray, (ids, xs, rewards)))
    if not ranks:
        return Case(update, lambda states: (arms.ucb_scores(states, queries, ALPHA), true))
    return Case(
        partial(arms.top_k, update(), jnp.asarray(queries), K, ALPHA), partial(_ranks, true)
    )


def _ranks(scores: np.ndarray, best: tuple[Array, Array]) -> tuple[Any, Any]:
    """Both the scores that are given and those of the arms that are named must be the best."""
    values, ids = map(np.asarray, best)
    is_new = np.tril(ids[:, :, None] == ids[:, None, :], -1).sum(axis=2) == 0
    named = np.where(is_new & (ids >= 0), np.take_along_axis(scores, ids, axis=1), np.nan)
    return [values, named], [-np.sort(-scores)[:, :K]] * 2


def _deal(contexts: Array, rewards: Array, _key: Array, t: Array) -> envs.Round:
    return envs.Round(contexts[t], rewards[t])


def _rollout() -> Case:
    """A near tie may go either way. So NumPy replays the choices, and scores each."""
    xs, rewards = _log(8 * ROWS)
    xs, rewards = xs.reshape(ROWS, 8, DIM), rewards.reshape(ROWS, 8)

    def compare(played: tuple[State, envs.Record]) -> tuple[Any, Any]:
        inverse, moment, pairs = np.eye(DIM), np.zeros(DIM), []
        for offered, paid, choice in zip(xs, rewards, np.asarray(played[1].choice), strict=True):
            scores, x = _scores(inverse @ moment, inverse, offered), offered[choice].astype(float)
            pairs.append((scores[choice], scores.max()))
            inverse -= np.outer(solved := inverse @ x, solved) / (1 + x @ solved)
            moment += paid[choice] * x
        return tuple(zip(*pairs, strict=True))  # type: ignore[return-value]

    env = Partial(_deal, jnp.asarray(xs), jnp.asarray(rewards))
    return Case(
        partial(envs.rollout, jax.random.key(0), _blank("adaptive"), env, ROWS, ALPHA), compare
    )


def _catalogue(prepare: Callable[[Any], Any]) -> Case:
    dx, dz = 8, DIM // 8
    xs, shown, rewards = _rows(ROWS, dx, span=3), _rows(ROWS, dz, seed=1, span=3), _log(ROWS)[1]
    zs = np.random.default_rng(0).normal(size=(CATALOGUE, dz)).astype(np.float32)
    state = bilinear.update(_blank("calibrated"), xs, shown, rewards)
    theta, inverse = _ridge((xs[:, :, None] * shown[:, None, :]).reshape(ROWS, -1), rewards)
    lift = np.kron(xs[:1].astype(float), np.eye(dz))  # z @ lift is x ⊗ z
    true = _scores(lift @ theta, lift @ inverse @ lift.T, zs)[None]
    rank = partial(bilinear.top_k, state, jnp.asarray(xs[:1]), prepare(zs), K, ALPHA)
    return Case(rank, partial(_ranks, true))


# Each makes its arrays on the default device.
CASES: dict[str, Callable[[], Case]] = {
    **{
        f"rank1_update, {name}": partial(_updates, _one_by_one, name)
        for name in ("stable", "calibrated")
    },
    **{
        f"batch_update, {name}": partial(_updates, bandit.batch_update, name)
        for name in ("stable", "adaptive", "calibrated", "paper", "linucb")
    },
    "batch_update, sparse rows": _sparse_updates,
    "psi_step": _integrator,
    "ucb_scores": _scoring,
    "arms.update": partial(_stack, ranks=False),
    "arms.top_k": partial(_stack, ranks=True),
    "envs.rollout": _rollout,
    "bilinear.top_k": partial(_catalogue, jnp.asarray),
    "bilinear.top_k, with an index": partial(_catalogue, bilinear.index),
}
