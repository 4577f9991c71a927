"""One version's side of `agent_baseline`. It runs as a script, on whatever psijax is on the path.

Each line of input names a job and its arguments. It prints the seconds that the job took.
"""

import copy
import shlex
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import polars as pl

from psijax.agent import Agent, Tracker


def main(folder: Path) -> None:
    """The folder has the contexts, a log of them, and the arms' ids or features."""
    contexts, log, arms = (pl.read_parquet(folder / name) for name in ("contexts", "log", "arms"))
    rows, has_features = contexts.to_dicts(), arms.width > 1
    agent = Agent(
        arms if has_features else arms["id"], contexts, arm_id="id" if has_features else None
    )
    blank, now, trackers = copy.copy(agent), 0, list[Tracker]()

    def rounds() -> None:
        for at, context in enumerate(rows):
            agent.learn(context, agent.choose(context).arm, at % 3 == 0)

    def learn_log() -> None:
        (twin := copy.copy(blank)).learn_log(log)
        twin.choose(rows[0])  # which waits for the last rows

    def track(home: str) -> None:
        trackers[:] = (Tracker(home, blank, clock=lambda: now) for _ in range(2))

    def decide() -> None:
        """Be the other workers, and let the waits end."""
        nonlocal now
        others = trackers[0]
        for at, context in enumerate(rows):
            others.reward(others.choose(context).id, at % 3 == 0)
        now += 1000
        others.flush()
        while any(thread.name == "psijax snapshot" for thread in threading.enumerate()):
            time.sleep(0.01)

    def follow() -> None:
        trackers[1].flush()
        trackers[1].agent.choose(rows[0])

    jobs: list[Callable[..., None]] = [agent.warm_up, rounds, learn_log, track, decide, follow]
    for name, *arguments in map(shlex.split, sys.stdin):
        began = time.perf_counter()
        {job.__name__: job for job in jobs}.get(name, int)(*arguments)
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
