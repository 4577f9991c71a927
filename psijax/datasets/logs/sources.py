"""Reading a log from a name, a path or a data frame."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from psijax.datasets.download import Remote, fetch
from psijax.datasets.logs import roles
from psijax.datasets.logs.columns import Choice, spelling
from psijax.datasets.logs.files import read_path
from psijax.datasets.logs.frames import read_frame
from psijax.datasets.logs.headers import Hints, check_override
from psijax.datasets.logs.parsing import parse
from psijax.datasets.logs.synthetic import synthetic_log
from psijax.datasets.logs.tables import NoRowsError, RawTable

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
    _choice: Choice | None = dataclasses.field(default=None, repr=False)  # finds them in a like log

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: slice) -> "Log":
        return dataclasses.replace(self, frame=self.frame[rows])


def read_log(
    source: Any,
    columns: str | Sequence[str] | None = None,
    *,
    time_format: str | None = None,
    encoding: str | None = None,
    skip_missing: bool = False,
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

    Returns:
        The rows, in order of time.

    Raises:
        ValueError: If the columns are ambiguous, with the option that settles it, or if a cell
            cannot be read, with its line and column.

    Examples:
        >>> import polars as pl
        >>> import psijax as pj
        >>> frame = pl.DataFrame({"Game ID": ["007", "7"], "userId": [5, 5], "is_click": [1, 0]})
        >>> pj.datasets.read_log(frame).frame.rows()
        [('5', '007', 1.0), ('5', '7', 0.0)]
    """
    return read_like(None, source, columns, time_format, encoding, skip_missing)


def read_like(
    remembered: Choice | None,
    source: Any,
    columns: str | Sequence[str] | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    skip_missing: bool = False,
) -> Log:
    """Do `read_log`, preferring the columns of an earlier log."""
    if isinstance(source, Log):
        return source
    hints = Hints(None if columns is None else Choice.parse(columns), remembered)
    if isinstance(source, str) and source == "synthetic":
        table, hints = read_frame(synthetic_log(), "a synthetic log (made-up data)"), Hints(None)
    else:
        table = _open(source, hints, encoding)
    if table.is_empty:
        raise NoRowsError(f"{table.source} has no rows")
    check_override(table.source, table.names, hints.choice)
    plan = roles.assign(table, *hints)
    frame, labels = parse(table, plan, time_format, skip_missing)
    # What was optional here is looked for afresh in the next log, and so stays optional.
    optional = {"time" if role == "clock" else role for role in plan.optional}
    used = {role: at for role, at in plan.picks.items() if role not in optional}
    width = None if table.has_header else len(table.names)
    return Log(frame, table.source, labels, Choice(spelling(used, table.names), width=width))


def _open(source: Any, hints: Hints, encoding: str | None) -> RawTable:
    if not isinstance(source, str | os.PathLike):
        return read_frame(source, "the data frame")
    named = isinstance(source, str) and source in NAMED
    path = fetch(NAMED[str(source)]) if named else Path(source).expanduser()
    if not path.exists():
        names = ", ".join(["synthetic", *NAMED])
        raise FileNotFoundError(f"the log {path} is neither a path that exists nor one of {names}")
    return read_path(path, hints, encoding)
