"""The options that the recommender's commands share."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, UseAppendAction, arg

from psijax._tables.formats.decoding import InputFile, choose_encoding
from psijax.cli.output import report
from psijax.datasets import Log
from psijax.datasets.interactions.reading import LogFormat, read_like


@dataclass(frozen=True, kw_only=True)
class InteractionLogOptions:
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
    worth: str | None = None
    """What each event or rating is worth, as in view=1,buy=5,dislike=-1 or 1=-1,3=0,5=1. Or log,
    for counts, value, or rate, for click rates. By default, anything above 0 is a like."""

    def read(self, earlier: LogFormat | None = None) -> Log:
        """Read the log, and say which columns were taken."""
        options = self.columns, self.time_format, self.encoding, self.skip_missing, self.worth
        log = read_like(earlier, self.log, *options)
        taken = ", ".join(f"{role} = column {label}" for role, label in log.columns.items())
        report(f"Read {len(log):,} rows from {log.source}: {taken}")
        if log._worth and "reward" in log.columns:
            report(f"The worth of each value is {log._worth}")
        if "time" not in log.columns:
            report("There is no time column, so the rows are taken to be oldest first")
        return log


@dataclass(frozen=True, kw_only=True)
class ModelOption:
    """A saved recommender."""

    model: Annotated[Positional[Path], arg(metavar="MODEL")]
    """A file from `psijax fit`."""


@dataclass(frozen=True, kw_only=True)
class UserOptions(ModelOption):
    """Some users of a saved recommender."""

    user: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """One or more user ids."""
    users_file: Path | None = None
    """A file with one user id a line."""


def listed_ids(groups: list[list[str]], path: Path | None) -> list[str]:
    """Return the ids that followed an option, and those in a file with one a line."""
    ids = [each for group in groups for each in group]
    if path is None:
        return ids
    source = InputFile(path, None)
    with source.text(choose_encoding(source, None)) as file:
        lines = [re.sub(r'^"(.*)"$', r"\1", line.strip()) for line in file if line.strip()]
    if not lines:
        raise ValueError(f"{path} lists no id")
    return ids + lines
