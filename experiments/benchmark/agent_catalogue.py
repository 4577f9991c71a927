"""The agent whose arms have features: a round beside Vowpal Wabbit's, and beside NumPy's top 10."""

import copy
import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from experiments._psijax.isolation import isolated
from experiments.bakeoff import players, tasks
from experiments.benchmark.machine import Host, Report, race
from psijax.agent import Agent

SIZES, DIM, ALLOWED = (100_000, 1_000_000), 64, 200
FILMS, ROUNDS, TIMED = 2000, 1000, 100
_EXCLUDED, _MOST_TIMED, _CHANGES = 20, 1200, 20


def random_task(arms: int, dim: int) -> tasks.Task:
    """Return arms and contexts that are random vectors."""
    rng = np.random.default_rng(0)
    xs, zs = (rng.standard_normal((count, dim), np.float32) for count in (ROUNDS, arms))
    table = pl.DataFrame({"taste": zs}).with_row_index(tasks.ID)
    return tasks.Task(
        pl.DataFrame({"taste": xs}), table, rng.integers(arms, size=ROUNDS), np.arange(ROUNDS)
    )


def against_vowpal_wabbit(host: Host) -> Report:
    """The bake-off's task embeddings. Without its ratings, random vectors of the same sizes."""
    task = tasks.embeddings(host.ratings, ROUNDS, 0) if host.ratings else random_task(FILMS, 32)
    arms = range(len(task.arms))
    own = players.WithFeatures(task, arms, 0)
    contexts = task.contexts[task.rounds]
    log = contexts.with_columns(arm=task.rounds % len(arms), reward=task.rounds % 2)
    rows, blank = contexts.to_dicts(), copy.copy(own.agent)
    jobs: dict[str, tuple[Any, int]] = {
        "choose and learn": (partial(players.play, own, task.rounds), ROUNDS),
        "rank, k = 10": (lambda: [own.agent.rank(row, 10) for row in rows], ROUNDS),
        "choose_many": (partial(own.agent.choose_many, contexts), ROUNDS),
        "learn_log": (lambda: copy.copy(blank).learn_log(log), ROUNDS),
    }
    if importlib.util.find_spec("vowpalwabbit"):
        some = task.rounds[: TIMED // 2]
        for name in list(players.SETTINGS)[::2]:
            peer = players.Wabbit(task, arms, 0, name)
            jobs[f"Vowpal Wabbit, {name}"] = partial(players.play, peer, some), len(some)
    timings = race({name: job for name, (job, _) in jobs.items()}, repeats=7)
    each = {name: timings[name].seconds / count for name, (_, count) in jobs.items()}
    table = [
        {"job": name, "ms a row": seconds * 1e3, "× our round": seconds / each["choose and learn"]}
        for name, seconds in each.items()
    ]
    return f"An agent with {len(arms):,} arms of 32 numbers", table


def _serve(
    agent: Agent,
    xs: np.ndarray,
    zs: np.ndarray,
    allowed: list[int] | None = None,
    exclude: list[int] | None = None,
) -> None:
    for x in xs:
        arm = agent.choose(context := {"taste": x}, allowed, exclude=exclude).arm
        agent.learn(context, arm, float(x @ zs[arm] > 2 * len(x) ** 0.5))


def _at_size(arms: int, dim: int, few: int, rounds: int) -> dict[str, Any]:
    task = random_task(arms, dim)
    xs, zs = task.contexts["taste"].to_numpy(), task.arms["taste"].to_numpy()
    began = time.perf_counter()
    agent = Agent(task.arms, task.contexts, arm_id=tasks.ID)
    built = time.perf_counter()
    _serve(agent, np.resize(xs, (arms // 900 + 3, dim)), zs)  # up to the first tuning
    compiled, xs = time.perf_counter(), xs[:rounds]
    small = Agent(task.arms[:few], task.contexts, arm_id=tasks.ID)
    allowed = np.random.default_rng(0).choice(arms, few, replace=False).tolist()
    jobs: dict[str, Any] = {
        "round": partial(_serve, agent, xs, zs),
        "NumPy's top 10": lambda: [np.argpartition(zs @ x, -10)[-10:].copy() for x in xs],
        f"{few} allowed": partial(_serve, agent, xs, zs, allowed),
        f"{few} in all": partial(_serve, small, xs, zs),
    }
    jobs[f"{_EXCLUDED} excluded"] = partial(_serve, agent, xs, zs, None, allowed[:_EXCLUDED])
    times = {f"{name}, ms": own.seconds * 1e3 / len(xs) for name, own in race(jobs).items()}
    # Tuning waits for a row for each 1,024 arms, so these rounds take in one or more.
    each = [
        _seconds(_serve, agent, xs[at % len(xs)][None], zs)
        for at in range(min(arms // 200, _MOST_TIMED))
    ]
    new, changes = task.arms[:10], []
    for turn in range(_CHANGES):
        new = new.with_columns(pl.col(tasks.ID) + arms)
        changes += [
            _seconds(agent.add_arms, new),
            _seconds(agent.remove_arms, range(10 * turn, 10 * turn + 10)),
        ]
    times |= {"longest round, ms": 1e3 * max(each, default=0)}
    times |= {
        "adding ten, ms": 1e3 * np.mean(changes[::2]),
        "removing ten, ms": 1e3 * np.mean(changes[1::2]),
    }
    return {"arms": arms, "built, s": built - began, "up to a tuning, s": compiled - built} | times


def _seconds(job: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - began


def growth(_host: Host) -> Report:
    """Each size has a process of its own, whose memory includes the table that it was given."""
    found = [isolated(_at_size, arms, DIM, ALLOWED, TIMED) for arms in SIZES]
    table = [row | {"peak GB": peak / 1e9} for row, peak in found]
    return f"An agent whose arms and contexts are {DIM} numbers", table
