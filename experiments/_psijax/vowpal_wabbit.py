"""Vowpal Wabbit on a labelled table, with plain columns."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from experiments._psijax.labelled_tables import plain_scale
from psijax.agent.encoding import values
from psijax.agent.simulation import LabelledTable

NAME = "Vowpal Wabbit"
EXPLORERS = {
    "regcbopt": "--regcbopt --mellowness 0.001 --cb_type mtr --cb_min_cost -1 --cb_max_cost 0",
    "squarecb": "--squarecb --gamma_scale 500 --cb_type mtr",
    "greedy": "--epsilon 0 --cb_type mtr",
    "cover": "--cover 4 --psi 0.1 --nounif --cb_type dr",
}


def speller(game: LabelledTable) -> Callable[[dict[str, Any], int], str]:
    """Return what spells a context and its label: standardised numbers, categories and words."""
    numbers, categories, texts = [], [], []
    for at, cells in enumerate(game.contexts):
        if (kind := game.kinds[cells.name]) == "number":
            numbers.append((cells.name, f"n{at}", *plain_scale(cells)))
        elif kind == "text":
            texts.append((cells.name, f"w{at}_"))
        else:
            distinct = enumerate(cells.unique(maintain_order=True))
            categories.append((cells.name, {value: f"c{at}_{code}" for code, value in distinct}))

    def spell(context: dict[str, Any], label: int) -> str:
        features = [
            f"{tag}:{(context[name] - centre) / scale:.6g}"
            for name, tag, centre, scale in numbers
            if context[name] not in (None, centre)
        ]
        features += [tags[context[name]] for name, tags in categories]
        features += [tag + word for name, tag in texts for word in values.words(context[name])]
        return f"{label + 1} | {' '.join(features)}"

    return spell


def examples(game: LabelledTable) -> list[str]:
    """Spell every row."""
    return list(map(speller(game), (context for context, _ in game.rows()), game.labels.tolist()))


def play(
    game: LabelledTable, lines: Iterable[str], explorer: str, seed: int
) -> tuple[np.ndarray, float]:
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
