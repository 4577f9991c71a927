"""One request at a time: single calls from Python with NumPy arrays, waiting for each result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

import psijax as pj
from experiments._psijax.isolation import isolated
from experiments.benchmark.machine import Host, Report, one_thread, race
from experiments.benchmark.numpy_psi import NumpyPSI
from experiments.benchmark.online_rounds import ALPHA, RANK, RIDGE, deal, numpy_loop

ROUNDS = 512


@partial(jax.jit, donate_argnums=0)
def _learn_then_score(state: pj.State, x: Array, reward: Array, xs: Array) -> tuple[Any, Array]:
    state = pj.rank1_update(state, x, reward)
    return state, pj.ucb_scores(state, xs, ALPHA)


@partial(jax.jit, donate_argnums=0)
def _learn_nothing(state: pj.State, x: Array, reward: Array) -> pj.State:
    return state._replace(mass=x[0] + reward)


@jax.jit
def _score_nothing(state: pj.State, xs: Array, alpha: Array) -> Array:
    return xs[:, 0] + alpha * state.ridge


def _measure(contexts: np.ndarray, rewards: np.ndarray, background: bool) -> dict[str, list[float]]:
    """Return the µs of each path and of its yardstick. The process must not have used JAX yet."""
    jax.config.update("jax_cpu_enable_async_dispatch", background)
    dim, rounds = contexts.shape[-1], list(zip(contexts, rewards.tolist(), strict=True))
    # Half-full buffers, as they are on average.
    warm = contexts[: RANK * 9 // 2, 0]
    state = pj.batch_update(pj.init(dim, RANK, RIDGE), warm, np.ones(len(warm)))

    def numpy_updates(rows: np.ndarray) -> NumpyPSI:
        model = NumpyPSI(dim, RANK, RIDGE)
        for x in rows:
            model.update(x, 1.0)
        return model

    def updates() -> None:
        current = pj.init(dim, RANK, RIDGE)
        for xs, _ in rounds:
            current = pj.rank1_update(current, xs[0], 1.0)
            current.skipped.block_until_ready()

    def two_calls(score: Callable[..., Array], update: Callable[..., Any]) -> Any:
        current = pj.init(dim, RANK, RIDGE)
        for xs, paid in rounds:
            choice = np.asarray(score(current, xs, ALPHA)).argmax()
            current = update(current, xs[choice], paid[choice])
        return current

    def one_call() -> None:
        current, x, reward = pj.init(dim, RANK, RIDGE), np.zeros(dim, np.float32), 0.0
        for xs, paid in rounds:
            current, scores = _learn_then_score(current, x, reward, xs)
            choice = np.asarray(scores).argmax()
            x, reward = xs[choice], paid[choice]

    model, donated = numpy_updates(warm), jax.jit(pj.rank1_update, donate_argnums=0)
    yardsticks = {
        "score": partial(one_thread, lambda: [model.scores(xs, ALPHA) for xs, _ in rounds][-1]),
        "update": partial(one_thread, numpy_updates, contexts[:, 0]),
        "round": partial(one_thread, numpy_loop, contexts, rewards),
    }
    paths: dict[str, tuple[Callable[[], Any], str]] = {
        "ucb_scores": (
            lambda: [np.asarray(pj.ucb_scores(state, xs, ALPHA)) for xs, _ in rounds][-1],
            "score",
        ),
        "rank1_update": (updates, "update"),
        "both": (partial(two_calls, pj.ucb_scores, pj.rank1_update), "round"),
        "both, donated": (partial(two_calls, pj.ucb_scores, donated), "round"),
        "both in one donated call": (one_call, "round"),
        "two calls that do nothing": (partial(two_calls, _score_nothing, _learn_nothing), "round"),
    }
    timings = race(yardsticks | {name: path[0] for name, path in paths.items()}, repeats=8)
    return {
        name: [timings[each].seconds / len(rounds) * 1e6 for each in (name, yardstick)]
        for name, (_, yardstick) in paths.items()
    }


def from_python(host: Host) -> Report:
    """Time the calls with JAX's hand-over to a background thread, and without it."""
    _, contexts, rewards = deal(host.features, host.labels, ROUNDS)
    rows: list[dict[str, Any]] = []
    for background in (True, False):
        times, _ = isolated(_measure, np.asarray(contexts), np.asarray(rewards), background)
        dispatch = "background" if background else "inline"
        rows += [
            {"call": name, "dispatch": dispatch, "µs": ours, "NumPy µs": theirs}
            | {"× its time": ours / theirs}
            for name, (ours, theirs) in times.items()
        ]
    return f"Calls from Python: dim {host.features.shape[1]}, rank {RANK}", rows
