"""A million float32 updates."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import Array

import psijax as pj
from experiments._psijax.isolation import isolated
from experiments.benchmark.machine import Host, Report
from psijax import registry

_UPDATES, _STRETCH, _RANK, _RIDGE, _NOISE = 1_000_000, 10_000, 32, 1.0, 0.1
_HALF_LIFE = 5000


@jax.jit
def _learn(state: pj.State, features: Array, rows: Array, rewards: Array) -> pj.State:
    def step(state: pj.State, row: tuple[Array, Array]) -> tuple[pj.State, None]:
        return pj.rank1_update(state, features[row[0]], row[1]), None

    return jax.lax.scan(step, state, (rows, rewards))[0]


def _soak(features: np.ndarray) -> Report:
    """Learn random images with linear rewards, and predict the tenth of them that is held out."""
    rng = np.random.default_rng(0)
    held_out, known = np.split(rng.permutation(features), [len(features) // 10])
    dim, on_device = known.shape[1], jnp.asarray(known)
    theta = rng.standard_normal(dim)
    theta /= float(np.std(known @ theta))
    means, truth = known @ theta, held_out @ theta
    states = {variant: pj.init(dim, _RANK, _RIDGE, variant) for variant in ("stable", "paper")}
    counts, totals, table = np.zeros(len(known)), np.zeros(len(known)), []
    for done in range(_STRETCH, _UPDATES + 1, _STRETCH):
        rows = rng.integers(len(known), size=_STRETCH)
        rewards = means[rows] + _NOISE * rng.normal(size=_STRETCH)
        counts += np.bincount(rows, minlength=len(known))
        totals += np.bincount(rows, rewards, len(known))
        states = {
            name: jax.block_until_ready(_learn(state, on_device, rows, rewards))
            for name, state in states.items()
        }
        if done in (10_000, 100_000, 500_000, _UPDATES):
            exact = np.linalg.solve(
                known.T * counts @ known + _RIDGE * np.eye(dim), known.T @ totals
            )
            predictions = {
                name: np.asarray(pj.predict(state, held_out)[0]) for name, state in states.items()
            }
            row: dict[str, Any] = {"updates": f"{done:,}"}
            for name, found in {"exact, float64": held_out @ exact, **predictions}.items():
                row[f"error: {name}"] = float(np.sqrt(np.mean((found - truth) ** 2)))
            row["scores finite"] = all(
                np.isfinite(pj.ucb_scores(state, held_out)).all() for state in states.values()
            )
            row["resident MB"] = psutil.Process().memory_info().rss / 1e6
            table.append(row)
    return f"Soak: dim {dim}, rank {_RANK}. RMS prediction error, where the signal's sd is 1", table


def soak(host: Host) -> Report:
    """Run the soak in a fresh process, so that its memory is its own."""
    return isolated(_soak, host.features)[0]


@partial(jax.jit, static_argnums=3)
def _learn_and_forget(state: pj.State, xs: Array, rewards: Array, every: int) -> pj.State:
    def step(state: pj.State, row: tuple[Array, Array]) -> tuple[pj.State, None]:
        return pj.rank1_update(state, *row), None

    def stretch(state: pj.State, rows: tuple[Array, Array]) -> tuple[pj.State, None]:
        return pj.forget(jax.lax.scan(step, state, rows)[0], 0.5 ** (every / _HALF_LIFE)), None

    rows = xs.reshape(-1, every, state.dim), rewards.reshape(-1, every)
    return jax.lax.scan(stretch, state, rows)[0]


def with_forgetting(_host: Host) -> Report:
    """Learn unscaled columns, of which one is never seen, and predict new rows."""
    rng, key = np.random.default_rng(0), jax.random.key(0)
    scales = np.append(np.logspace(-1, 2, 100), 0)
    dim, theta = len(scales), rng.normal(size=len(scales)) / np.maximum(scales, 1)
    # An exact model forgets in O(dim³), so it does that less often.
    states = {
        (name, rank, every): registry.build(name, key, dim, rank, _RIDGE)
        for name, rank, every in (
            ("psi-adaptive", 8, 1),
            ("psi-adaptive", 8, 100),
            ("psi-adaptive", 0, 1),
            ("psi", 8, 1),
            ("diagonal", 0, 1),
            ("linucb", 0, 100),
            ("sherman-morrison", 0, 100),
        )
    }
    queries, finite = rng.normal(size=(2000, dim)) * scales, dict.fromkeys(states, True)
    design, moment = np.zeros((dim, dim)), np.zeros(dim)
    weights, decay = (
        0.5 ** (np.arange(_STRETCH, 0, -1) / _HALF_LIFE),
        0.5 ** (_STRETCH / _HALF_LIFE),
    )
    for _ in range(_UPDATES // _STRETCH):
        xs = rng.normal(size=(_STRETCH, dim)) * scales
        rewards = xs @ theta + rng.normal(size=_STRETCH)
        design, moment = (
            decay * design + xs.T * weights @ xs,
            decay * moment + weights * rewards @ xs,
        )
        for job, state in states.items():
            states[job] = _learn_and_forget(state, xs, rewards, job[2])
            finite[job] &= bool(np.isfinite(pj.ucb_scores(states[job], queries)).all())
    exact = np.linalg.solve(design + _RIDGE * np.eye(dim), moment)
    table = [
        {
            "model": name + f", rank {rank}" * (name in registry.SIZED),
            "rows between calls": every,
            "always finite": finite[name, rank, every],
            "error over exact's": float(
                np.linalg.norm(pj.predict(state, queries)[0] - queries @ theta)
                / np.linalg.norm(queries @ (exact - theta))
            ),
            "width of the unseen column": float(pj.predict(state, np.eye(dim)[-1])[1]),
        }
        for (name, rank, every), state in states.items()
    ]
    return f"Soak: {_UPDATES:,} rows of unscaled columns, with a half-life of {_HALF_LIFE:,}", table
