"""A labelled table as a bandit: each label is an arm, and the right one pays 1."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import polars as pl

from psijax._tables import Table, cells, ids
from psijax.agent.agent import Agent
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.encoding.plain_values import flat_column

ROLES = ("arm", "probability", "reward")


@dataclasses.dataclass(frozen=True)
class LabelledTable:
    """Columns in which numbers are numbers, their kinds, and each row's place among the arms."""

    contexts: list[pl.Series]
    kinds: dict[str, str]
    arms: list[str]
    labels: np.ndarray

    @classmethod
    def of(cls, encoder: Encoder, table: Table, label: str) -> Self:
        """Check every cell, so that an error can name its line."""
        contexts = [flat_column(each, table, each.name) for each in encoder.features]
        return cls(contexts, encoder.kinds, *cells.distinct_keys(table, label, "label"))

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rounds: int | None, seed: int | None) -> Self:
        """Return the first rows, after a shuffle if there is a seed."""
        count = len(self)
        rows = np.arange(count) if seed is None else np.random.default_rng(seed).permutation(count)
        contexts = [each[rows[:rounds]] for each in self.contexts]
        return dataclasses.replace(self, contexts=contexts, labels=self.labels[rows[:rounds]])

    def rows(self) -> Iterator[tuple[dict[str, Any], str]]:
        """Yield each context as a dict, with its label."""
        rows = pl.DataFrame(self.contexts).iter_rows(named=True)
        return ((next(rows, {}), self.arms[label]) for label in self.labels.tolist())


def play(
    agent: Agent, game: LabelledTable, advance: Callable[[], None] = lambda: None
) -> pl.DataFrame:
    """Choose and learn row by row, and return the columns `ROLES`."""
    played = []
    for context, label in game.rows():
        arm, probability = agent.choose(context)
        agent.learn(context, arm, reward := int((key := ids.cell_key(arm)) == label))
        played.append((key, probability, reward))
        advance()
    schema = dict(zip(ROLES, (pl.String, pl.Float32, pl.Int64), strict=True))
    return pl.DataFrame(played, schema, orient="row")
