"""One version's side of `agent_baseline`. It runs as a script, on whatever psijax is on the path.

For each line of input, which names a job, it prints the seconds that the job took.
"""

import copy
import sys
import time
from pathlib import Path

import polars as pl

from psijax.agent import Agent


def main(folder: Path) -> None:
    """The folder has the contexts, a log of them, and the arms' ids or features."""
    contexts, log, arms = (pl.read_parquet(folder / name) for name in ("contexts", "log", "arms"))
    rows, has_features = contexts.to_dicts(), arms.width > 1
    agent = Agent(
        arms if has_features else arms["id"], contexts, arm_id="id" if has_features else None
    )
    blank = copy.copy(agent)

    def rounds() -> None:
        for at, context in enumerate(rows):
            agent.learn(context, agent.choose(context).arm, at % 3 == 0)

    def learn_log() -> None:
        (twin := copy.copy(blank)).learn_log(log)
        twin.choose(rows[0])  # which waits for the last rows

    jobs = {"warm_up": agent.warm_up, "rounds": rounds, "learn_log": learn_log}
    for line in sys.stdin:
        began = time.perf_counter()
        jobs.get(line.strip(), int)()
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
