"""`psijax agent status`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import polars as pl
from tyro.conf import Positional, arg

from psijax._tables import ids
from psijax.agent.tracking import summary
from psijax.cli.output import print_csv, print_json, report


@dataclass(frozen=True, kw_only=True)
class Status:
    """Print a tracker's decisions, mean reward and late rewards: in all, by arm and by day."""

    file: Annotated[Positional[Path], arg(metavar="FILE")]
    """A tracker's file. It is not changed, and may be in use."""
    json: bool = False
    """Print JSON in place of CSV."""

    def run(self) -> None:
        """Run the command."""
        found = summary.read(self.file)
        if self.json:
            print_json(found)
            return
        if found["unknown_rewards"]:
            report(f"{found['unknown_rewards']:,} rewards had an unknown id, and are left out")
        if found["pruned"]:
            report(f"{found['pruned']:,} older decisions were pruned, and are left out")
        groups: list[Any] = [("all", None, found)]
        groups += [
            (by, ids.spell(own[by]), own) for by in ("arm", "day") for own in found[f"{by}s"]
        ]
        rows = [(by, value, *map(own.get, summary.FIGURES)) for by, value, own in groups]
        types = pl.String, pl.String, pl.Int64, pl.Int64, pl.Float64, pl.Int64
        schema = dict(zip(("by", "value", *summary.FIGURES), types, strict=True))
        table = pl.DataFrame(rows, schema, orient="row")
        print_csv(table.with_columns(pl.col(pl.Float64).round_sig_figs(6)))
