"""Choosing the ridge and alpha of an online method, on validation runs."""

import contextlib
import itertools
import json
import math
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments._psijax import online
from experiments._psijax.online import Setting, Task
from psijax._host.console import progress

Tuned = tuple[Setting, float]  # the best setting, and its mean regret in validation


def tune(
    task: Task,
    name: str,
    rank: int,
    ridges: Sequence[float],
    alphas: Sequence[float],
    runs: int,
    likely: Setting | None = None,
) -> Tuned:
    """Return the setting of least mean regret, and of equal ones the first in the grid.

    Regret never falls, so a setting is dropped once it has passed the best total so far. That
    changes no choice. It saves the most if the `likely` setting, which goes first, is a good one.
    """
    grid = [Setting(name, rank, *pair) for pair in itertools.product(ridges, alphas)]
    if not grid:
        raise ValueError("--ridges and --alphas each need at least one value")
    for setting in grid:
        online.check_setting(setting)
    deals = [task.deal(online.VALIDATION, run) for run in range(runs)]
    play = online.stretch_player(task)

    def total(setting: Setting, bar: float) -> float:
        states = [task.blank(setting, deal[0]) for deal in deals]
        regret = 0.0
        # Early rounds cost the most regret, so all runs advance together.
        for start, run in itertools.product(range(0, task.rounds, task.stretch), range(runs)):
            _, key, env = deals[run]
            states[run], regrets = play(key, states[run], env, setting.alpha, start)
            regret += float(jax.device_get(regrets).sum())
            if not regret <= bar:
                return math.inf
        return regret

    totals: dict[Setting, float] = {}
    with progress(f"{grid[0].label}: tuning", len(grid)) as advance:
        for setting in sorted(grid, key=lambda each: likely is None or each[2:] != likely[2:]):
            totals[setting] = total(setting, min(totals.values(), default=math.inf))
            advance()
    online.free_programs()
    best = min(grid, key=totals.__getitem__)
    return best, totals[best] / runs


def tune_sizes(
    task: Task,
    name: str,
    ranks: Sequence[int],
    ridges: Sequence[float],
    alphas: Sequence[float],
    runs: int,
    journal: Path,
    resume: bool,
) -> list[Tuned]:
    """Tune each size, and add it to the journal. On `resume`, take from there what it has."""
    tuned: list[Tuned] = []
    for rank in ranks:
        job = json.dumps([task.name, task.dim, task.rounds, task.seed, name, rank, runs])
        job += json.dumps([list(ridges), list(alphas)])
        if resume and (found := _read(journal).get(job)):
            tuned.append((Setting(name, rank, *found[:2]), found[2]))
            continue
        likely = tuned[-1][0] if tuned else None
        setting, regret = tune(task, name, rank, ridges, alphas, runs, likely)
        tuned.append((setting, regret))
        # Appending lets several processes, with different algorithms, share one journal.
        with journal.open("a") as file:
            file.write("\n" + json.dumps([job, setting.ridge, setting.alpha, regret]))
    return tuned


def _read(journal: Path) -> dict[str, tuple[float, float, float]]:
    entries = {}
    for line in journal.read_bytes().splitlines() if journal.exists() else []:
        # A line that was cut short is tuned again.
        with contextlib.suppress(ValueError, TypeError):
            job, ridge, alpha, regret = json.loads(line)
            entries[job] = float(ridge), float(alpha), float(regret)
    return entries
