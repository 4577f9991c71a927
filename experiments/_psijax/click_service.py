"""A worker of a made-up news service. It answers lines of JSON on a socket that it inherits.

It prints "opening" and then "serving". When its input ends, it learns what is due and saves. If
its database fails, it answers `null`.
"""

import contextlib
import json
import re
import socket
import sys
import threading
import time
from typing import Any

import numpy as np

from psijax.agent import Agent, StorageError, Tracker

ARMS = ["news", "sport", "film", "music", "travel"]
CITIES = ["Oslo", "Rome", "Lima"]


def visitor(rng: np.random.Generator) -> dict[str, Any]:
    """Draw a context."""
    return {"city": CITIES[rng.integers(len(CITIES))], "age": int(rng.integers(18, 80))}


def click_rate(context: dict[str, Any], arm: str) -> float:
    """Each city has one best arm."""
    return 0.3 if ARMS.index(arm) == CITIES.index(context["city"]) + 1 else 0.1


def new_agent() -> Agent:
    """Return the agent that the service starts with."""
    rng = np.random.default_rng(0)
    return Agent(ARMS, [visitor(rng) for _ in range(200)])


def _answer(tracker: Tracker, connection: socket.socket) -> None:
    with connection, connection.makefile("rb") as lines, contextlib.suppress(ConnectionError):
        for line in lines:
            request, answer = json.loads(line), None
            with contextlib.suppress(StorageError):
                answer = (tracker.choose if "context" in request else tracker.reward)(**request)
            connection.sendall(json.dumps(answer).encode() + b"\n")


def _accept(tracker: Tracker, listener: socket.socket) -> None:
    while True:
        threading.Thread(target=_answer, args=(tracker, listener.accept()[0]), daemon=True).start()


def _opened(home: str, agent: Agent, wait: float) -> Tracker:
    while True:
        try:
            return Tracker(home, agent, wait)
        except StorageError as error:
            if not re.match("cannot (reach|use)|the connection", str(error)):
                raise
        time.sleep(0.1)


def main(home: str, wait: str, descriptor: str, saved: str, skew: str) -> None:
    """Serve a tracker, which the first worker makes. This process's clock is `skew` s ahead."""
    true_ns = time.time_ns
    time.time_ns = lambda: true_ns() + int(skew) * 10**9
    time.time = lambda: time.time_ns() / 1e9
    (agent := new_agent()).warm_up(len(ARMS))
    print("opening", flush=True)
    with _opened(home, agent, float(wait)) as tracker:
        listener = socket.socket(fileno=int(descriptor))
        threading.Thread(target=_accept, args=(tracker, listener), daemon=True).start()
        print("serving", flush=True)
        sys.stdin.read()
        tracker.flush()
        tracker.agent.save(saved)


if __name__ == "__main__":
    main(*sys.argv[1:])
