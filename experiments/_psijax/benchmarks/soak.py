"""A million float32 updates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import Array

import psijax as pj
from experiments._psijax.benchmarks.machine import Host, Report
from experiments._psijax.isolation import isolated

_UPDATES, _STRETCH, _RANK, _RIDGE, _NOISE = 1_000_000, 10_000, 32, 1.0, 0.1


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
