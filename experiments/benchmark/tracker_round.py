"""A round through a tracker beside the bare agent's, and a tracker's memory and file in long use.

The clock ticks once a round, so each round stores a decision and a reward, and learns an old one.
"""

import contextlib
import copy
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

from experiments._psijax import labelled_tables, postgres
from experiments._psijax.isolation import isolated
from experiments.bakeoff import tasks
from experiments.benchmark.agent_catalogue import random_task
from experiments.benchmark.agent_round import game_of
from experiments.benchmark.machine import Host, Report
from psijax.agent import Agent, Tracker

ROUNDS, TURN, WAITING, DECISIONS = 10_000, 250, 1000, 1_000_000
CATALOGUES = (2000, 32), (100_000, 64)

Rounds = Iterator[tuple[dict[str, Any], Callable[[Any], bool]]]  # contexts, and what each arm earns


class Tracked:
    """A tracker and its clock."""

    def __init__(self, path: Path | str, agent: Agent) -> None:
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


def _with_two_commits(agent: Agent, connection: Any, *each: Any) -> None:
    """The least that any tracker on a server must do."""
    _bare(agent, *each)
    for _ in range(2):
        connection.execute("INSERT INTO plain VALUES (%s)", [1])


def _compared(agent: Agent, rounds: Rounds, address: str) -> list[dict[str, Any]]:
    """They take turns, so that a slow spell of the machine hits all."""
    import psycopg

    with contextlib.ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "timed.db")
        connection = stack.enter_context(psycopg.connect(address, autocommit=True))
        connection.execute("CREATE TABLE plain (number bigint)")
        plays: dict[str, Callable[..., None]] = {"bare agent": partial(_bare, agent)}
        for name, home in {"SQLite": str(file), "PostgreSQL": address}.items():
            stack.enter_context((tracked := Tracked(home, agent)).tracker)
            plays[name] = tracked.play
        plays["bare agent and two commits"] = partial(
            _with_two_commits, copy.copy(agent), connection
        )
        timed = {name: list[tuple[float, bool]]() for name in plays}
        for _ in range((WAITING + TURN + ROUNDS) // TURN):
            turn = list(itertools.islice(rounds, TURN))
            for name, play in plays.items():
                timed[name] += _timed(play, turn)
                while _is_saving():
                    timed[name] += _timed(play, [next(rounds)])
    timed = {name: own[WAITING + TURN :] for name, own in timed.items()}
    timed["SQLite, during a snapshot"] = [each for each in timed["SQLite"] if each[1]]
    times = {name: 1e3 * np.array(own)[:, 0] for name, own in timed.items() if own}
    bases = {"SQLite": "bare agent", "PostgreSQL": "bare agent and two commits"}
    return [
        {"arms": len(agent.arms), "round": name, "rounds": len(ms), "mean, ms": ms.mean()}
        | {"median": np.median(ms), "99th percentile": np.quantile(ms, 0.99), "longest": ms.max()}
        | ({"ratio of means": ms.mean() / times[bases[name]].mean()} if name in bases else {})
        for name, ms in times.items()
    ]


def a_round(host: Host) -> Report:
    """`choose` and `reward`, against `choose` and `learn`. The server syncs each commit."""
    cases = [partial(_table, host), *(partial(_catalogue, *sizes) for sizes in CATALOGUES)]
    with postgres.running() as server:
        table = [row for case in cases for row in _compared(*case(), server.new_database())]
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
