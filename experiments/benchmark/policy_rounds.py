"""The policy in a scan: a round beside Vowpal Wabbit's, and how a round grows with the arms."""

import importlib.util
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

import psijax as pj
from experiments._psijax import policies, vowpal_wabbit
from experiments.bakeoff import players, policy_player, tasks
from experiments.benchmark.agent_catalogue import random_task
from experiments.benchmark.agent_round import game_of
from experiments.benchmark.machine import Host, Report, race
from psijax.bilinear import index_codes

ROUNDS, FILMS, PEER_ROUNDS = 5000, 2000, 50
SIZES, DIM, ROWS, REQUESTS = (2000, 30_000, 100_000, 1_000_000), 64, 20_000, 50


def against_vowpal_wabbit(host: Host) -> Report:
    """Each run starts from a blank policy, so it includes all the tuning of priors."""
    key, game = jax.random.key(0), game_of(host).take(ROUNDS, 0)
    task = tasks.embeddings(host.ratings, ROUNDS, 0) if host.ratings else random_task(FILMS, 32)
    settings, rounds = policy_player.prepared(task)
    names = f"a table, {len(game.arms)} arms", f"{len(task.arms):,} arms of 32 numbers"
    given = policies.for_table(game), (pj.policy.init(**settings), rounds)
    jobs: dict[str, Any] = {
        name: partial(policies.play, key, *jax.device_put(own))
        for name, own in zip(names, given, strict=True)
    }
    seconds: dict[str, list[float]] = {name: [] for name in names}
    if importlib.util.find_spec("vowpalwabbit"):
        spell, contexts = vowpal_wabbit.speller(game), [context for context, _ in game.rows()]

        def from_dicts() -> None:
            # It times itself, to leave out the making of its table of weights.
            lines = map(spell, contexts, game.labels.tolist())
            seconds[names[0]].append(vowpal_wabbit.play(game, lines, "squarecb", 0)[1] / len(game))

        jobs["from dicts"], some = from_dicts, task.rounds[:PEER_ROUNDS]
        for setting in list(players.SETTINGS)[::2]:
            peer = players.Wabbit(task, range(len(task.arms)), 0, setting)
            jobs[setting] = partial(players.play, peer, some)
    timings = race(jobs, repeats=7)
    seconds[names[1]] = [
        timings[each].seconds / len(some) for each in players.SETTINGS if each in timings
    ]
    table = []
    for name in names:
        ours, theirs = (
            timings[name].seconds / len(timings[name].result),
            min(seconds[name], default=0),
        )
        row = {"job": name, "µs a round": ours * 1e6, "compiling, s": timings[name].compile_seconds}
        table.append(
            row
            | (
                {f"{vowpal_wabbit.NAME}, µs": theirs * 1e6, "ours over its": ours / theirs}
                if theirs
                else {}
            )
        )
    return "The policy in a scan", table


@jax.jit
def _requests(key: Array, state: pj.policy.Policy, xs: Array) -> Array:
    return lax.map(lambda x: pj.policy.choose(key, state, x)[0], xs)


def _at_size(arms: int) -> dict[str, Any]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    xs, zs = (rng.standard_normal((count, DIM), np.float32) for count in (ROWS, arms))
    played = rng.integers(arms, size=ROWS, dtype=np.int32)
    log = jax.device_put(
        (xs, played, (np.sum(xs * zs[played], axis=1) > DIM**0.5).astype(np.float32))
    )
    blank, learn = (
        pj.policy.init(zs, xs, [0] * DIM, arm_groups=[0] * DIM),
        jax.jit(pj.policy.batch_update),
    )
    state, some = learn(blank, *log), xs[:REQUESTS]
    assert state.catalogue is not None
    plain = state._replace(catalogue=state.catalogue._replace(codes=None))
    codes = index_codes.in_order(state.catalogue.rows, slice(1, 1 + DIM))
    indexed = state._replace(catalogue=state.catalogue._replace(codes=codes))
    jobs: dict[str, Any] = {
        "choose, plain pass": partial(_requests, key, plain, some),
        "through 8-bit codes": partial(_requests, key, indexed, some),
        "NumPy's top 10": lambda: [np.argpartition(zs @ x, -10)[-10:].copy() for x in some],
    }
    times = race(jobs | {"learn": lambda: learn(blank, *log).rows}, repeats=2)
    return {
        "arms": arms,
        "learn a row, µs": times["learn"].seconds / ROWS * 1e6,
    } | {f"{name}, ms": times[name].seconds / len(some) * 1e3 for name in jobs}


def growth(_host: Host) -> Report:
    """Learning includes the tuning. Requests come after it, with and without the codes."""
    table = [*map(_at_size, SIZES)]
    return f"A policy whose arms and contexts are {DIM} numbers", table
