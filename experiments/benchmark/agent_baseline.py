"""The agent beside that of another checkout, in two processes that take turns."""

import contextlib
import itertools
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import psijax
from experiments._psijax import postgres
from experiments.bakeoff import tasks
from experiments.benchmark.agent_catalogue import FILMS, random_task
from experiments.benchmark.agent_round import game_of
from experiments.benchmark.machine import Host, Report

ROUNDS, LOG_ROWS, TURNS = 1000, 20_000, 15
_WORKER = Path(__file__).with_name("agent_worker.py")


@contextlib.contextmanager
def _worker(checkout: Path, folder: Path) -> Iterator[Callable[[str], float]]:
    """Yield a function that runs a job there. No cache of compiled programs is used."""
    if not (checkout / "psijax").is_dir():
        raise ValueError(f"--baseline must be a checkout of psijax, and {checkout} has no psijax/")
    own = os.environ | {"PYTHONPATH": str(checkout.resolve()), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    line, pipe = [sys.executable, "-P", str(_WORKER), str(folder)], subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe, env=own, text=True) as process:

        def run(job: str) -> float:
            assert process.stdin
            assert process.stdout
            print(job, file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise ValueError(f"the agent of {checkout} has failed")
            return float(answer)

        run("start")
        yield run


def compared(
    baseline: Path, address: str, contexts: pl.DataFrame, arms: pl.DataFrame
) -> Iterator[dict[str, Any]]:
    """Time each job on both sides, for one agent. The address is of an empty database."""
    rng, here = np.random.default_rng(0), Path(psijax.__file__).parents[1]
    log = contexts[rng.integers(len(contexts), size=LOG_ROWS)].with_columns(
        arm=arms["id"][rng.integers(len(arms), size=LOG_ROWS)],
        reward=rng.integers(2, size=LOG_ROWS),
    )
    with tempfile.TemporaryDirectory() as name:
        for part, frame in {"contexts": contexts, "log": log, "arms": arms}.items():
            frame.write_parquet(Path(name, part))
        with _worker(here, Path(name)) as ours, _worker(baseline, Path(name)) as theirs:

            def timed(job: str, title: str, scale: float, turns: int) -> dict[str, Any]:
                times = np.empty((turns, 2))
                for turn, (side, run) in itertools.product(range(turns), enumerate([ours, theirs])):
                    run("decide" if job == "follow" else "nothing")
                    times[turn, side] = scale * run(job)
                own, other = np.median(times, axis=0)
                row = {"arms": len(arms), "job": title, "ours": own, "baseline": other}
                return row | {"ratio": np.median(times[:, 0] / times[:, 1])}

            micros = 1e6 / len(contexts)
            yield timed("warm_up", "warm_up, s", 1, 1)
            yield timed("rounds", "a round, µs", micros, TURNS)
            yield timed("learn_log", "a row of learn_log, µs", 1e6 / LOG_ROWS, TURNS // 3 + 1)
            theirs(shlex.join(["track", f"{name}/theirs.db"]))
            for store, home in {"SQLite": f"{name}/ours.db", "PostgreSQL": address}.items():
                ours(shlex.join(["track", home]))
                yield timed("follow", f"another worker's decision from {store}, µs", micros, TURNS)


def against_a_checkout(host: Host) -> Report:
    """Each figure is the median of its turns. Without a baseline, this checkout meets itself."""
    baseline, game = host.baseline or Path(psijax.__file__).parents[1], game_of(host)
    task = tasks.embeddings(host.ratings, ROUNDS, 0) if host.ratings else random_task(FILMS, 32)
    cases = [
        (pl.DataFrame(game.take(ROUNDS, 0).contexts), pl.DataFrame({"id": game.arms})),
        (task.contexts[task.rounds[:ROUNDS]], task.arms.rename({tasks.ID: "id"})),
    ]
    with postgres.running() as server:
        rows = [row for case in cases for row in compared(baseline, server.new_database(), *case)]
    return "The agent beside a baseline, whose tracker is always in SQLite", rows
