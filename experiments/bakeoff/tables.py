"""Labelled tables, against the best of four set-ups of Vowpal Wabbit.

Each label is an arm, and the right one pays 1. Both are dealt the same shuffled rows.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from experiments._psijax import labelled_tables, online, vowpal_wabbit
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Panel, save_plot
from experiments.bakeoff.options import Options
from psijax._host.console import print_table, progress
from psijax.agent.simulation import LabelledTable

_OURS = "psijax"


def _play_agent(game: LabelledTable, seed: int) -> tuple[np.ndarray, float]:
    agent, rows = labelled_tables.agent_for(game, seed), list(game.rows())
    agent.probabilities(rows[0][0])  # compiles, and changes nothing
    began = time.perf_counter()
    mistakes = labelled_tables.serve(agent, rows)
    return np.array(mistakes), time.perf_counter() - began


def _contest(
    name: str, game: LabelledTable, options: Options
) -> dict[str, tuple[np.ndarray, float]]:
    """Return each player's mistakes, (runs, rounds), and its median microseconds a round."""
    # Vowpal Wabbit's mistakes depend on the order of the classes, so that is by name.
    arms, runs = sorted(game.arms), []
    places = np.array([arms.index(arm) for arm in game.arms])
    game = replace(game, arms=arms, labels=places[game.labels])
    with progress(name, options.runs) as advance:
        for seed in options.seeds:
            dealt = game.take(options.rounds, seed)
            lines = vowpal_wabbit.examples(dealt)
            peers = {
                each: vowpal_wabbit.play(dealt, lines, each, seed)
                for each in vowpal_wabbit.EXPLORERS
            }
            runs.append({_OURS: _play_agent(dealt, seed)} | peers)
            advance()
    return {
        player: (
            np.array([run[player][0] for run in runs]),
            float(np.median([run[player][1] for run in runs])) / len(dealt) * 1e6,
        )
        for player in runs[0]
    }


def report(options: Options) -> dict[str, Any]:
    """Play each table, print and plot the mistakes, and return them."""
    games = labelled_tables.games(options.tables, options.label, 2 * options.rounds)
    rows, results, panels, wins = [], {}, [], 0
    for name, game in games.items():
        played = _contest(name, game, options)
        totals = {player: mistakes.sum(axis=1) for player, (mistakes, _) in played.items()}
        best = min(vowpal_wabbit.EXPLORERS, key=lambda player: totals[player].mean())
        ours, theirs = totals[_OURS], totals[best]
        wins += ours.mean() < theirs.mean()
        ratio = f"{ours.mean() / theirs.mean():.2f}" if theirs.any() else ""
        counts = f"{ours.mean():.0f}", f"{theirs.mean():.0f}", best, Reference.cell(ours, theirs)
        rows.append([name, *counts, ratio, *(f"{played[each][1]:.0f}" for each in (_OURS, best))])
        results[name] = {
            "best": best,
            "mistakes": totals,
            "microseconds": {player: each[1] for player, each in played.items()},
        }
        lines = {
            label: online.cumulative_line(played[player][0].cumsum(axis=1))
            for label, player in ((_OURS, _OURS), (vowpal_wabbit.NAME, best))
        }
        panels.append(Panel(name, "round", "cumulative mistakes", lines))
    print_table(
        f"Mean mistakes in up to {options.rounds} rounds, {options.runs} runs. "
        f"{_OURS} makes fewer on {wins} of {len(games)} tables",
        [
            "table",
            _OURS,
            vowpal_wabbit.NAME,
            "its best",
            "difference (± s.e.)",
            "ratio",
            "µs a round",
            "its µs",
        ],
        rows,
    )
    save_plot(options.out / "bakeoff.png", panels, columns=4 if len(panels) > 6 else 3)
    return results
