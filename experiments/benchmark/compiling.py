"""What the first call costs, each in a fresh process."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import psijax as pj
from experiments._psijax.isolation import isolated
from experiments.benchmark.machine import Host, Report
from experiments.benchmark.peers import make_log

REPEATS = 3

_Job = tuple[Callable[..., Any], list[tuple[Any, ...]]]  # a function, and its calls' arguments


def _row(dim: int, rank: int) -> _Job:
    return pj.rank1_update, [(pj.init(dim, rank), make_log(1, dim, 1)[1][0], 1.0)]


def _batches(dim: int, rank: int, lengths: list[int]) -> _Job:
    state, (_, xs, rewards) = pj.init(dim, rank), make_log(1, dim, max(lengths))
    return pj.batch_update, [(state, xs[:rows], rewards[:rows]) for rows in lengths]


def _stack(arms: int, dim: int, rank: int, rows: int) -> _Job:
    states = pj.arms.init(pj.init(dim, rank, buffer=0), arms)
    return pj.arms.update, [(states, *make_log(arms, dim, rows))]


# Each has whether it is also timed under the caller's own `jit`, which would take a minute for 20.
JOBS: dict[str, tuple[Callable[[], _Job], bool]] = {
    "rank1_update, dim 784, rank 32": (partial(_row, 784, 32), True),
    "batch_update, the same": (partial(_batches, 784, 32, [500]), True),
    "batch_update, 20 lengths up to 4,096": (
        partial(_batches, 784, 32, [round(4096 ** (step / 22)) for step in range(3, 23)]),
        False,
    ),
    "arms.update, 500 arms, dim 512, rank 16": (partial(_stack, 500, 512, 16, 4000), True),
    "arms.update, 16,384 arms, dim 64, rank 8": (partial(_stack, 16_384, 64, 8, 4000), True),
}


def _first_and_later(make: Callable[[], _Job], own_jit: bool) -> tuple[float, int]:
    """Return how much longer the calls take the first time, and how many programs they compile."""
    jax.config.update("jax_enable_compilation_cache", False)
    function, calls = make()
    jax.block_until_ready(calls)
    events: list[dict[str, Any]] = []

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    function = jax.jit(function) if own_jit else function
    times = []
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready([function(*arguments) for arguments in calls])
        times.append(time.perf_counter() - began)
    return times[0] - times[1], len(events)


def first_calls(_host: Host) -> Report:
    """Time plain calls, beside the same under `jax.jit`, which gets XLA's default options."""
    rows: list[dict[str, Any]] = []
    for name, (make, compare) in JOBS.items():
        ways = (False, True) if compare else (False,)
        runs = [[isolated(_first_and_later, make, way)[0] for way in ways] for _ in range(REPEATS)]
        (seconds, programs), *own = np.min(runs, axis=0).tolist()
        rows.append({"call": name, "s": seconds, "compilations": int(programs)})
        if own:
            rows[-1] |= {"s under your own jit": own[0][0], "× its time": seconds / own[0][0]}
    return "The first call, less a later one", rows
