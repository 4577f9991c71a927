"""Labelled tables, against the best of four set-ups of Vowpal Wabbit.

Each label is an arm, and the right one pays 1. All are dealt the same shuffled rows.
"""

import copy
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from experiments._psijax import labelled_tables, online, policies, vowpal_wabbit
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Panel, save_plot
from experiments.bakeoff.options import Options
from psijax._host.console import print_table, progress
from psijax.agent.simulation import LabelledTable

_OURS, _POLICY = "agent", policies.NAME


def _play_agent(game: LabelledTable, seed: int) -> tuple[np.ndarray, float]:
    agent, rows = labelled_tables.agent_for(game, seed), list(game.rows())
    labelled_tables.serve(copy.copy(agent), rows[:3])  # which compiles
    began = time.perf_counter()
    mistakes = labelled_tables.serve(agent, rows)
    return np.array(mistakes), time.perf_counter() - began


def _play_policy(game: LabelledTable, seed: int) -> tuple[np.ndarray, float]:
    given = jax.random.key(seed), *policies.for_table(game)
    compiled = policies.play.lower(*given).compile()
    began = time.perf_counter()
    return np.asarray(compiled(*given)) != game.labels, time.perf_counter() - began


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
            runs.append({_OURS: _play_agent(dealt, seed), _POLICY: _play_policy(dealt, seed)})
            if options.rivals:
                lines = vowpal_wabbit.examples(dealt)
                runs[-1] |= {
                    each: vowpal_wabbit.play(dealt, lines, each, seed)
                    for each in vowpal_wabbit.EXPLORERS
                }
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
    rows, results, panels = [], {}, []
    for name, game in games.items():
        played = _contest(name, game, options)
        totals = {player: mistakes.sum(axis=1) for player, (mistakes, _) in played.items()}
        shown = {_OURS: _OURS, _POLICY: _POLICY}
        if options.rivals:
            best = min(vowpal_wabbit.EXPLORERS, key=lambda player: totals[player].mean())
            shown |= {vowpal_wabbit.NAME: best}
        cells = [
            f"{totals[each].mean():.0f} in {played[each][1]:.0f} µs" for each in shown.values()
        ]
        others = list(shown.values())[1:]
        gaps = [Reference.cell(totals[_OURS], totals[each]) for each in others]
        rows.append([name, *cells, *others[1:], *gaps])
        results[name] = {
            "best": shown.get(vowpal_wabbit.NAME),
            "mistakes": totals,
            "microseconds": {player: each[1] for player, each in played.items()},
        }
        lines = {
            label: online.cumulative_line(played[player][0].cumsum(axis=1))
            for label, player in shown.items()
        }
        panels.append(Panel(name, "round", "cumulative mistakes", lines))
    rivals = list(shown)[1:]
    print_table(
        f"Mean mistakes in up to {options.rounds} rounds, and a round's time, {options.runs} runs",
        [
            "table",
            *shown,
            *["its best"] * options.rivals,
            *(Reference(each).heading for each in rivals),
        ],
        rows,
    )
    save_plot(options.out / "bakeoff.png", panels, columns=4 if len(panels) > 6 else 3)
    return results
