"""`posterior.fit` and its gradient, beside the update that it starts with and a dense solve."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psijax as pj
from experiments.benchmark.machine import Host, Report, race

ROWS = 2000, 20_000
RANK = 8


def _dense_solve(xs: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    return np.linalg.solve(xs.T @ xs + np.eye(xs.shape[1]), rewards @ xs)


@jax.jit
@jax.grad
def _gradient(xs: Array, blank: pj.State, rewards: Array, query: Array) -> Array:
    return pj.predict(pj.posterior.fit(blank, xs, rewards), query)[0]


def fits(host: Host) -> Report:
    """Fit random images, and differentiate one prediction in all of them."""
    rng, dim, rows = np.random.default_rng(0), host.features.shape[1], []
    adaptive, calibrated = (pj.init(dim, RANK, variant=each) for each in ("adaptive", "calibrated"))
    for count in ROWS:
        xs = host.features[rng.integers(len(host.features), size=count)].astype(float)
        rewards = np.float32(xs @ rng.normal(size=dim) + rng.normal(size=count)).astype(float)
        log = jnp.asarray(xs, jnp.float32), jnp.asarray(rewards, jnp.float32)
        timings = race(
            {
                "batch_update": partial(pj.batch_update, adaptive, *log),
                "fit": partial(pj.posterior.fit, adaptive, *log),
                "fit and gradient": partial(_gradient, log[0], adaptive, log[1], log[0][0]),
                "fit, calibrated": partial(pj.posterior.fit, calibrated, *log),
                "dense float64": partial(_dense_solve, xs, rewards),
            },
            repeats=3,
        )
        theta = timings["dense float64"].result
        solved = np.linalg.solve(xs.T @ xs + np.eye(dim), xs[0])
        gradient = np.outer(rewards - xs @ theta, solved) - np.outer(xs @ solved, theta)
        pairs = {
            "θ": (pj.posterior.mean(timings["fit"].result), theta),
            "gradient": (timings["fit and gradient"].result, gradient),
        }
        rows.append(
            {"rows": count}
            | {f"{name}, ms": each.seconds * 1e3 for name, each in timings.items()}
            | {
                f"error of {name}": float(np.linalg.norm(own - true) / np.linalg.norm(true))
                for name, (own, true) in jax.device_get(pairs).items()
            }
        )
    return f"Exact fits in float32, dim {dim}, rank {RANK}", rows
