"""The time of an online round."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psijax as pj
from experiments._psijax import grid_search
from experiments._psijax import online as runs
from experiments.benchmark.machine import Host, Report, one_thread, race
from experiments.benchmark.numpy_psi import NumpyPSI
from psijax import registry

RANK, RIDGE, ALPHA = 32, 2.0, 0.01
_LANES = 8


def deal(features: np.ndarray, labels: np.ndarray, rounds: int) -> tuple[Any, Array, Array]:
    """Return an environment, and the contexts and rewards of its first rounds."""
    env = pj.envs.classification(features, labels, labels[0])
    dealt = jax.vmap(env)(jax.random.split(jax.random.key(0), rounds), jnp.arange(rounds))
    return env, dealt.contexts, dealt.rewards


def numpy_loop(contexts: np.ndarray, rewards: np.ndarray) -> None:
    """Play the rounds with the yardstick."""
    model = NumpyPSI(contexts.shape[-1], RANK, RIDGE)
    for xs, paid in zip(contexts, rewards, strict=True):
        choice = model.scores(xs, ALPHA).argmax()
        model.update(xs[choice], paid[choice])


@jax.jit
def own_scan(state: pj.State, contexts: Array, rewards: Array) -> pj.State:
    """Play the rounds as a user would write them."""

    def step(state: pj.State, dealt: tuple[Array, Array]) -> tuple[pj.State, None]:
        xs, paid = dealt
        choice = jnp.argmax(pj.ucb_scores(state, xs, ALPHA))
        return pj.rank1_update(state, xs[choice], paid[choice]), None

    return jax.lax.scan(step, state, (contexts, rewards))[0]


def _online_rows(
    host: Host, features: np.ndarray, rounds: int, exact_rounds: int
) -> list[dict[str, Any]]:
    dim, key = features.shape[1], jax.random.key(1)
    env, contexts, rewards = deal(features, host.labels, rounds)
    stable, paper = (pj.init(dim, RANK, RIDGE, variant) for variant in ("stable", "paper"))
    exact = pj.baselines.sherman_morrison(dim, RIDGE)
    play = partial(pj.envs.rollout, env=env, alpha=ALPHA)
    lanes = jax.jit(
        jax.vmap(lambda key, env: pj.envs.rollout(key, stable, env, rounds, ALPHA), (0, None))
    )
    short = contexts[:exact_rounds], rewards[:exact_rounds]

    # Multiply-adds a round: scoring, the update's passes, and compression spread over a buffer.
    n, rows = contexts.shape[1], 2 * RANK
    ours, theirs = dim * (rows * (n + 4) + 4 * RANK), dim * (rows * (2 * n + 8) + 9 * RANK)
    paths: dict[str, tuple[Callable[[], Any], int, float, float]] = {
        "NumPy version of the paper": (
            partial(one_thread, numpy_loop, np.asarray(contexts), np.asarray(rewards)),
            rounds,
            0.75 * theirs,
            0,
        ),
        "own scan, stable": (partial(own_scan, stable, contexts, rewards), rounds, ours, 0),
        "own scan, paper": (partial(own_scan, paper, contexts, rewards), rounds, theirs, 0),
        "rollout, stable": (partial(play, key, stable, rounds=rounds), rounds, ours, 0),
        f"rollout, stable, {_LANES} runs vmapped": (
            partial(lanes, jax.random.split(key, _LANES), env),
            rounds * _LANES,
            ours,
            0,
        ),
        "own scan, Sherman–Morrison": (
            partial(own_scan, exact, *short),
            exact_rounds,
            dim**2 * (n + 2),
            4 * exact.nbytes,
        ),
        "rollout, Sherman–Morrison": (
            partial(play, key, exact, rounds=exact_rounds),
            exact_rounds,
            dim**2 * (n + 2),
            0,
        ),
    }
    timings = race({name: path[0] for name, path in paths.items()}, repeats=10)
    each = {name: timings[name].seconds / path[1] for name, path in paths.items()}
    return [
        {
            "path": name,
            "dim": dim,
            "µs a round": each[name] * 1e6,
            "× NumPy": each["NumPy version of the paper"] / each[name],
            "compile s": "" if "NumPy" in name else timings[name].compile_seconds,
            "share of machine": host.share(each[name], 2 * products, streamed),
        }
        for name, (_, _, products, streamed) in paths.items()
    ]


def online(host: Host) -> Report:
    """Score ten candidates and learn one, at the sizes of MNIST and of CIFAR-10."""
    # Speed depends on the length of a context, so MNIST is mapped to the length of CIFAR-10.
    spread = np.random.default_rng(0).normal(size=(host.features.shape[1], 3072)) / 3072**0.5
    wide = host.features @ spread.astype(np.float32)
    rows = _online_rows(host, host.features, 4000, 512) + _online_rows(host, wide, 1024, 64)
    return f"Online rounds: rank {RANK}, 10 candidates, float32", rows


def against_cbscfd(host: Host) -> Report:
    """Find the smallest size at which each method is within 1.15× of exact LinUCB's mistakes."""
    task = runs.image_task(host.dataset, 4000, seed=0)

    def tuned(name: str, size: int) -> tuple[runs.Setting, float]:
        setting, _ = grid_search.tune(task, name, size, (0.02, 0.2), (ALPHA,), runs=10)
        return setting, runs.grid_regret(task, name, size, [setting[2:]], 20).mean()

    found = [tuned("sherman-morrison", 1)]
    for name in ("psi", "cbscfd"):
        for size in (2, 3, 5, 7, 10, 14, 20, 28, 40, 50, 60, 80, 100):
            attempt = tuned(name, size)
            if attempt[1] <= 1.15 * found[0][1]:
                break
        found.append(attempt)
    model_key, key, env = task.deal(runs.TEST, 0)
    states = {
        each.label: registry.build(each.name, model_key, task.dim, each.rank, each.ridge)
        for each, _ in found
    }
    timings = race(
        {
            label: partial(pj.envs.rollout, key, state, env, task.rounds, ALPHA)
            for label, state in states.items()
        }
    )
    rows = [
        {
            "method": label,
            "mistakes": float(mistakes),
            "× exact": float(mistakes / found[0][1]),
            "µs a round": timings[label].seconds / task.rounds * 1e6,
            "state kB": state.nbytes / 1e3,
        }
        for (label, state), (_, mistakes) in zip(states.items(), found, strict=True)
    ]
    return (
        f"The smallest size within 1.15× of exact LinUCB on {task.name}: 4,000 rounds, 20 runs",
        rows,
    )
