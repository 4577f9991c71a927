"""Labelled tables, read as the agent reads them, and their plain encoding."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import psijax as pj
from psijax._host.console import note
from psijax._tables import read_table
from psijax.agent import Agent
from psijax.agent.arm_ids import could_be_arms
from psijax.agent.encoding import kind_inference
from psijax.agent.simulation import LabelledTable


class Labelled(NamedTuple):
    """One context a row, and its class from 0 on."""

    name: str
    contexts: pj.Sparse
    dim: int
    labels: np.ndarray

    def dense(self, rows: np.ndarray) -> np.ndarray:
        """Return the contexts of these rows."""
        xs = np.zeros((len(rows), self.dim))
        picked = self.contexts[rows]
        xs[np.arange(len(rows))[:, None], picked.indices] = picked.values
        return xs


def name_of(path: Path) -> str:
    """Return a table's name, without its endings."""
    return path.name.split(".")[0]


def read_game(source: Path | pl.DataFrame, label: str | None = None) -> LabelledTable:
    """Read a table that has a header. By default the class is in its last column."""
    table = read_table(source, expected=[label] if label else [])
    if len(table.cells) < 2:
        raise ValueError(f"{table.source} must have a column beside the class")
    label = table.column(label or list(table.cells)[-1])
    game = LabelledTable.of(
        kind_inference.infer(table.without([label]), {}, has_rows=True), table, label
    )
    if not game.contexts or not could_be_arms(len(game.arms), len(game)):
        raise ValueError(f"{table.source} cannot be played with {label!r} as the class")
    note(f"{table.source}: {len(game.arms)} classes in column {table.labels[label]}")
    return game


def games(paths: Sequence[Path], label: str | None, made_up_rows: int) -> dict[str, LabelledTable]:
    """Read tables by their names, or make one up if there are none."""
    names = [name_of(path) for path in paths]
    return {
        name if names.count(name) == 1 else str(path): read_game(path, label)
        for name, path in zip(names, paths, strict=True)
    } or {"made-up": made_up_game(made_up_rows)}


def agent_for(game: LabelledTable, seed: int = 0, floor: float = 0.0) -> Agent:
    """Return an untrained agent, whose sample is the game's contexts."""
    kinds = {each.name: game.kinds[each.name] for each in game.contexts}
    return Agent(game.arms, pl.DataFrame(game.contexts), seed, kinds=kinds, floor=floor)


def serve(agent: Agent, rows: Iterable[tuple[dict[str, Any], str]]) -> list[bool]:
    """Choose and learn row by row, with nothing else to be timed. Return the mistakes."""
    mistakes = []
    for context, label in rows:
        arm = agent.choose(context).arm
        agent.learn(context, arm, arm == label)
        mistakes.append(arm != label)
    return mistakes


def made_up_game(rows: int) -> LabelledTable:
    """Return six numbers and eight categories, and two classes that depend on some of them."""
    rng = np.random.default_rng(0)
    numbers = {f"number {at}": rng.lognormal(at, 1, rows).round(2) for at in range(6)}
    codes = {f"category {at}": rng.zipf(1.5, rows) % (4 + 3 * at) for at in range(8)}
    odds = np.log(numbers["number 0"]) + codes["category 1"] % 2 - 0.5 + rng.logistic(0, 0.3, rows)
    words = {name: [f"value-{code}" for code in each] for name, each in codes.items()}
    return read_game(pl.DataFrame(numbers | words | {"label": np.where(odds > 0, "yes", "no")}))


def plain_scale(cells: pl.Series) -> tuple[float, float]:
    """Return the centre and the scale that standardise a column. Flags of 0 and 1 are kept."""
    numbers = _filled(cells)
    return (
        (0, 1)
        if np.isin(numbers, (0, 1)).all()
        else (float(numbers.mean()), float(numbers.std()) or 1)
    )


def _filled(cells: pl.Series) -> np.ndarray:
    return cells.cast(pl.Float64).fill_null(strategy="mean").fill_null(0).to_numpy()


def _codes(cells: pl.Series) -> np.ndarray:
    """Number the distinct values in order of first appearance."""
    places: dict[object, int] = {}
    return np.array([places.setdefault(cell, len(places)) for cell in cells])


def read_encoded(path: Path, standardise: bool) -> Labelled:
    """Return contexts of an intercept, the numbers, and all other columns one-hot."""
    game = read_game(path)
    zeros, ones = np.zeros_like(game.labels), np.ones(len(game))
    indices, entries, dim = [zeros], [ones], 1
    for cells in game.contexts:
        is_number = game.kinds[cells.name] == "number"
        codes = zeros if is_number else _codes(cells)
        indices.append(dim + codes)
        centre, scale = plain_scale(cells) if is_number and standardise else (0, 1)
        entries.append((_filled(cells) - centre) / scale if is_number else ones)
        dim += int(codes.max()) + 1
    contexts = pj.Sparse(np.column_stack(indices), np.column_stack(entries))
    return Labelled(name_of(path), contexts, dim, game.labels)
