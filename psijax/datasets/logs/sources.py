"""Reading a log from a name, a path or a data frame."""

import dataclasses
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from psijax.archives import reading
from psijax.datasets.download import Remote, fetch
from psijax.datasets.logs.columns import Choice, Table, assign
from psijax.datasets.logs.decoding import Source
from psijax.datasets.logs.synthetic import synthetic_log
from psijax.datasets.logs.text import read_text
from psijax.datasets.logs.times import read_times
from psijax.datasets.logs.values import read_ids, read_rewards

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
    """A checked log, in order of time and otherwise in the order written.

    Attributes:
        frame: Text `user` and `item`, and, if the log has them, `reward` and `time` in seconds.
        source: Where it came from.
        columns: The column that was taken for each of those.
    """

    frame: pl.DataFrame
    source: str
    columns: dict[str, str]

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
) -> Log:
    """Read interactions. A row that cannot be read raises `ValueError` with its line and column.

    Args:
        source: A path, a pandas or Polars frame, or one of the names "synthetic", "movielens-1m",
            "amazon-magazine", "amazon-health" and "amazon-beauty".
        columns: The roles of the columns in order, as in "item,user,reward,time" with _ for one
            to ignore, or by name, as in "user=who,item=what". Usual names are found without it.
        time_format: A `strptime` format, for dates that are ambiguous or unusual.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.

    >>> read_log(pl.DataFrame({"Item ID": ["007", "7"], "userId": [5, 5]})).frame.rows()
    [('5', '007'), ('5', '7')]
    """
    if isinstance(source, Log):
        return source
    choice = None if columns is None else Choice.parse(columns)
    if not isinstance(source, str | os.PathLike):
        table = _read_frame(source, choice, "the data frame")
    elif source == "synthetic":
        table = _read_frame(synthetic_log(), None, "a synthetic log (made-up data)")
    else:
        named = isinstance(source, str) and source in NAMED
        table = _read_path(
            fetch(NAMED[str(source)]) if named else Path(source).expanduser(), choice, encoding
        )
    if len(table.cells["user"]) == 0:
        raise ValueError(f"{table.source} has no rows")
    parsed = {role: read_ids(table, role) for role in ("user", "item")}
    if "reward" in table.cells:
        parsed["reward"] = read_rewards(table)
    if "time" in table.cells:
        parsed["time"] = read_times(table, time_format)
    frame = pl.DataFrame(parsed)
    frame = frame.sort("time", maintain_order=True) if "time" in parsed else frame
    return Log(frame, table.source, table.labels)


def _read_path(path: Path, choice: Choice | None, encoding: str | None) -> Table:
    if not path.exists():
        names = ", ".join(["synthetic", *NAMED])
        raise FileNotFoundError(f"the log {path} is neither a path that exists nor one of {names}")
    with reading(path):
        source = Source.find(path)
        head = source.head()
        if head.startswith(b"\x80") or head.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{source} is a pickle or a spreadsheet: save it as CSV or Parquet")
        if not head.startswith(b"PAR1"):
            return read_text(source, choice, encoding)
        with source.open() as file:
            data = io.BytesIO(file.read())
    try:
        return _read_frame(pl.scan_parquet(data), choice, str(source))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise ValueError(f"{source} is damaged or cut short: {error}") from None


def _read_frame(frame: Any, choice: Choice | None, source: str) -> Table:
    is_polars = isinstance(frame, pl.DataFrame | pl.LazyFrame)
    if not is_polars and not (hasattr(frame, "iloc") and hasattr(frame, "columns")):
        raise ValueError(f"a log is a path or a pandas or Polars frame, got {type(frame).__name__}")
    header = frame.collect_schema().names() if is_polars else [str(name) for name in frame.columns]
    positions = assign(header, choice, source)
    if is_polars:
        chosen = frame.lazy().select(**{role: pl.nth(at) for role, at in positions.items()})
        cells = chosen.collect().to_dict()
    else:
        cells = {role: _from_pandas(frame.iloc[:, at]) for role, at in positions.items()}
    labels = {role: repr(header[at]) for role, at in positions.items()}
    return Table(source, cells, labels, lambda row: f"row {row + 1}")


def _from_pandas(column: Any) -> pl.Series:
    """Convert a column without PyArrow, which Polars would otherwise ask for."""
    values = column.to_numpy()
    if values.dtype.kind == "M":
        return pl.Series(values.astype("datetime64[us]"))
    if values.dtype.kind in "biuf":
        return pl.Series(values)
    pairs = zip(values, column.isna(), strict=True)
    return pl.Series([None if missing else str(value) for value, missing in pairs], dtype=pl.String)
