"""Two workers share a tracker's file, and are killed at random while clients go on asking."""

import collections
import contextlib
import itertools
import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from experiments._psijax import click_service
from experiments._psijax.click_service import ARMS, CITIES, click_rate
from experiments.benchmark.machine import Host, Report
from psijax.agent import Agent, Tracker

WORKERS, CLIENTS, KILLS, WAIT = 2, 8, 100, 2.0
LIFE = 3.0  # the most seconds for which a worker lives, once it is opening or serving
_WHILE_OPENING = 0.2  # the share of the kills
_REQUESTS_A_CONNECTION, _CLICK_DELAY, _PATIENCE = 20, 5, 120


class Client:
    """It reports only clicks, a few requests later, and remembers what was acknowledged."""

    def __init__(self, number: int, address: tuple[str, int]) -> None:
        self._number, self._address = number, address
        self.tickets: dict[str, tuple[str, float]] = {}
        self.clicks: dict[str, bool | None] = {}  # the answer, or None if the worker died first
        self._connection = contextlib.ExitStack()
        self._requests = 0

    def _ask(self, **request: Any) -> Any:
        """Return None if there is no answer. Each new connection may reach another worker."""
        try:
            if not self._requests % _REQUESTS_A_CONNECTION:
                self._connection.close()
                own = socket.create_connection(self._address, _PATIENCE)
                self._socket = self._connection.enter_context(own)
                self._lines = self._connection.enter_context(own.makefile("rb"))
            self._requests += 1
            self._socket.sendall(json.dumps(request).encode() + b"\n")
            return json.loads(self._lines.readline())
        except (ConnectionError, json.JSONDecodeError):
            self._requests = 0
            return None

    def run(self, stop: threading.Event) -> None:
        """A choice is retried by its id. A click is not, since it might then count twice."""
        rng, due = np.random.default_rng(self._number), collections.deque[str | None]()
        with self._connection:
            for count in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
                context, id = click_service.visitor(rng), f"{self._number}-{count}"
                while (ticket := self._ask(context=context, id=id)) is None:
                    pass
                self.tickets[id] = ticket[1], ticket[2]
                due.append(id if rng.random() < click_rate(context, ticket[1]) else None)
                if len(due) > _CLICK_DELAY and (clicked := due.popleft()):
                    self.clicks[clicked] = self._ask(id=clicked, reward=1)


@contextlib.contextmanager
def _worker(folder: Path, number: int, listener: socket.socket, until: str) -> Iterator[Any]:
    """Start one, wait until it prints a word, and in the end kill it with signal 9."""
    arguments = folder / "news.db", WAIT, listener.fileno(), folder / f"{number}.npz"
    command = [sys.executable, "-m", click_service.__name__, *map(str, arguments)]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, pass_fds=[listener.fileno()], **pipes) as process:
        try:
            if f"{until}\n" not in (process.stdout or ()):
                raise RuntimeError(f"a worker ended before it was {until}")
            yield process
        finally:
            process.kill()


def _kill_often(folder: Path, number: int, listener: socket.socket) -> int:
    rng, kills = np.random.default_rng([1, number]), 0
    for _ in range(number, KILLS, WORKERS):
        state = "opening" if rng.random() < _WHILE_OPENING else "serving"
        with _worker(folder, number, listener, until=state) as process:
            time.sleep(rng.uniform(0, LIFE))
        kills += process.returncode == -9
    return kills


def _play(folder: Path) -> tuple[list[Client], int]:
    """Return the clients and the number of kills. The last workers save their models."""
    stop = threading.Event()
    with ThreadPoolExecutor(CLIENTS + WORKERS) as pool, contextlib.ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.callback(stop.set)
        clients = [Client(number, listener.getsockname()) for number in range(CLIENTS)]
        asking = [pool.submit(client.run, stop) for client in clients]

        def live(number: int) -> tuple[int, Any]:
            kills = _kill_often(folder, number, listener)
            return kills, stack.enter_context(_worker(folder, number, listener, until="serving"))

        kills, last = zip(*pool.map(live, range(WORKERS)), strict=True)
        time.sleep(LIFE)
        stop.set()
        for each in asking:
            each.result()
        time.sleep(WAIT)
        for process in last:
            process.communicate()
    return clients, sum(kills)


def _largest_gap(first: Agent, second: Agent) -> float:
    """Of the means and the widths."""
    contexts = [{"city": city, "age": age} for city in CITIES for age in (20, 50, 75)]
    gaps = (first.predict(each).drop("arm") - second.predict(each).drop("arm") for each in contexts)
    return max(float(np.abs(gap.to_numpy()).max()) for gap in gaps)


def _audit(clients: list[Client], log: pl.DataFrame, workers: list[Agent]) -> dict[str, Any]:
    tickets = {id: ticket for client in clients for id, ticket in client.tickets.items()}
    clicks = {id: answer for client in clients for id, answer in client.clicks.items()}
    logged = {id: (arm, chance) for id, arm, chance in log["id", "arm", "probability"].rows()}
    rewards = dict(log["id", "reward"].rows())
    by_rows, at_once = click_service.new_agent(), click_service.new_agent()
    for row in log.iter_rows(named=True):
        by_rows.learn({"city": row["city"], "age": row["age"]}, row["arm"], row["reward"])
    at_once.learn_log(log)
    latest = log.tail(len(log) // 5).to_dicts()
    best = [max(click_rate(row, arm) for arm in ARMS) for row in latest]
    return {
        "decisions acknowledged": len(tickets),
        "of those, lost or changed": sum(logged.get(id) != own for id, own in tickets.items()),
        "clicks acknowledged": sum(answer is True for answer in clicks.values()),
        "of those, lost": sum(not rewards.get(id) for id, answer in clicks.items() if answer),
        "clicks refused as late": sum(answer is False for answer in clicks.values()),
        "clicks that got no answer": sum(answer is None for answer in clicks.values()),
        "rewards logged wrongly": sum(
            reward > (clicks.get(id, False) is not False) for id, reward in rewards.items()
        ),
        "decisions learnt twice, or not at all": max(abs(w.rows - len(tickets)) for w in workers),
        "largest gap to one process, by learn": max(_largest_gap(w, by_rows) for w in workers),
        "largest gap to one process, by learn_log": max(_largest_gap(w, at_once) for w in workers),
        "share of the best arm in the last fifth": float(
            np.mean(np.equal([click_rate(row, row["arm"]) for row in latest], best))
        ),
    }


def crashes(_host: Host | None) -> Report:
    """Check the file and the last workers' models against what the clients were told."""
    with tempfile.TemporaryDirectory() as name:
        clients, kills = _play(folder := Path(name))
        workers = [Agent.load(folder / f"{number}.npz") for number in range(WORKERS)]
        with Tracker(folder / "news.db") as tracker:
            found = {"kills": kills} | _audit(clients, tracker.log(), workers)
    table = [{"figure": name, "value": value} for name, value in found.items()]
    return f"{WORKERS} workers that are killed, and {CLIENTS} clients", table
