"""The options that the recommender's commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from psijax.cli.output import report
from psijax.datasets import Log
from psijax.datasets.logs.columns import Choice
from psijax.datasets.logs.sources import read_like


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """An interaction log, and how to read it."""

    log: Annotated[Positional[str], arg(metavar="LOG")]
    """A file, or synthetic, movielens-1m, amazon-magazine, amazon-health or amazon-beauty."""
    columns: str | None = None
    """The columns in order, as in item,user,reward,time (_ ignores one), or any of them by name,
    as in user=who,time=day+clock (reward=_ says that there is none)."""
    time_format: str | None = None
    """The strptime format of dates that are ambiguous, as in %d/%m/%Y."""
    encoding: str | None = None
    """The code page of a file that is neither UTF-8 nor UTF-16, as in cp1251."""
    skip_missing: bool = False
    """Leave out the rows that lack an id, a rating or a time, and count them."""

    def read(self, remembered: Choice | None = None) -> Log:
        """Read the log, and say which columns were taken."""
        options = self.columns, self.time_format, self.encoding, self.skip_missing
        log = read_like(remembered, self.log, *options)
        taken = ", ".join(f"{role} = column {label}" for role, label in log.columns.items())
        report(f"Read {len(log):,} rows from {log.source}: {taken}")
        if "time" not in log.columns:
            report("There is no time column, so the rows are taken to be oldest first")
        return log


@dataclass(frozen=True, kw_only=True)
class ModelOption:
    """A saved recommender."""

    model: Annotated[Positional[Path], arg(metavar="MODEL")]
    """A file from `psijax fit`."""
