"""`psijax agent status`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import polars as pl
from tyro.conf import Positional, arg

from psijax._host.console import note
from psijax._tables import ids
from psijax.agent.tracking import summary
from psijax.agent.tracking.stores.store import Store
from psijax.cli.agent import status_plot
from psijax.cli.output import print_csv, print_json, report


@dataclass(frozen=True, kw_only=True)
class Status:
    """Print a tracker's decisions and rewards: in all, by arm, by day, and by arm and day."""

    file: Annotated[Positional[str], arg(metavar="TRACKER")]
    """A tracker's file or address. It is not changed, and may be in use."""
    name: str | None = None
    """The tracker's name, if its database has several."""
    plot: Annotated[Path | None, arg(metavar="FILE")] = None
    """Also draw the figures by day, as .png, .svg or .pdf. It needs matplotlib."""
    json: bool = False
    """Print JSON in place of CSV."""

    def run(self) -> None:
        """Run the command."""
        with Store(self.file, self.name).reading() as store:
            found = summary.read(store)
        if self.plot:
            status_plot.save(found, self.plot)
            report(f"Wrote {self.plot}")
        for problem in found["warnings"]:
            note(f"warning: {problem}")
        if self.json:
            print_json(found)
            return
        if found["unknown_rewards"]:
            report(f"{found['unknown_rewards']:,} rewards had an unknown id, and are left out")
        if found["pruned"]:
            report(f"{found['pruned']:,} older decisions were pruned, and are left out")
        for each in found["replacements"]:
            report(
                f"At {each['time']} the model was replaced by one of {each['arms']:,} arms and "
                f"{each['rows']:,} rows, which then learnt {each['caught_up']:,} more"
            )
        print_csv(_table(found).with_columns(pl.col(pl.Float64).round_sig_figs(6)))


def _table(found: dict[str, Any]) -> pl.DataFrame:
    groups: list[Any] = [("all", None, found)]
    groups += [(by, ids.spell(own[by]), own) for by in ("arm", "day") for own in found[f"{by}s"]]
    groups += [("arm_by_day", ids.spell(own["arm"]), own) for own in found["arms_by_day"]]
    groups += [
        ("replacement", own["time"], {"day": own["time"][:10]}) for own in found["replacements"]
    ]
    types: dict[str, Any] = {"by": pl.String, "value": pl.String}
    types |= dict.fromkeys(summary.FIGURES, pl.Int64)
    types |= {"mean_reward": pl.Float64, "share": pl.Float64, "day": pl.String}
    rows = [(by, value, *map(own.get, [*summary.FIGURES, "day"])) for by, value, own in groups]
    return pl.DataFrame(rows, types, orient="row")
