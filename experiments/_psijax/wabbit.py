"""Vowpal Wabbit on a labelled table, with plain columns."""

import time
from collections.abc import Sequence

import numpy as np

from experiments._psijax.tables import plain_codes, plain_numbers
from psijax.agent import values
from psijax.agent.simulation import Game

NAME = "Vowpal Wabbit"
EXPLORERS = {
    "regcbopt": "--regcbopt --mellowness 0.001 --cb_type mtr --cb_min_cost -1 --cb_max_cost 0",
    "squarecb": "--squarecb --gamma_scale 500 --cb_type mtr",
    "greedy": "--epsilon 0 --cb_type mtr",
    "cover": "--cover 4 --psi 0.1 --nounif --cb_type dr",
}


def examples(game: Game) -> list[str]:
    """Spell each row with standardised numbers, categories and the words that the agent sees."""
    columns = []
    for at, cells in enumerate(game.contexts):
        if (kind := game.kinds[cells.name]) == "number":
            columns.append([f"n{at}:{x:.6g}" if x else "" for x in plain_numbers(cells, True)])
        elif kind == "text":
            columns.append([" ".join(f"w{at}_{w}" for w in values.words(text)) for text in cells])
        else:
            columns.append([f"c{at}_{code}" for code in plain_codes(cells)])
    return [
        f"{label + 1} | {' '.join(row)}" for label, *row in zip(game.labels, *columns, strict=True)
    ]


def play(game: Game, lines: Sequence[str], explorer: str, seed: int) -> tuple[np.ndarray, float]:
    """Return which rounds were mistakes, and the seconds that parsing and learning them took."""
    from vowpalwabbit import Workspace

    workspace = Workspace(
        f"--cbify {len(game.arms)} --cb_explore_adf --loss0 -1 --loss1 0 -b 22 "
        f"{EXPLORERS[explorer]} --random_seed {seed} --quiet"
    )
    chosen, began = [], time.perf_counter()
    for line in lines:
        example = workspace.parse(line)
        workspace.learn(example)
        chosen.append(example.get_multiclass_prediction())
        workspace.finish_example(example)
    seconds = time.perf_counter() - began
    workspace.finish()
    return np.array(chosen) != game.labels + 1, seconds
