"""`psijax agent explain`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import polars as pl
from tyro.conf import Positional, arg

from psijax._tables import ids
from psijax.agent import Agent
from psijax.agent.agent import core_of
from psijax.agent.encoding.plain_values import plain_contexts
from psijax.cli.agent.options import TableOptions
from psijax.cli.output import print_csv, print_json


@dataclass(frozen=True, kw_only=True)
class Explain(TableOptions):
    """Show which columns an agent has found to matter, as CSV with column,choice,level.

    With a table, split each row's predicted mean between the columns: row,arm,column,contribution.
    """

    model: Annotated[Positional[Path], arg(metavar="MODEL")]
    """A file from `psijax agent learn` or `Agent.save`. It is not changed."""
    table: Annotated[Positional[Path | None], arg(metavar="TABLE")] = None
    """One context a row."""
    arm: str | None = None
    """The arm to explain. By default, each row's best by its mean."""

    def run(self) -> None:
        """Run the command."""
        if self.arm is not None and self.table is None:
            raise ValueError("--arm needs a table of contexts")
        self.give_arms(agent := Agent.load(self.model))
        found = agent.effects() if self.table is None else self._rows(agent, self.table)
        if self.json:
            print_json(found.to_dicts())
        else:
            print_csv(found.with_columns(pl.col(pl.Float64).round_sig_figs(6)))

    def _rows(self, agent: Agent, path: Path) -> pl.DataFrame:
        table, encoder = self.read(path, [], agent, is_log=False), core_of(agent).encoder
        encoder.many(table)  # so that an error names its line
        parts = []
        for row, context in enumerate(plain_contexts(encoder, table), 1):
            arm = self.arm
            if arm is None:
                arm = (means := agent.predict(context))["arm"][means["mean"].arg_max() or 0]
            own = {"row": pl.lit(row), "arm": pl.lit(ids.spell(arm))}
            parts.append(
                agent.explain(context, arm).select(
                    **own, column="column", contribution="contribution"
                )
            )
        return pl.concat(parts)
