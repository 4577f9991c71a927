"""`psijax agent choose`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import polars as pl
from tyro.conf import Positional, UseAppendAction, arg

from psijax._tables import NoRowsError, ids
from psijax.agent import Agent
from psijax.cli.agent.options import ChangeableSettings, TableOptions, split_words
from psijax.cli.output import print_csv, print_json, report


@dataclass(frozen=True, kw_only=True)
class Choose(ChangeableSettings, TableOptions):
    """Draw an arm for each row of a table. Print CSV with the columns row,arm,probability."""

    model: Annotated[Positional[Path], arg(metavar="MODEL")]
    """A file from `psijax agent learn` or `Agent.save`. It is not changed."""
    table: Annotated[Positional[Path], arg(metavar="TABLE")]
    """One context a row."""
    allowed: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """The arms that may be chosen, or the column that has them for each row. By default, all."""
    id: str | None = None
    """The column of the requests' ids, which the draws then depend on."""
    seed: int | None = None
    """A new seed. Without one, every run on the same model and table makes the same draws."""
    raw_ids: bool = False
    """Do not put ' before an arm that a spreadsheet would run as a formula."""

    def run(self) -> None:
        """Run the command."""
        agent = Agent.load(self.model, self.seed)
        self.change(agent)
        words = split_words(self.allowed, agent.arms)
        allowed = words[0] if len(words) == 1 else words if self.allowed else None
        try:
            extra = [name for name in (self.id, allowed) if isinstance(name, str)]
            table = self.read(self.table, extra, agent, is_log=False)
            decisions = agent.choose_many(table, allowed, id=self.id)
        except NoRowsError as error:
            report(str(error))
            decisions = []
        if self.json:
            print_json([{"row": at + 1} | each._asdict() for at, each in enumerate(decisions)])
            return
        rows = [(ids.spell(arm), probability) for arm, probability in decisions]
        chosen = pl.DataFrame(rows, {"arm": pl.String, "probability": pl.Float32}, orient="row")
        print_csv(chosen.with_row_index("row", 1), self.raw_ids)
