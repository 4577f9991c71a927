"""Workers share a tracker while they are killed, its server is stopped or its model is replaced."""

import collections
import contextlib
import copy
import itertools
import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from experiments._psijax import click_service, postgres
from experiments._psijax.click_service import ARMS, CITIES, click_rate
from experiments.benchmark.machine import Host, Report
from psijax.agent import Agent, Tracker

WORKERS, CLIENTS, KILLS, STOPS, REPLACEMENTS, WAIT = 4, 8, 100, 5, 10, 2.0
_SKEWS = 0, 180, -240, 420  # the seconds by which the workers' clocks are ahead, with PostgreSQL
LIFE = 3.0  # the most seconds for which a worker lives, once it is opening or serving
_WHILE_OPENING = 0.2  # the share of the kills
_REQUESTS_A_CONNECTION, _CLICK_DELAY, _PATIENCE = 20, 5, 120


class Client:
    """It reports only clicks, a few requests later, and remembers what was acknowledged."""

    def __init__(self, number: int, address: tuple[str, int], stop: threading.Event) -> None:
        self._number, self._address, self._stop = number, address, stop
        self.tickets: dict[str, tuple[str, float]] = {}
        self.clicks: dict[str, bool] = {}  # whether it was said to count
        self.failures, self.seconds = 0, list[float]()
        self._connection = contextlib.ExitStack()
        self._requests = 0

    def _ask(self, **request: Any) -> Any:
        began = time.perf_counter()
        while (answer := self._try(request)) is None:
            if self._stop.is_set() and time.perf_counter() - began > LIFE:
                raise ConnectionError("the service has ended")
            self.failures += 1
            time.sleep(0.02)
        self.seconds.append(time.perf_counter() - began)
        return answer

    def _try(self, request: dict[str, Any]) -> Any:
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

    def run(self) -> None:
        """Each call is retried until it is answered."""
        rng, due = np.random.default_rng(self._number), collections.deque[str | None]()
        with self._connection:
            for count in itertools.takewhile(lambda _: not self._stop.is_set(), itertools.count()):
                context, id = click_service.visitor(rng), f"{self._number}-{count}"
                ticket = self._ask(context=context, id=id)
                self.tickets[id] = ticket[1], ticket[2]
                due.append(id if rng.random() < click_rate(context, ticket[1]) else None)
                if len(due) > _CLICK_DELAY and (clicked := due.popleft()):
                    self.clicks[clicked] = self._ask(id=clicked, reward=1, event_id="click")


class Service(NamedTuple):
    """Where its workers find the tracker and their clients, and leave their models."""

    home: str
    server: postgres.Server | None
    listener: socket.socket
    folder: Path

    @contextlib.contextmanager
    def worker(self, number: int, until: str = "serving") -> Iterator[Any]:
        """Start one, wait until it prints a word, and in the end kill it with signal 9."""
        descriptor, skew = self.listener.fileno(), _SKEWS[number] if self.server else 0
        arguments = self.home, WAIT, descriptor, self.folder / f"{number}.npz", skew
        command = [sys.executable, "-m", click_service.__name__, *map(str, arguments)]
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, pass_fds=[descriptor], **pipes) as process:
            try:
                if f"{until}\n" not in (process.stdout or ()):
                    raise RuntimeError(f"a worker ended before it was {until}")
                yield process
            finally:
                process.kill()


# It is given a function that starts a worker for good, and returns figures of what it has done.
Trouble = Callable[[Service, Callable[[int], None], list[Client]], dict[str, int]]


def crash(service: Service, start: Callable[[int], None], clients: list[Client]) -> dict[str, int]:
    """Kill each worker again and again. Now and then, stop the server while that one serves."""
    lock, stops = threading.Lock(), np.linspace(0, KILLS, STOPS + 2, dtype=int)[1:-1]

    def kill_often(number: int) -> collections.Counter[str]:
        rng, done = np.random.default_rng([1, number]), collections.Counter[str]()
        for life in range(number, KILLS, WORKERS):
            server = service.server if life in stops else None
            is_early = rng.random() < _WHILE_OPENING and not server
            with service.worker(number, "opening" if is_early else "serving") as process:
                time.sleep(rng.uniform(0, LIFE))
                if server:
                    with lock:
                        server.stop()
                        server.start()
                    done["stops of the server"] += 1
                    time.sleep(LIFE)
            done["kills"] += process.returncode == -9
        start(number)
        return done

    with ThreadPoolExecutor(WORKERS) as pool:
        return dict(sum(pool.map(kill_often, range(WORKERS)), collections.Counter[str]()))


