"""Trackers on a clock that a test moves."""

import contextlib
import sqlite3

import numpy as np
from shop import ARMS, SAMPLE, rates, visitors

from psijax.agent import Agent

START = 1_700_000_000.0  # 2023-11-14, 22:13 UTC


class Clock:
    def __init__(self):
        self.now = START

    def __call__(self):
        return self.now


def shop(**settings):
    return Agent(ARMS, SAMPLE, **settings)


def traffic(trackers, clock, rows, seed=2, **options):
    """One request a second, taken in turns. Only clicks are reported, to the next tracker."""
    frame, tickets = visitors(rows, seed), []
    clicks = np.random.default_rng([seed, 1]).random((rows, 3)) < rates(frame)
    for at, context in enumerate(frame.iter_rows(named=True)):
        clock.now += 1
        tickets.append(ticket := trackers[at % len(trackers)].choose(context, **options))
        if ticket.arm in ARMS and clicks[at, ARMS.index(ticket.arm)]:
            assert trackers[(at + 1) % len(trackers)].reward(ticket.id, 1)
    return tickets


def beliefs(agent, contexts=None):
    contexts = SAMPLE[:4].to_dicts() if contexts is None else contexts
    return [(agent.predict(each).rows(), agent.probabilities(each).tolist()) for each in contexts]


def sql(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()
