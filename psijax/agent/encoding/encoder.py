"""Laying out the columns in a context, and encoding one row or many."""

import dataclasses
import operator
import warnings
from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from psijax._inputs import checks, host_arrays
from psijax._tables import Table, find, listed, read_table
from psijax.agent.encoding.column_kinds import IGNORE, KINDS, Column

# So large that the ridge hardly holds an arm's mean back. The level of the rewards is then of no
# account.
INTERCEPT = 8.0

_IMMUTABLE = frozenset([str, int, float, bool, type(None)])
_MOST_COORDINATES = 2**24  # an index must be exact in float32


class Encoder:
    """A context is the intercept, each column's own coordinates, and the pool."""

    def __init__(self, columns: Sequence[Column], ignored: Sequence[str], pool: int) -> None:
        self.columns, self.ignored, self.pool = list(columns), list(ignored), pool
        self.kinds = {each.name: each.kind for each in columns} | dict.fromkeys(ignored, IGNORE)
        self.used = [each.name for each in columns]
        self.dim = 1 + sum(each.size for each in columns) + pool
        self.nnz = 1 + sum(each.nnz for each in columns)
        if self.dim > _MOST_COORDINATES:
            raise ValueError(f"the columns make {self.dim:,} coordinates, which is too many")
        start = 1
        for each in columns:
            each.set_position(start, self.dim, max(pool, 1))
            start += each.size
        self._blank = array("f", [INTERCEPT]) + array("f", bytes(4 * (self.dim - 1)))
        self._latest: tuple[tuple[Any, ...], array] = (), self._one({})

    def describe(self) -> dict[str, Any]:
        """Return what `from_description` needs, as JSON."""
        columns = [{"kind": each.kind} | dataclasses.asdict(each) for each in self.columns]
        return {"columns": columns, "ignored": self.ignored, "pool": self.pool}

    @classmethod
    def from_description(cls, columns: list[dict[str, Any]], ignored: list[str], pool: int) -> Self:
        """Undo `describe`."""
        built = [KINDS[each.pop("kind")](**each) for each in map(dict, columns)]
        return cls(built, [str(name) for name in ignored], checks.integer("pool", pool, minimum=0))

    def one(self, context: Any) -> array:
        """Encode a context, in which an absent column is a gap. The result must not be changed."""
        if type(context) is not dict:
            return self._one(self._by_name(context))
        # A reward often follows its choice at once, with the very same objects in its context.
        given, (latest, x) = (*context, *context.values()), self._latest
        if len(given) == len(latest) and all(map(operator.is_, given, latest)):
            return x
        x = self._one(context if context.keys() <= self.kinds.keys() else self._by_name(context))
        if _IMMUTABLE.issuperset(map(type, given)):
            self._latest = given, x
        return x

    def _one(self, context: dict[str, Any]) -> array:
        x, get = self._blank[:], context.get
        try:
            for column in self.columns:
                column.encode(x, get(column.name))
        except ValueError as error:
            raise ValueError(f"column {column.name!r}: {error}") from None
        return x

    def _by_name(self, context: Any) -> dict[str, Any]:
        named = {str(name).strip(): value for name, value in _as_mapping(context).items()}
        if unknown := [name for name in named if name not in self.kinds]:
            raise ValueError(f"the context has {self._unknown(unknown)}")
        return named

    def _unknown(self, names: Sequence[str]) -> str:
        noun = "column" if len(names) == 1 else "columns"
        return f"the unknown {noun} {listed(names)}. The agent's columns are {listed(self.kinds)}"

    def read(
        self,
        source: Any,
        ignore: Sequence[str],
        roles: Sequence[str] = (),
        encoding: str | None = None,
    ) -> Table:
        """Open a table without the columns that are ignored. A log also has these `roles`."""
        names = list(map(str, roles))
        ignored = [name for name in (*self.ignored, *ignore) if find(name, names) is None]
        argument, expected = "the log" if roles else "the table", [*roles, *self.kinds]
        return read_table(
            source, argument, expected, ignore=ignored, encoding=encoding, keeps_gaps=not roles
        )

    def many(self, table: Table) -> "EncodedRows":
        """Check every cell of a table, whose names may differ from the agent's in case."""
        known = list(self.kinds)
        owners = {name: name if name in self.kinds else find(name, known) for name in table.cells}
        names = {own: name for name, own in owners.items() if own == name or own not in owners}
        unknown = [name for name, own in owners.items() if own is None or names.get(own) != name]
        if unknown:
            raise ValueError(
                f"{table.source} has {self._unknown(unknown)}. To leave a column out, name it in "
                "--ignore (`ignore=` in Python)"
            )
        if absent := [name for name in self.used if name not in names]:
            message = f"{table.source} lacks {listed(absent)}, which will count as missing values"
            warnings.warn(message, stacklevel=2)
        gaps = table._replace(cells={"": pl.repeat("", table.rows, eager=True)})
        parsed = [
            each.parse(table, names[each.name]) if each.name in names else each.parse(gaps, "")
            for each in self.columns
        ]
        return EncodedRows(self, parsed, np.arange(table.rows))


@dataclasses.dataclass(frozen=True)
class EncodedRows:
    """Rows that are known to be sound. They become contexts a few at a time."""

    encoder: Encoder
    parsed: list[np.ndarray]
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | np.ndarray) -> "EncodedRows":
        return dataclasses.replace(self, rows=self.rows[rows])

    def chunks(self, size: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of rows and their contexts. Being dense, all texts share one shape."""
        for start in range(0, len(self), size):
            yield slice(start, start + size), self[start : start + size].dense()

    def dense(self) -> np.ndarray:
        """Return the contexts."""
        xs = np.zeros((len(self), self.encoder.dim), np.float32)
        xs[:, 0] = INTERCEPT
        for column, parsed in zip(self.encoder.columns, self.parsed, strict=True):
            column.encode_column(xs, parsed[self.rows])
        return xs


def _as_mapping(context: Any) -> Mapping[Any, Any]:
    if isinstance(context, pl.DataFrame) or host_arrays.is_pandas_frame(context):
        if len(context) != 1:
            raise ValueError(
                f"a context is one row, got {len(context):,}: use choose_many or learn_log"
            )
        if isinstance(context, pl.DataFrame):
            return context.row(0, named=True)
        return {name: cells.iloc[0] for name, cells in context.items()}
    if hasattr(context, "_asdict"):
        return context._asdict()
    if isinstance(context, Mapping) or hasattr(context, "iloc"):
        return context
    raise ValueError(f"a context must be a dict or one row of a frame, got {context!r:.60}")
