"""Reading a log from a name, a path or a data frame."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from psijax._tables.formats.frames import read_frame
from psijax._tables.formats.paths import read_path
from psijax._tables.raw_table import NoRowsError, RawTable
from psijax.datasets.download import Remote, fetch
from psijax.datasets.interactions import roles, slates
from psijax.datasets.interactions.column_choice import ColumnChoice, spelling
from psijax.datasets.interactions.header_rules import InteractionHeader, check_override
from psijax.datasets.interactions.parsing import parse
from psijax.datasets.interactions.worth import IN_PYTHON, Worth
from psijax.datasets.synthetic import synthetic_log

_AMAZON = ("https://mcauleylab.ucsd.edu/public_datasets/data/amazon_2023/raw/review_categories/",)
NAMED = {
    "movielens-1m": Remote(
        "ml-1m.zip",
        ("https://files.grouplens.org/datasets/movielens/",),
        "c4d9eecfca2ab87c1945afe126590906",
    ),
    "amazon-magazine": Remote("Magazine_Subscriptions.jsonl.gz", _AMAZON, None),
    "amazon-health": Remote("Health_and_Personal_Care.jsonl.gz", _AMAZON, None),
    "amazon-beauty": Remote("All_Beauty.jsonl.gz", _AMAZON, None),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """A checked log, in order of time and otherwise in the order written. It can be sliced.

    Attributes:
        frame: Text `user` and `item`, and, if the log has them, `reward` and `time` in seconds.
        source: Where it came from.
        columns: The column that was taken for each of those.

    Examples:
        >>> import polars as pl
        >>> import psijax as pj
        >>> log = pj.datasets.read_log(pl.DataFrame({"userId": [5, 6], "sku": ["a", "b"]}))
        >>> len(log), log[1:].frame.rows(), log.columns["item"]
        (2, [('6', 'b')], "'sku'")
    """

    frame: pl.DataFrame
    source: str
    columns: dict[str, str]
    # How it was read, so that a later log can be read alike.
    _choice: ColumnChoice | None = dataclasses.field(default=None, repr=False)
    _worth: Worth | None = dataclasses.field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: slice) -> "Log":
        return dataclasses.replace(self, frame=self.frame[rows])


class LogFormat(NamedTuple):
    """How a log was read, so that a later one can be read alike."""

    columns: ColumnChoice | None
    worth: Worth | None


def read_log(
    source: Any,
    columns: str | Sequence[str] | None = None,
    *,
    time_format: str | None = None,
    encoding: str | None = None,
    skip_missing: bool = False,
    worth: str | Mapping[Any, float] | None = None,
) -> Log:
    """Read interactions, finding each column's role from its name and its values.

    A column that could fill an empty role, but is not used, gets a warning.

    Args:
        source: A file, a folder, a pandas or Polars frame, or one of the names "synthetic",
            "movielens-1m", "amazon-magazine", "amazon-health" and "amazon-beauty".
        columns: The roles of the columns in order, as in "item,user,reward,time" with _ for one to
            ignore, or any of them by name, as in "user=who,time=day+clock,reward=_".
        time_format: A `strptime` format, for dates that are ambiguous or unusual.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.
        skip_missing: Leave out rows that lack an id, a rating or a time, and warn with their count.
        worth: What each value of the reward is worth, with a dislike below 0. For events, as in
            "view=1,buy=5,dislike=-1", with * for all others. For numbers, as in {1: -1, 3: 0,
            5: 1}, between which it is interpolated; or "value"; or "log", for log₂(1 + count);
            or "rate", for the share of impressions that were clicked.

    Returns:
        The rows, in order of time.

    Raises:
        ValueError: If the columns are ambiguous, with the option that settles it, or if a cell
            cannot be read, with its line and column.
        OSError: If the file does not exist, or cannot be read.

    Examples:
        >>> import polars as pl
        >>> import psijax as pj
        >>> frame = pl.DataFrame({"Game ID": ["007", "7"], "userId": [5, 5], "is_click": [1, 0]})
        >>> pj.datasets.read_log(frame).frame.rows()
        [('5', '007', 1.0), ('5', '7', 0.0)]
    """
    return read_like(None, source, columns, time_format, encoding, skip_missing, worth)


def read_like(
    earlier: LogFormat | None,
    source: Any,
    columns: str | Sequence[str] | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    skip_missing: bool = False,
    worth: str | Mapping[Any, float] | None = None,
) -> Log:
    """Do `read_log`, preferring the columns and the worth of an earlier log."""
    remembered, valued = earlier or LogFormat(None, None)
    if worth is not None:
        valued = valued.extended(Worth.parse(worth)) if valued else Worth.parse(worth)
    if isinstance(source, Log):
        log = _valued(source, valued, asked=worth is not None)
    else:
        log = _read(source, columns, remembered, valued, time_format, encoding, skip_missing)
    if worth is not None and "reward" not in log.frame:
        raise ValueError(
            f"{log.source} has no column that --worth {IN_PYTHON} fits. Name it, with "
            "--columns reward=NAME"
        )
    return log


def _valued(log: Log, worth: Worth | None, asked: bool) -> Log:
    """Give a worth to the numbers of a log that has been read."""
    if worth is None or (log._worth and (worth == log._worth or not asked)):
        return log
    if log._worth or (worth.words and (asked or "reward" in log.frame)):
        raise ValueError(f"{log.source} has been read already: give worth={worth} to read_log")
    if "reward" not in log.frame:
        return log
    frame = log.frame.with_columns(reward=worth.of_numbers(log.frame["reward"]))
    return dataclasses.replace(log, frame=frame, _worth=worth)


def _read(
    source: Any,
    columns: str | Sequence[str] | None,
    remembered: ColumnChoice | None,
    worth: Worth | None,
    time_format: str | None,
    encoding: str | None,
    skip_missing: bool,
) -> Log:
    rules = InteractionHeader(None if columns is None else ColumnChoice.parse(columns), remembered)
    if isinstance(source, str) and source == "synthetic":
        table = read_frame(synthetic_log(), "a synthetic log (made-up data)")
        rules = InteractionHeader(None)
    else:
        table = _open(source, rules, encoding)
    if table.is_empty:
        raise NoRowsError(f"{table.source} has no rows")
    table = slates.expanded(table, rules.choice)
    check_override(table.source, table.names, rules.choice)
    plan = roles.assign(table, *rules, worth)
    frame, labels = parse(table, plan, time_format, skip_missing)
    # What was optional here is looked for afresh in the next log, and so stays optional.
    optional = {"time" if role == "clock" else role for role in plan.optional}
    used = {role: at for role, at in plan.picks.items() if role not in optional}
    width = None if table.has_header else len(table.names)
    choice = ColumnChoice(spelling(used, table.names), width=width)
    return Log(frame, table.source, labels, choice, plan.worth)


def _open(source: Any, rules: InteractionHeader, encoding: str | None) -> RawTable:
    if not isinstance(source, str | os.PathLike):
        return read_frame(source, "the data frame")
    named = isinstance(source, str) and source in NAMED
    path = fetch(NAMED[str(source)]) if named else Path(source).expanduser()
    if not path.exists():
        names = ", ".join(["synthetic", *NAMED])
        raise FileNotFoundError(f"the log {path} is neither a path that exists nor one of {names}")
    return read_path(path, rules, encoding)
