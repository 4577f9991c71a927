"""The agent from Python: a round beside Vowpal Wabbit's, a log, and memory in long use."""

import collections
import importlib.util
import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import psutil

from experiments._psijax import labelled_tables, vowpal_wabbit
from experiments._psijax.labelled_tables import serve
from experiments.benchmark.machine import Host, Report, race
from psijax.agent import Agent
from psijax.agent.simulation import LabelledTable

ROUNDS, LOG_ROWS, DECISIONS = 5000, 32_561, 1_000_000
_DELAY = 10


def game_of(host: Host) -> LabelledTable:
    """Return the table that was given, or a made-up one."""
    return (
        labelled_tables.read_game(host.table)
        if host.table
        else labelled_tables.made_up_game(LOG_ROWS)
    )


def _serve_late(agent: Agent, rows: list[tuple[dict[str, Any], str]]) -> None:
    waiting = collections.deque[tuple[dict[str, Any], str, bool]]()
    for context, label in rows:
        arm = agent.choose(context).arm
        waiting.append((context, arm, arm == label))
        if len(waiting) > _DELAY:
            agent.learn(*waiting.popleft())


def _only_choose(agent: Agent, rows: list[tuple[dict[str, Any], str]]) -> None:
    for context, _ in rows:
        agent.choose(context)


def _only_learn(agent: Agent, rows: list[tuple[dict[str, Any], str]]) -> None:
    for context, label in rows:
        agent.learn(context, label, 1)


def _learn_log(agent: Agent, log: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*count twice")  # each timing repeats the log
        agent.learn_log(log)
    agent.probabilities({})  # waits for the last rows


def a_round(host: Host) -> Report:
    """The agent is handed dicts. Vowpal Wabbit gets lines that are already spelt, or dicts too."""
    game = game_of(host)
    dealt = game.take(ROUNDS, 0)
    rows, frame = list(dealt.rows()), pl.DataFrame(game.contexts)
    arms = np.random.default_rng(0).integers(len(game.arms), size=len(game))
    log = frame.with_columns(arm=pl.Series(game.arms)[arms], reward=pl.Series(arms == game.labels))
    agent = partial(labelled_tables.agent_for, game)
    jobs: dict[str, tuple[Callable[[], Any], int]] = {
        "choose and learn": (partial(serve, agent(), rows), len(rows)),
        f"choose, and learn {_DELAY} rounds later": (
            partial(_serve_late, agent(), rows),
            len(rows),
        ),
        "choose": (partial(_only_choose, agent(), rows), len(rows)),
        "learn": (partial(_only_learn, agent(), rows), len(rows)),
        "learn_log, Polars": (partial(_learn_log, agent(), log), len(log)),
        "choose_many, Polars": (partial(agent().choose_many, frame), len(log)),
    }
    if importlib.util.find_spec("pandas"):
        import pandas

        other = pandas.DataFrame(log.to_dict(as_series=False))
        jobs["learn_log, pandas"] = partial(_learn_log, agent(), other), len(log)
    contestants, peers = {name: job for name, (job, _) in jobs.items()}, dict[str, list[float]]()
    if importlib.util.find_spec("vowpalwabbit"):
        lines, spell = vowpal_wabbit.examples(dealt), vowpal_wabbit.speller(dealt)

        def peer(explorer: str, way: str) -> None:
            # It times itself, to leave out the making of its table of weights.
            given = (
                lines
                if way == "lines"
                else map(spell, (context for context, _ in rows), dealt.labels.tolist())
            )
            peers.setdefault(f"{explorer}, from {way}", []).append(
                vowpal_wabbit.play(dealt, given, explorer, 0)[1]
            )

        ways = [*((each, "lines") for each in vowpal_wabbit.EXPLORERS), ("squarecb", "dicts")]
        contestants |= {str(way): partial(peer, *way) for way in ways}
    timings = race(contestants, repeats=7)
    each = {name: timings[name].seconds / count for name, (_, count) in jobs.items()}
    each |= {
        f"{vowpal_wabbit.NAME}, {name}": min(times) / len(rows) for name, times in peers.items()
    }
    table = [
        {"job": name, "µs a row": seconds * 1e6, "rows a second": 1 / seconds}
        | ({"first call, s": timings[name].compile_seconds} if name in timings else {})
        for name, seconds in each.items()
    ]
    return f"An agent with {len(game.arms)} arms and {frame.width} columns", table


def memory(host: Host) -> Report:
    """Choose and learn for a long time."""
    game = game_of(host)
    agent, rows, table = labelled_tables.agent_for(game), itertools.cycle(list(game.rows())), []
    for share in (0.01, 0.1, 0.25, 0.5, 1):
        count = int(share * DECISIONS) - agent.rows
        mistakes = sum(serve(agent, itertools.islice(rows, count)))
        resident = psutil.Process().memory_info().rss / 1e6
        table.append(
            {"decisions": agent.rows, "resident MB": resident, "mistake rate": mistakes / count}
        )
    return "The memory of a process that serves an agent", table
