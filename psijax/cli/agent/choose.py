"""`psijax agent choose`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import polars as pl
from tyro.conf import Positional, UseAppendAction, arg

from psijax._inputs import checks
from psijax._tables import NoRowsError, ids
from psijax.agent import Agent
from psijax.agent.agent import rank_many
from psijax.agent.offers import Limits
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
    """The arms that may be chosen, or the column that has them for each row. By default, those of
    --arms, or all."""
    exclude: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """The arms that must not be chosen, or the column that has them for each row."""
    k: Annotated[int | None, arg(aliases=["-k"])] = None
    """Draw this many distinct arms for each row, and print each one's place too."""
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
        k, given = 1 if self.k is None else checks.integer("-k", self.k), self.give_arms(agent)
        words = split_words(self.allowed, agent.arms)
        allowed = words[0] if len(words) == 1 else words if self.allowed else given
        barred = split_words(self.exclude, agent.arms)
        exclude = barred[0] if len(barred) == 1 else barred or None
        self.give_costs(agent)
        try:
            extra = [name for name in (self.id, allowed, exclude) if isinstance(name, str)]
            table = self.read(self.table, extra, agent, is_log=False)
            slates = rank_many(agent, table, k, Limits(allowed, exclude=exclude), id=self.id)
        except NoRowsError as error:
            report(str(error))
            slates = []
        names = "row", "place", "arm", "probability"
        shown = [name for name in names if name != "place" or self.k]
        rows = [
            dict(zip(names, (row, place, *decision), strict=True))
            for row, slate in enumerate(slates, 1)
            for place, decision in enumerate(slate, 1)
        ]
        if self.json:
            print_json([{name: row[name] for name in shown} for row in rows])
            return
        schema = dict(zip(names, (pl.Int64, pl.Int64, pl.String, pl.Float32), strict=True))
        chosen = pl.DataFrame([row | {"arm": ids.spell(row["arm"])} for row in rows], schema)
        print_csv(chosen.select(shown), self.raw_ids)
