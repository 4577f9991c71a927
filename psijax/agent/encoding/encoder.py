"""Laying out the columns in a context, and encoding one row or many."""

import copy
import dataclasses
import itertools
import operator
import warnings
from array import array
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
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
from psijax._tables.named_columns import PandasLike, TableLike
from psijax.agent.encoding.column_kinds import Boolean, Category, Column, Number, Text, Time
from psijax.agent.encoding.list_kinds import Tags, Tokens, Vector
from psijax.agent.encoding.sample_misfit import MisfitWatch

_CLASSES = Number, Category, Boolean, Text, Tags, Vector, Time
KINDS: dict[str, type[Column]] = {each.kind: each for each in _CLASSES}
IGNORE = "ignore"
RARE = "(rare values)"  # the name of a pool that no text has a share in

# No model reads the first coordinate. But the hashes of the rows that were learnt include it.
INTERCEPT = 8.0

Context = Mapping[str, object] | pl.DataFrame | PandasLike | tuple[object, ...]

_LISTS = list, np.ndarray
_CHUNK_FLOATS = 2**20
_COMPARABLE = ids.SCALARS.union(_LISTS)
_MOST_COORDINATES = 2**24  # an index must be exact in float32


class Encoder:
    """A context is the intercept and then *blocks*, one for each time that columns were added.

    A block has each of its columns' own coordinates, and then a pool for hashed values. `earlier`
    has the number of columns and the size of the pool of each block but the last.
    """

    # For messages.
    noun, owner = "the context", "The agent's"
    advice = 'To leave it out, set unknown="ignore". To learn from it, call add_columns'
    table_advice = (
        "To leave a column out, name it in --ignore (`ignore=` in Python), or set --unknown ignore"
    )
    _ignores_unknown = False

    def __init__(
        self,
        columns: Sequence[Column],
        ignored: Sequence[str],
        pool: int,
        earlier: Sequence[tuple[int, int]] = (),
    ) -> None:
        self.columns, self.ignored, self.pool = list(columns), list(ignored), pool
        self._blocks = [*earlier, (len(columns) - sum(count for count, _ in earlier), pool)]
        self.features = [each for each in columns if not isinstance(each, Tokens)]
        self.used = [each.name for each in self.features]
        self.kinds = {each.name: each.kind for each in self.features}
        self.kinds |= dict.fromkeys(ignored, IGNORE)
        self.dim = 1 + sum(each.size for each in columns) + sum(own for _, own in self._blocks)
        if self.dim > _MOST_COORDINATES:
            raise ValueError(f"the columns make {self.dim:,} coordinates, which is too many")
        first = self.columns[: self._blocks[0][0]]
        self.first_features = [each for each in first if not isinstance(each, Tokens)]
        self.first_dim = 1 + sum(each.size for each in first) + self._blocks[0][1]
        self.nnz = 1 + sum(each.nnz for each in first)
        self._lay_out()
        self._watch = MisfitWatch()
        self._has_lists = any(isinstance(each, Tags | Vector) for each in columns)
        self._blank = array("f", [INTERCEPT]) + array("f", bytes(4 * (self.dim - 1)))
        self._latest: tuple[tuple[object, ...], list[object], np.ndarray] = (), [], self.flat({})

    def _lay_out(self) -> None:
        """Place the columns, and give each of them and each pool a group for the policy."""
        start, rest, runs = 1, self.columns, list[tuple[str, int, bool]]()
        for count, pool in self._blocks:
            own, rest = rest[:count], rest[count:]
            end = start + sum(each.size for each in own) + pool
            for each in own:
                each.set_position(start, end, max(pool, 1))
                start += each.size
            texts = ", ".join(each.name for each in own if isinstance(each, Text))
            runs += [(each.name, each.size, not isinstance(each, Tokens)) for each in own]
            start, runs = end, [*runs, (texts or RARE, pool, True)]
        self._runs = [(name, size) for name, size, _ in runs]
        grouped = [(name, size) for name, size, is_feature in runs if size and is_feature]
        self.group_names = [name for name, _ in grouped]
        self.groups = np.repeat(np.arange(len(grouped), dtype="i4"), [size for _, size in grouped])

    @property
    def sizes(self) -> tuple[int, int]:
        """The coordinates and the groups that a policy gets, which leaves out the intercept."""
        return self.dim - 1, len(self.group_names)

    def followed_by(self, more: "Encoder") -> "Encoder":
        """Return one with another block. These columns keep their coordinates."""
        columns = [*self.columns, *map(dataclasses.replace, more.columns)]
        ignored = [name for name in self.ignored if name not in more.kinds] + more.ignored
        return Encoder(columns, ignored, more.pool, self._blocks)

    def ignoring_unknown(self, ignores: bool) -> Self:
        """Return one that leaves out columns that it does not know, or one that refuses them."""
        if ignores == self._ignores_unknown:
            return self
        twin = copy.copy(self)
        twin._ignores_unknown, twin._latest = ignores, ((), [], self.flat({}))
        return twin

    def describe(self) -> dict[str, Any]:
        """Return what `from_description` needs, as JSON."""
        columns = [{"kind": each.kind} | dataclasses.asdict(each) for each in self.columns]
        sizes = {"pool": self.pool, "earlier": self._blocks[:-1]}
        return {"columns": columns, "ignored": self.ignored, **sizes}

    @classmethod
    def from_description(
        cls,
        columns: list[dict[str, Any]],
        ignored: list[str],
        pool: int,
        earlier: Sequence[Sequence[int]] = (),
    ) -> Self:
        """Undo `describe`."""
        classes, size = KINDS | {Tokens.kind: Tokens}, partial(checks.integer, "pool", minimum=0)
        built = [classes[each.pop("kind")](**each) for each in map(dict, columns)]
        blocks = [(size(count), size(own)) for count, own in earlier]
        return cls(built, [str(name) for name in ignored], size(pool), blocks)

    def owners(self, context: object) -> list[str]:
        """Name the column that each coordinate after the intercept has for this context."""
        names, get = (
            [name for name, size in self._runs for _ in range(size)],
            self.by_name(context).get,
        )
        for column in (each for each in self.features if isinstance(each, Category | Text)):
            column.encode(x := self._blank[:], get(column.name))
            for at in np.flatnonzero(x[1:]).tolist():
                names[at] = column.name
        return names

    def one(self, context: object) -> np.ndarray:
        """Encode a context, in which an absent column is a gap. The result must not be changed."""
        if type(context) is not dict:
            return self.flat(self.by_name(context))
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
        x = self.flat(context if context.keys() <= self.kinds.keys() else self.by_name(context))
        known = _COMPARABLE if self._has_lists else ids.SCALARS
        if known.issuperset(map(type, given)) and None not in contents:
            self._latest = given, contents, x
        return x

    def flat(self, context: dict[str, object]) -> np.ndarray:
        """Do `one` for a dict that is not nested. Columns that it does not know are left out."""
        x, get = self._blank[:], context.get
        self._watch.rows += 1
        try:
            for column in self.columns:
                if column.encode(x, get(column.name)):
                    self._watch.add(column, 1)
        except ValueError as error:
            raise ValueError(f"column {column.name!r}: {error}") from None
        return np.frombuffer(x, np.float32)

    def blanks(self, count: int) -> np.ndarray:
        """Return contexts that hold only the intercept, for the columns to fill."""
        xs = np.zeros((count, self.dim), np.float32)
        xs[:, 0] = INTERCEPT
        return xs

    def flat_many(self, contexts: Sequence[dict[str, object]]) -> np.ndarray:
        """Do `flat` for each, a column at a time. An error does not say where it lies."""
        xs, counts = self.blanks(len(contexts)), []
        for column in self.columns:
            given = [*map(dict.get, contexts, itertools.repeat(column.name))]
            if (parsed := column.parse_values(given)) is None:
                rows: list[Any] = [x.data for x in xs]
                counts.append(sum(map(column.encode, rows, given)))
            else:
                column.encode_column(xs, parsed)
                counts.append(column.count_unusual(parsed))
        self._watch.rows += len(xs)
        for column, count in zip(self.columns, counts, strict=True):
            self._watch.add(column, count)
        return xs

    def by_name(self, context: object) -> dict[str, object]:
        """Return any form of a context as a flat dict, refusing a column that is unknown."""
        named = dict(nesting.flat_items(_as_mapping(context), self.ignored))
        if unknown := [name for name in named if name not in self.kinds]:
            outer = nesting.outer_names(self.kinds)
            unknown = [
                name for name in unknown if not (name in outer and ids.is_missing(named[name]))
            ]
        if unknown and not self._ignores_unknown:
            raise ValueError(f"{self.noun} has {self._unknown(unknown)}. {self.advice}")
        return named

    def is_one_context(self, source: Mapping[str, Any]) -> bool:
        """Tell a context from a table. In {"tags": ["a", "b"]}, the list is one cell."""
        if not is_columns(source):
            return True
        kinds = {name: self.kinds.get(name, IGNORE) for name in source}
        used = [name for name, kind in kinds.items() if kind != IGNORE]
        return bool(used) and all(_is_one_cell(kinds[name], source[name]) for name in used)

    def _unknown(self, names: Sequence[str]) -> str:
        noun = "column" if len(names) == 1 else "columns"
        return f"the unknown {noun} {listed(names)}. {self.owner} columns are {listed(self.kinds)}"

    def read(
        self,
        source: TableLike,
        ignore: Sequence[str],
        roles: Sequence[object] = (),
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
        self, source: TableLike, ignore: Sequence[str], extra: Sequence[str | None]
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
        names = {
            own: name for name, own in owners.items() if own and (own == name or own not in owners)
        }
        absent = [name for name in self.used if name not in names]
        return names, [name for name in absent if nesting.outer_names([name]).isdisjoint(owners)]

    def unknown_in(self, table: Table) -> list[str]:
        """Return a table's columns that are not its own."""
        taken, outer = set(self.names_in(table)[0].values()), nesting.outer_names(self.kinds)
        unknown = (name for name in table.cells if name not in taken)
        return [n for n in unknown if n not in outer or table.cells[n].null_count() < table.rows]

    def many(self, table: Table) -> "EncodedRows":
        """Check every cell of a table."""
        if not self._ignores_unknown and (unknown := self.unknown_in(table)):
            raise ValueError(f"{table.source} has {self._unknown(unknown)}. {self.table_advice}")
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

    def each(self) -> Iterator[np.ndarray]:
        """Yield each context."""
        return (x for _, xs in self.chunks(_CHUNK_FLOATS // self.encoder.dim + 1) for x in xs)

    def dense(self) -> np.ndarray:
        """Return the contexts."""
        xs = self.encoder.blanks(len(self))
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
