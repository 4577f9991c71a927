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
from psijax._tables import (
    NoRowsError,
    Table,
    find,
    ids,
    is_columns,
    listed,
    lists,
    nesting,
    read_table,
    shown,
)
from psijax.agent.encoding.column_kinds import Boolean, Category, Column, Number, Text, Time
from psijax.agent.encoding.list_kinds import Tags, Tokens, Vector
from psijax.agent.encoding.sample_misfit import MisfitWatch

_CLASSES = Number, Category, Boolean, Text, Tags, Vector, Time
KINDS: dict[str, type[Column]] = {each.kind: each for each in _CLASSES}
IGNORE = "ignore"

# So large that the ridge hardly holds an arm's mean back. The level of the rewards is then of no
# account.
INTERCEPT = 8.0

_LISTS = list, np.ndarray
_COMPARABLE = ids.SCALARS.union(_LISTS)
_MOST_COORDINATES = 2**24  # an index must be exact in float32


class Encoder:
    """A context is the intercept, each column's own coordinates, and the pool."""

    # For messages.
    noun, owner = "the context", "The agent's"
    advice = "To leave a column out, name it in --ignore (`ignore=` in Python)"

    def __init__(self, columns: Sequence[Column], ignored: Sequence[str], pool: int) -> None:
        self.columns, self.ignored, self.pool = list(columns), list(ignored), pool
        self.features = [each for each in columns if not isinstance(each, Tokens)]
        self.used = [each.name for each in self.features]
        self.kinds = {each.name: each.kind for each in self.features}
        self.kinds |= dict.fromkeys(ignored, IGNORE)
        self.dim = 1 + sum(each.size for each in columns) + pool
        self.nnz = 1 + sum(each.nnz for each in columns)
        if self.dim > _MOST_COORDINATES:
            raise ValueError(f"the columns make {self.dim:,} coordinates, which is too many")
        start = 1
        for each in columns:
            each.set_position(start, self.dim, max(pool, 1))
            start += each.size
        self._watch = MisfitWatch()
        self._has_lists = any(isinstance(each, Tags | Vector) for each in columns)
        self._blank = array("f", [INTERCEPT]) + array("f", bytes(4 * (self.dim - 1)))
        self._latest: tuple[tuple[Any, ...], list[Any], array] = (), [], self._one({})

    def describe(self) -> dict[str, Any]:
        """Return what `from_description` needs, as JSON."""
        columns = [{"kind": each.kind} | dataclasses.asdict(each) for each in self.columns]
        return {"columns": columns, "ignored": self.ignored, "pool": self.pool}

    @classmethod
    def from_description(cls, columns: list[dict[str, Any]], ignored: list[str], pool: int) -> Self:
        """Undo `describe`."""
        classes = KINDS | {Tokens.kind: Tokens}
        built = [classes[each.pop("kind")](**each) for each in map(dict, columns)]
        return cls(built, [str(name) for name in ignored], checks.integer("pool", pool, minimum=0))

    def one(self, context: Any) -> array:
        """Encode a context, in which an absent column is a gap. The result must not be changed."""
        if type(context) is not dict:
            return self._one(self.by_name(context))
        # A reward often follows its choice at once, with the very same objects in its context.
        given, (latest, before, x) = (*context, *context.values()), self._latest
        contents = (
            [_contents(each) for each in given if type(each) in _LISTS] if self._has_lists else []
        )
        if (
            len(given) == len(latest)
            and all(map(operator.is_, given, latest))
            and contents == before
        ):
            return x
        x = self._one(context if context.keys() <= self.kinds.keys() else self.by_name(context))
        known = _COMPARABLE if self._has_lists else ids.SCALARS
        if known.issuperset(map(type, given)) and None not in contents:
            self._latest = given, contents, x
        return x

    def _one(self, context: dict[str, Any]) -> array:
        x, get = self._blank[:], context.get
        self._watch.rows += 1
        try:
            for column in self.columns:
                if column.encode(x, get(column.name)):
                    self._watch.add(column, 1)
        except ValueError as error:
            raise ValueError(f"column {column.name!r}: {error}") from None
        return x

    def by_name(self, context: Any) -> dict[str, Any]:
        """Return any form of a context as a flat dict, refusing a column that is unknown."""
        named = dict(nesting.flat_items(_as_mapping(context), self.ignored))
        if unknown := [name for name in named if name not in self.kinds]:
            outer = nesting.outer_names(self.kinds)
            unknown = [
                name for name in unknown if not (name in outer and ids.is_missing(named[name]))
            ]
        if unknown:
            raise ValueError(f"{self.noun} has {self._unknown(unknown)}")
        return named

    def is_one_context(self, source: Any) -> bool:
        """Tell a context from a table. In {"tags": ["a", "b"]}, the list is one cell."""
        if not is_columns(source):
            return isinstance(source, Mapping)
        kinds = {name: self.kinds.get(name, IGNORE) for name in source}
        used = [name for name, kind in kinds.items() if kind != IGNORE]
        return bool(used) and all(_is_one_cell(kinds[name], source[name]) for name in used)

    def _unknown(self, names: Sequence[str]) -> str:
        noun = "column" if len(names) == 1 else "columns"
        return f"the unknown {noun} {listed(names)}. {self.owner} columns are {listed(self.kinds)}"

    def read(
        self,
        source: Any,
        ignore: Sequence[str],
        roles: Sequence[Any] = (),
        encoding: str | None = None,
        is_log: bool = True,
    ) -> Table:
        """Open a table without the columns that are ignored. `roles` are further columns."""
        names = list(map(str, roles))
        ignored = [name for name in (*self.ignored, *ignore) if find(name, names) is None]
        is_log = is_log and bool(roles)
        argument, expected = "the log" if is_log else "the table", [*names, *self.kinds]
        return read_table(
            source, argument, expected, ignore=ignored, encoding=encoding, keeps_gaps=not is_log
        )

    def requests(
        self, source: Any, ignore: Sequence[str], extra: Sequence[str | None]
    ) -> tuple[Table, "EncodedRows"]:
        """Read and check a table of contexts, which may have no rows, and some `extra` columns."""
        names = [name for name in extra if name is not None]
        try:
            table = self.read(source, ignore, names, is_log=False)
        except NoRowsError:
            return Table("", {}, {}, lambda *_: ""), EncodedRows(self, [], np.arange(0))
        found = (find(name, list(table.cells)) for name in names)
        return table, self.many(table.without([n for n in found if n and n not in self.used]))

    def names_in(self, table: Table) -> tuple[dict[str, str], list[str]]:
        """Return what a table calls each column, which may differ in case, and those it lacks."""
        known = list(self.kinds)
        owners = {name: name if name in self.kinds else find(name, known) for name in table.cells}
        names: dict[Any, str] = {
            own: name for name, own in owners.items() if own == name or own not in owners
        }
        unknown = [name for name, own in owners.items() if own is None or names.get(own) != name]
        outer = nesting.outer_names(known)
        unknown = [n for n in unknown if n not in outer or table.cells[n].null_count() < table.rows]
        if unknown:
            raise ValueError(f"{table.source} has {self._unknown(unknown)}. {self.advice}")
        absent = [name for name in self.used if name not in names]
        return names, [name for name in absent if nesting.outer_names([name]).isdisjoint(owners)]

    def many(self, table: Table) -> "EncodedRows":
        """Check every cell of a table."""
        names, absent = self.names_in(table)
        if absent:
            message = f"{table.source} lacks {listed(absent)}, which will count as missing values"
            warnings.warn(message, stacklevel=2)
        gaps = table._replace(cells={"": pl.repeat("", table.rows, eager=True)})
        parsed = [
            each.parse(table, names[each.name]) if each.name in names else each.parse(gaps, "")
            for each in self.columns
        ]
        self._watch.rows += table.rows
        for column, own in zip(self.columns, parsed, strict=True):
            self._watch.add(column, column.count_unusual(own))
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


def _contents(cell: Any) -> Any:
    """Return what tells if a list or an array has changed since, or None if nothing quick does."""
    if type(cell) is list:
        return (cell[:], [*map(type, cell)]) if ids.SCALARS.issuperset(map(type, cell)) else None
    return (cell.dtype, cell.shape, cell.tobytes()) if cell.dtype.kind in "fiu" else None


def _is_one_cell(kind: str, given: Any) -> bool:
    """Whether a list is one cell of this kind, and not a column of such cells."""
    if kind not in (Tags.kind, Vector.kind) or any(map(lists.is_list, given)):
        return False
    texts = [each for each in given if isinstance(each, str)]
    return not any("|" in text or kind == Vector.kind for text in texts)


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
    raise ValueError(f"a context must be a dict or one row of a frame, got {shown(context)}")
