"""What real columns cost: the adaptive and calibrated variants, forgetting and sparse contexts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psijax as pj
from experiments.benchmark.machine import Host, Report, race
from experiments.benchmark.online_rounds import own_scan

SIZES = ((32, 2), (32, 4), (64, 8), (784, 8), (784, 32), (3072, 32))  # dim and rank
ROUNDS = 2000
DIMS, ENTRIES, REQUESTS, UPDATES = (2**10, 2**20), 30, 500, 100_000
_FORGETTINGS = 200
_VARIANTS = "stable", "adaptive", "calibrated"


@jax.jit
def _forget_often(state: pj.State) -> pj.State:
    return jax.lax.fori_loop(0, _FORGETTINGS, lambda _, state: pj.forget(state, 0.999), state)


def variants(_host: Host) -> Report:
    """Score ten candidates and learn one in a scan, and forget."""
    rows = []
    for dim, rank in SIZES:
        contexts = jax.random.normal(jax.random.key(0), (ROUNDS, 10, dim)) / dim**0.5
        rewards, contestants, sizes = contexts[..., 0], {}, {}
        for variant in _VARIANTS:
            state = own_scan(pj.init(dim, rank, variant=variant), contexts, rewards)
            sizes[variant] = state.nbytes
            contestants[variant] = partial(own_scan, state, contexts, rewards)
            contestants[f"forget, {variant}"] = partial(_forget_often, state)
        times = {name: each.seconds * 1e6 for name, each in race(contestants, 8).items()}
        rows.append(
            {"dim": dim, "rank": rank}
            | {f"{name}, µs a round": times[name] / ROUNDS for name in _VARIANTS}
            | {"adaptive ÷ stable": times["adaptive"] / times["stable"]}
            | {"calibrated ÷ adaptive": times["calibrated"] / times["adaptive"]}
            | {"the same, in memory": sizes["calibrated"] / sizes["adaptive"]}
            | {f"{name}, µs": times[name] / _FORGETTINGS for name in times if "forget" in name}
        )
    return "The variants side by side, in a scan", rows


@jax.jit
def _learn_in_a_scan(state: pj.State, xs: pj.Sparse, rewards: Array) -> pj.State:
    def step(state: pj.State, row: tuple[pj.Sparse, Array]) -> tuple[pj.State, None]:
        return pj.rank1_update(state, *row), None

    return jax.lax.scan(step, state, (xs, rewards))[0]


def _serve(score: Callable[..., Array], state: pj.State, requests: list[pj.Sparse]) -> None:
    for request in requests:
        score(state, request).block_until_ready()


def sparse(_host: Host) -> Report:
    """Every context has its own random indices, so at a large dim the caches do not help."""
    rng = np.random.default_rng(0)
    rewards = jnp.asarray(rng.normal(size=UPDATES), jnp.float32)
    contestants: dict[tuple[str, int], tuple[Callable[[], Any], int]] = {}
    for dim in DIMS:
        shape = (UPDATES, ENTRIES)
        log = pj.Sparse(rng.integers(dim, size=shape), rng.normal(size=shape).astype(np.float32))
        xs, requests = jax.device_put(log), list(log[:REQUESTS, None])
        low, zero = (
            pj.batch_update(pj.init(dim, rank, variant="adaptive"), log[-64:], rewards[-64:])
            for rank in (8, 0)
        )
        stable = pj.batch_update(pj.init(dim, 8), log[-64:], rewards[-64:])
        serve = partial(_serve, requests=requests)
        jobs: dict[str, tuple[Callable[[], Any], int]] = {
            "score one context, adaptive, rank 8": (partial(serve, pj.ucb_scores, low), REQUESTS),
            "score one context, stable, rank 8": (partial(serve, pj.ucb_scores, stable), REQUESTS),
            "score one context, rank 0": (partial(serve, pj.ucb_scores, zero), REQUESTS),
            "score one context, 4 arms of rank 8": (
                partial(serve, pj.arms.ucb_scores, pj.arms.init(low, 4)),
                REQUESTS,
            ),
            "score a batch, rank 8": (
                partial(pj.ucb_scores, low, xs[: 10 * REQUESTS]),
                10 * REQUESTS,
            ),
            "update in a scan, rank 0": (partial(_learn_in_a_scan, zero, xs, rewards), UPDATES),
            "batch_update, rank 0": (partial(pj.batch_update, zero, xs, rewards), UPDATES),
            "batch_update, rank 8": (partial(pj.batch_update, low, log[:64], rewards[:64]), 64),
        }
        contestants |= {(name, dim): job for name, job in jobs.items()}
    timings = race({str(key): job[0] for key, job in contestants.items()})
    each = {key: timings[str(key)].seconds / job[1] * 1e6 for key, job in contestants.items()}
    rows = [
        {"job": name}
        | {f"µs a row at dim {dim:,}": each[name, dim] for dim in DIMS}
        | {"ratio": each[name, DIMS[1]] / each[name, DIMS[0]]}
        for name in jobs
    ]
    return f"Sparse contexts of {ENTRIES} non-zeros", rows
