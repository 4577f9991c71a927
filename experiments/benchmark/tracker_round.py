"""A round through a tracker beside the bare agent's, and a tracker's memory and file in long use.

The clock ticks once a round, so each round stores a decision and a reward, and learns an old one.
"""

import itertools
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from experiments._psijax import labelled_tables
from experiments._psijax.isolation import isolated
from experiments.bakeoff import tasks
from experiments.benchmark.agent_catalogue import random_task
from experiments.benchmark.agent_round import game_of
from experiments.benchmark.machine import Host, Report
from psijax.agent import Agent, Tracker

ROUNDS, TURN, WAITING, DECISIONS = 50_000, 250, 1000, 1_000_000
CATALOGUES = (2000, 32), (100_000, 64)

Rounds = Iterator[tuple[dict[str, Any], Callable[[Any], bool]]]  # contexts, and what each arm earns


class Tracked:
    """A tracker and its clock."""

    def __init__(self, path: Path, agent: Agent) -> None:
        self.now = 0.0
        self.tracker = Tracker(path, agent, wait=WAITING, clock=lambda: self.now)

    def play(self, context: dict[str, Any], earns: Callable[[Any], bool]) -> None:
        """Play one round."""
        self.now += 1
        ticket = self.tracker.choose(context)
        self.tracker.reward(ticket.id, earns(ticket.arm))


def _bare(agent: Agent, context: dict[str, Any], earns: Callable[[Any], bool]) -> None:
    arm = agent.choose(context).arm
    agent.learn(context, arm, earns(arm))


def _table(host: Host) -> tuple[Agent, Rounds]:
    game = game_of(host)
    rounds = [(context, label.__eq__) for context, label in game.rows()]
    return labelled_tables.agent_for(game), itertools.cycle(rounds)


def _catalogue(arms: int, dim: int) -> tuple[Agent, Rounds]:
    task = random_task(arms, dim)
    xs, zs = task.contexts["taste"].to_numpy(), task.arms["taste"].to_numpy()
    rounds = [({"taste": x}, lambda arm, x=x: bool(x @ zs[arm] > 2 * dim**0.5)) for x in xs]
    return Agent(task.arms, task.contexts, arm_id=tasks.ID), itertools.cycle(rounds)


def _timed(play: Callable[..., None], rounds: list[Any]) -> Iterator[tuple[float, bool]]:
    """Yield each one's time, and whether it met the thread that writes a snapshot."""
    for each in rounds:
        before, began = _is_saving(), time.perf_counter()
        play(*each)
        yield time.perf_counter() - began, before or _is_saving()


def _is_saving() -> bool:
    return any(thread.name == "psijax snapshot" for thread in threading.enumerate())


def _compared(agent: Agent, rounds: Rounds) -> list[dict[str, Any]]:
    """They take turns, so that a slow spell of the machine hits both."""
    bare, own = list[tuple[float, bool]](), list[tuple[float, bool]]()
    with tempfile.TemporaryDirectory() as folder:
        tracked = Tracked(Path(folder, "timed.db"), agent)
        with tracked.tracker:
            for _ in range((WAITING + TURN + ROUNDS) // TURN):
                turn = list(itertools.islice(rounds, TURN))
                bare += _timed(partial(_bare, agent), turn)
                own += _timed(tracked.play, turn)
                while _is_saving():
                    own += _timed(tracked.play, [next(rounds)])
    bare, own = bare[WAITING + TURN :], own[WAITING + TURN :]
    groups = {"bare agent": bare, "tracker": own, "during a snapshot": [t for t in own if t[1]]}
    times = {name: 1e3 * np.array(each)[:, 0] for name, each in groups.items() if each}
    return [
        {"arms": len(agent.arms), "round": name, "rounds": len(ms), "mean, ms": ms.mean()}
        | {"median": np.median(ms), "99th percentile": np.quantile(ms, 0.99), "longest": ms.max()}
        | {"mean over the bare agent's": ms.mean() / times["bare agent"].mean()}
        for name, ms in times.items()
    ]


def a_round(host: Host) -> Report:
    """`choose` and `reward`, against `choose` and `learn`."""
    table = _compared(*_table(host))
    table += [row for sizes in CATALOGUES for row in _compared(*_catalogue(*sizes))]
    return "A round through a tracker", table


def _opening(path: Path, now: float) -> tuple[float, float]:
    began = time.perf_counter()
    with Tracker(path, clock=lambda: now) as tracker:
        opened = time.perf_counter()
        tracker.choose({})
        return opened - began, time.perf_counter() - began


def memory(host: Host) -> Report:
    """At each stop, a fresh process opens the file while it is in use."""
    (agent, rounds), table = _table(host), []
    with tempfile.TemporaryDirectory() as folder:
        tracked = Tracked(path := Path(folder, "long.db"), agent)
        with tracked.tracker:
            for share in (0.01, 0.1, 0.25, 0.5, 1):
                for each in itertools.islice(rounds, int(share * DECISIONS - tracked.now)):
                    tracked.play(*each)
                resident = psutil.Process().memory_info().rss / 1e6
                size = sum(each.stat().st_size for each in Path(folder).iterdir()) / 1e6
                (opened, first), _ = isolated(_opening, path, tracked.now)
                table.append(
                    {"decisions": int(tracked.now), "resident MB": resident, "files, MB": size}
                    | {"opened in, s": opened, "with the first choice, s": first}
                )
    return "A tracker in long use", table
