"""How time and memory grow with the size of the problem."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

import psijax as pj
from experiments._psijax.isolation import isolated, peak_bytes
from experiments.benchmark.machine import Host, Report, race
from experiments.benchmark.peers import ARMS, CONTEXTS, DIM, RANK, ROWS, make_log
from psijax.datasets import synthetic_log
from psijax.recommend import Recommender, Settings

_ALL_BEAUTY = {"users": 632_000, "items": 112_600, "rows": 701_500}


def _fit_and_score(arms: int, dim: int, rows: int) -> dict[str, float]:
    state = jax.block_until_ready(pj.init(dim, RANK, buffer=0))
    before = peak_bytes()
    log = make_log(arms, dim, rows)
    fit = race({"": lambda: pj.arms.update(pj.arms.init(state, arms), *log)}, 2)[""]
    score = race({"": lambda: pj.arms.top_k(fit.result, log[1][:CONTEXTS], 10)}, 2)[""]
    return {
        "fit s": fit.seconds,
        "top-10 s": score.seconds,
        "added peak MB": (peak_bytes() - before) / 1e6,
    }


def tenfold(_host: Host) -> Report:
    """Grow the arms, the dimension and the rows in turn. Memory counts the log and compilation."""
    sizes = [
        (ARMS, DIM, ROWS),
        (10 * ARMS, DIM, ROWS),
        (ARMS, 10 * DIM, ROWS),
        (ARMS, DIM, 10 * ROWS),
    ]
    found = [isolated(_fit_and_score, *size)[0] for size in sizes]
    rows: list[dict[str, Any]] = []
    for size, figures in zip(sizes, found, strict=True):
        rows.append(dict(zip(("arms", "dim", "rows"), size, strict=True)))
        for name, value in figures.items():
            rows[-1] |= {name: value, f"× {name.rsplit(' ', 1)[0]}": value / found[0][name]}
    return f"Tenfold growth at rank {RANK}, each in a fresh process", rows


@partial(jax.jit, donate_argnums=0)
def _scan_rows(states: pj.State, *log: Array) -> pj.State:
    return jax.lax.scan(lambda states, row: (pj.arms.update(states, *row), None), states, log)[0]


def one_row(_host: Host) -> Report:
    """Update one row at a time. The same 100 arms are touched, spread over the whole stack."""
    steps, dim, rank = 5000, 64, 8
    donated = jax.jit(pj.arms.update, donate_argnums=0)
    _, xs, rewards = make_log(100, dim, steps)

    sizes = (100, 100_000)
    stacks = {arms: pj.arms.init(pj.init(dim, rank), arms) for arms in sizes}

    def play(arms: int, scanned: bool) -> None:
        arm_ids = (np.arange(steps, dtype=np.int32) % 100) * (arms // 100)
        log = [part[:, None] for part in (arm_ids, xs, rewards)]
        for rows in [log] if scanned else zip(*log, strict=True):
            stacks[arms] = (_scan_rows if scanned else donated)(stacks[arms], *rows)
        jax.block_until_ready(stacks[arms])

    ways = {"µs in a scan": True, "µs a donated call": False}
    timings = race(
        {f"{arms} {way}": partial(play, arms, ways[way]) for way in ways for arms in sizes}
    )
    table = [
        {"arms": arms, **{way: timings[f"{arms} {way}"].seconds / steps * 1e6 for way in ways}}
        for arms in sizes
    ]
    return f"A one-row update: dim {dim}, rank {rank}", table


def _recommend(settings: Settings, impressions: bool) -> dict[str, float]:
    log = synthetic_log(**_ALL_BEAUTY)
    if impressions:
        log = log.with_columns(rating=log["rating"] == 4)
    began = time.perf_counter()
    recommender = Recommender.fit(log, settings)
    seconds = time.perf_counter() - began
    users = recommender.users.sample(1024, seed=0)
    timing = race({"": lambda: len(recommender.recommend(users))}, 1)[""]
    alone = race({"": lambda: [len(recommender.recommend(user)) for user in users[:256]]}, 1)[""]
    return {
        "fit s, with compilation": seconds,
        "ms a user": timing.seconds / len(users) * 1e3,
        "ms a user, alone": alone.seconds / 256 * 1e3,
        "s more for the first request": timing.compile_seconds,
    }


def recommender(_host: Host) -> Report:
    """Fit and query a synthetic log of the size of Amazon All Beauty."""
    fixed = Settings(features=51, ridge=100, alpha=0.1, half_life=0.1, intercept=0.3, whitening=0)
    table = []
    for name, case in {
        "defaults": (Settings(), False),
        "defaults, as impressions": (Settings(), True),
        "arms alone, with fixed settings": (fixed, False),
    }.items():
        figures, peak = isolated(_recommend, *case)
        table.append({"model": name, **figures, "peak GB": peak / 1e9})
    sizes = ", ".join(f"{count:,} {name}" for name, count in _ALL_BEAUTY.items())
    return f"A synthetic log of {sizes}", table
