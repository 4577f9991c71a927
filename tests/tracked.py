"""Trackers on a clock that a test moves."""

import contextlib
import hashlib
import sqlite3

import numpy as np
import psycopg
import pytest
from shop import ARMS, SAMPLE, rates, visitors

from psijax.agent import Agent

START = 1_700_000_000.0  # 2023-11-14, 22:13 UTC
on_both_stores = pytest.mark.parametrize("home", ["sqlite", "postgres"], indirect=True)
on_postgres = pytest.mark.parametrize("home", ["postgres"], indirect=True)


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
    if str(path).startswith("postgresql:"):
        schema = f"psijax_{hashlib.sha256(b'default').hexdigest()[:16]}"
        with psycopg.connect(path, autocommit=True, options=f"-c search_path={schema}") as own:
            cursor = own.execute(statement)
            return cursor.fetchall() if cursor.description else []
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()
