"""`psijax agent simulate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
from tyro.conf import Positional, arg

from psijax._host import atomic_write
from psijax._host.console import progress
from psijax._inputs import checks
from psijax._tables import find
from psijax.agent import simulation
from psijax.agent.agent import core_of
from psijax.cli.agent.options import AgentOptions
from psijax.cli.output import as_inert_text, print_csv, print_json, report
from psijax.cli.saving import require_writable

_POINTS = 20


@dataclass(frozen=True, kw_only=True)
class Simulate(AgentOptions):
    """Play a labelled table as a bandit, in which the right label pays 1.

    It prints CSV with the columns round,mistakes,mistake_rate. The rate is since the line before.
    """

    table: Annotated[Positional[Path], arg(metavar="TABLE")]
    """One context and its label a row."""
    label: str
    """The column of the labels, each of which is an arm."""
    rounds: int | None = None
    """Play at most this many rows. By default, all."""
    keep_order: bool = False
    """Play the rows in their order, and not shuffled."""
    log: Path | None = None
    """Write the contexts, arms, probabilities and rewards to this CSV file."""
    overwrite: bool = False
    """Let --log replace a file."""

    def run(self) -> None:
        """Run the command."""
        rounds = None if self.rounds is None else checks.integer("--rounds", self.rounds)
        self._check_log()
        table = self.read(self.table, [self.label], None)
        label = table.column(self.label)
        agent = self.create(table, label, "label", table.without([label]))
        self.give_costs(agent)
        game = simulation.LabelledTable.of(core_of(agent).encoder, table, label)
        used = core_of(agent).encoder.used
        if self.log and (taken := [name for name in simulation.ROLES if find(name, used)]):
            raise ValueError(
                f"the log needs the column {taken[0]!r} for itself: rename or --ignore it"
            )
        game = game.take(rounds, None if self.keep_order else self.seed or 0)
        title = f"Playing {len(game):,} rows with {len(agent.arms):,} arms"
        with progress(title, len(game)) as advance:
            played = simulation.play(agent, game, advance)

        mistakes = np.cumsum(1 - played["reward"].to_numpy())
        ends = np.unique(np.ceil(np.linspace(0, len(game), _POINTS + 1)[1:]).astype(int))
        totals, total = mistakes[ends - 1], int(mistakes[-1])
        rates = np.diff(totals, prepend=0) / np.diff(ends, prepend=0)
        curve = pl.DataFrame({"round": ends, "mistakes": totals, "mistake_rate": rates.round(4)})
        commonest = len(game) - int(np.bincount(game.labels).max())
        report(f"{total:,} mistakes. Always choosing the commonest label makes {commonest:,}")
        if self.log:
            self._check_log()
            with atomic_write.atomically(self.log) as file:
                log = as_inert_text(pl.DataFrame([*game.contexts, *played]))
                file.write(log.write_csv().encode())
            report(f"Wrote {self.log}")
        if self.json:
            counts = {"rounds": len(game), "mistakes": total, "mistakes_of_commonest": commonest}
            inferred = {"arms": agent.arms, "kinds": agent.kinds}
            print_json(counts | inferred | {"curve": curve.to_dicts()})
        else:
            print_csv(curve)

    def _check_log(self) -> None:
        if not self.log:
            return
        require_writable(self.log)
        if self.log.suffix.lower() in (".gz", ".zip", ".parquet", ".xlsx", ".json", ".jsonl"):
            raise ValueError(
                f"--log {self.log} would hold plain CSV: choose a name that ends in .csv"
            )
        if self.log.exists() and self.table.exists() and self.log.samefile(self.table):
            raise ValueError(f"--log {self.log} is the table itself, which would be lost")
        if self.log.exists() and self.log.stat().st_size and not self.overwrite:
            raise ValueError(f"--log {self.log} exists. Choose another name, or add --overwrite")
