"""pandas and Polars frames, and Parquet files."""

import contextlib
import io
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from psijax._inputs.host_arrays import is_pandas_frame
from psijax._tables.formats.decoding import InputFile
from psijax._tables.ids import as_objects, spell
from psijax._tables.raw_table import SAMPLE_ROWS, LoadedColumns, NoRowsError, RawTable

_POLARS_ERRORS = pl.exceptions.PolarsError, pl.exceptions.PanicException


def is_frame(value: Any) -> bool:
    """Whether this is a pandas or a Polars frame."""
    return is_pandas_frame(value) or isinstance(value, pl.DataFrame | pl.LazyFrame)


def read_frame(frame: Any, source: str) -> RawTable:
    """Open a frame. A pandas index that has a name or holds times counts as last columns."""
    if not is_frame(frame):
        raise ValueError(f"a log is a path or a pandas or Polars frame, got {type(frame).__name__}")
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        names = frame.collect_schema().names()

        def take(positions: Sequence[int], rows: int | None) -> list[pl.Series]:
            chosen = frame.lazy().select(pl.nth(at).alias(str(n)) for n, at in enumerate(positions))
            return (chosen if rows is None else chosen.head(rows)).collect().get_columns()
    else:
        names = [str(name) for name in frame.columns]
        columns = [frame.iloc[:, at] for at in range(len(names))]
        for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
            is_time = level.dtype.kind in "Mm" or hasattr(level, "to_timestamp")
            name = "index" if level.name is None else str(level.name)
            if (is_time or level.name is not None) and name not in names:
                names.append(name)
                columns.append(level.to_series())

        def take(positions: Sequence[int], rows: int | None) -> list[pl.Series]:
            return [_from_pandas(columns[at].iloc[:rows]) for at in positions]

    def load(positions: Sequence[int], _required: Collection[int]) -> LoadedColumns:
        return LoadedColumns(
            take(positions, None),
            lambda row, at: f"{source}, row {row + 1}, column {labels[positions[at]]}",
        )

    labels, sample = [repr(name) for name in names], _sample(take, len(names))
    if not sample or sample[0].is_empty():
        raise NoRowsError(f"{source} has no rows")
    return RawTable(source, names, labels, sample, load)


def _sample(take: Callable[[Sequence[int], int], list[pl.Series]], width: int) -> list[pl.Series]:
    """Take the first rows. A column that cannot be read is blank, since it may not be needed."""
    try:
        return take(range(width), SAMPLE_ROWS)
    except _POLARS_ERRORS:
        columns = {}
        for at in range(width):
            with contextlib.suppress(*_POLARS_ERRORS):
                (columns[at],) = take([at], SAMPLE_ROWS)
        if not columns:
            raise
    blank = pl.Series([None] * max(map(len, columns.values())), dtype=pl.String)
    return [columns.get(at, blank) for at in range(width)]


def read_parquet(source: InputFile) -> RawTable:
    """Open a Parquet file."""

    @contextlib.contextmanager
    def scanning() -> Iterator[RawTable]:
        with source.open() as file:
            data = io.BytesIO(file.read())
        try:
            yield read_frame(pl.scan_parquet(data), str(source))
        except (*_POLARS_ERRORS, OSError) as error:
            is_new = "not supported" in str(error)
            cause = "needs a newer Polars" if is_new else "is damaged or cut short"
            raise ValueError(f"{source} {cause}: {error}") from None

    def load(positions: Sequence[int], required: Collection[int]) -> LoadedColumns:
        with scanning() as table:
            return table.load(positions, required)

    with scanning() as table:
        return table._replace(load=load)


def _from_pandas(column: Any) -> pl.Series:
    """Convert a column without PyArrow, which Polars would otherwise ask for."""
    if hasattr(column.array, "to_timestamp"):
        column = column.dt.to_timestamp()
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    values = column.to_numpy()
    if values.dtype.kind in "Mm":
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    # Nullable integers with a gap come as floats, which lose the digits of long ids.
    widened = values.dtype.kind == "f" and column.dtype.kind != "f"
    if values.dtype.kind in "biuf" and not widened:
        return pl.Series(values.astype(np.float32) if values.dtype == np.float16 else values)
    if set(map(type, cells := values.tolist())) == {str}:
        with contextlib.suppress(UnicodeError):
            return pl.Series(cells, dtype=pl.String)
    if (objects := as_objects(cells)) is not None:
        return objects
    pairs = zip(column.astype(object), column.isna(), strict=True)
    texts = [None if missing else spell(value) for value, missing in pairs]
    return pl.Series(texts, dtype=pl.String)