def replace(
    service: Service, start: Callable[[int], None], clients: list[Client]
) -> dict[str, int]:
    """Put in, by turns, an agent that has to learn the whole log and an earlier copy."""
    with ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(start, range(WORKERS)))
    with Tracker(service.home) as tracker:
        tracker.agent.warm_up(len(ARMS))
        for client in clients:
            client.seconds.clear()  # which they have spent waiting for a first worker
        for turn in range(REPLACEMENTS):
            earlier = copy.copy(tracker.agent) if turn % 2 else click_service.new_agent()
            time.sleep(LIFE)
            tracker.replace(earlier)
    seconds = [each for client in clients for each in client.seconds]
    return {"replacements": REPLACEMENTS, "longest call, ms": round(1e3 * max(seconds))}


def _play(service: Service, trouble: Trouble) -> dict[str, Any]:
    stop, last = threading.Event(), list[Any]()
    with ThreadPoolExecutor(CLIENTS) as pool, contextlib.ExitStack() as stack:
        stack.callback(service.listener.close)
        stack.callback(stop.set)
        clients = [
            Client(number, service.listener.getsockname(), stop) for number in range(CLIENTS)
        ]
        asking = [pool.submit(client.run) for client in clients]
        found = trouble(
            service,
            lambda number: last.append(stack.enter_context(service.worker(number))),
            clients,
        )
        time.sleep(LIFE)
        stop.set()
        for each in asking:
            each.result()
        time.sleep(WAIT)
        for process in last:
            process.communicate()
    workers = [Agent.load(service.folder / f"{number}.npz") for number in range(WORKERS)]
    with Tracker(service.home) as tracker:
        return found | _audit(clients, tracker.log(), workers)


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
        "clicks acknowledged": sum(clicks.values()),
        "of those, lost": sum(not rewards.get(id) for id, answer in clicks.items() if answer),
        "clicks refused as late": len(clicks) - sum(clicks.values()),
        "calls that failed, and were retried": sum(client.failures for client in clients),
        "rewards counted twice, or wrongly": sum(
            reward > clicks.get(id, False) for id, reward in rewards.items()
        ),
        "decisions learnt twice, or not at all": max(abs(w.rows - len(tickets)) for w in workers),
        "largest gap to one process, by learn": max(_largest_gap(w, by_rows) for w in workers),
        "largest gap to one process, by learn_log": max(_largest_gap(w, at_once) for w in workers),
        "share of the best arm in the last fifth": float(
            np.mean(np.equal([click_rate(row, row["arm"]) for row in latest], best))
        ),
    }


def played(trouble: Trouble, server: postgres.Server | None) -> dict[str, Any]:
    """Check the log and the last workers' models against what the clients were told."""
    with tempfile.TemporaryDirectory() as name, socket.create_server(("127.0.0.1", 0)) as listener:
        home = server.new_database() if server else str(Path(name, "news.db"))
        return _play(Service(home, server, listener, Path(name)), trouble)


def _on_both_stores(trouble: Trouble) -> list[dict[str, Any]]:
    with postgres.running() as server:
        own = played(trouble, server)
    other = played(trouble, None)
    return [
        {"figure": name, "SQLite": other.get(name, ""), "PostgreSQL": own[name]} for name in own
    ]


def crashes(_host: Host | None) -> Report:
    """Workers are killed with signal 9, and the server is stopped as if it had crashed."""
    return f"{WORKERS} workers that are killed, and {CLIENTS} clients", _on_both_stores(crash)


def replacements(_host: Host | None) -> Report:
    """Another process replaces the model while the workers serve."""
    return f"{WORKERS} workers whose model is replaced", _on_both_stores(replace)
