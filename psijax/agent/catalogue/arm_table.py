"""Reading arms with their features: a table of them, a request's candidates, or one."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psijax._inputs.host_arrays import is_pandas_frame
from psijax._tables import (
    NoRowsError,
    Table,
    TableLike,
    cells,
    find,
    ids,
    is_columns,
    listed,
    read_table,
    shown,
)
from psijax._tables.formats.frames import is_frame
from psijax.agent.arm_ids import ArmIds
from psijax.agent.catalogue.arm_columns import ArmColumns, with_tokens
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.encoder import IGNORE, Encoder


class Described(NamedTuple):
    """Arms and their encoded features."""

    ids: ArmIds
    features: np.ndarray
    is_bare: np.ndarray  # whether it came with nothing but its id


def read(source: Any, arm_id: str, ignore: Sequence[str]) -> tuple[ArmIds, Table, str]:
    """Return the ids, of the types that they came in, the other columns, and the ids' column."""
    if isinstance(source, Iterator):
        source = list(source)
    source = _with_index(source, arm_id)
    ignore = [name for name in ignore if find(name, [arm_id]) is None]
    table = read_table(source, "the table of arms", [arm_id], ignore=ignore)
    name = table.column(arm_id)
    column = table.cells[name]
    table.refuse(name, cells.texts(table, name) == "", "the id is missing")
    given = column.to_list()
    if isinstance(source, Table | str | os.PathLike):
        with contextlib.suppress(pl.exceptions.PolarsError):
            texts = column.str.strip_chars().str.replace(ids.WHOLE_FLOAT.pattern, "${1}")
            whole = texts.cast(pl.Int64)
            given = whole.to_list() if (whole.cast(pl.String) == texts).all() else given
    elif is_pandas_frame(source) or is_columns(source):
        given = list(source.get(name, given))
    elif not is_frame(source):
        rows = [source] if isinstance(source, Mapping) else source
        given = [row.get(name, text) for row, text in zip(rows, given, strict=True)]
    try:
        return ArmIds(given), table.without([name]), name
    except ValueError as error:
        raise ValueError(f"{table.source}, column {table.labels[name]}: {error}") from None


def _with_index(source: Any, arm_id: str) -> Any:
    """The ids may be the index of a pandas frame."""
    is_index = is_pandas_frame(source) and find(arm_id, [str(source.index.name)])
    return source.reset_index() if is_index and source.index.name not in source else source


def read_more(source: object, columns: ArmColumns, revived: Sequence[str]) -> tuple[ArmIds, Table]:
    """Read further arms, which must have all the columns that the first ones had.

    Columns that were ignored stay so, unless they are `revived`.
    """
    try:
        ignored = [name for name in columns.encoder.ignored if name not in revived]
        arm_ids, table, _ = read(source, columns.arm_id, ignored)
    except NoRowsError:
        return ArmIds(), Table("", {}, {}, lambda *_: "")
    first = {each.name for each in columns.encoder.first_features}
    if absent := [name for name in columns.encoder.names_in(table)[1] if name in first]:
        raise ValueError(f"{table.source} has no column {listed(absent)}, which the arms have")
    return arm_ids, table


def candidate_dicts(given: Any, columns: ArmColumns | None) -> list[dict[Any, Any]]:
    """Return the arms of one request as new dicts, each of which has an id."""
    if columns is None:
        raise ValueError("arms with features need an agent that was made with arm_id")
    if is_pandas_frame(given):
        given = _with_index(given, columns.arm_id).to_dict("records")
    elif is_frame(given):
        given = given.lazy().collect().to_dicts()
    elif is_columns(given):
        given = [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise ValueError(f"candidates must be dicts or a frame, got {shown(given)}")
    rows = list(given)
    for row in rows:
        if not isinstance(row, Mapping) or ids.is_missing(row.get(columns.arm_id)):
            raise ValueError(f"an arm must be a dict that has {columns.arm_id!r}, got {shown(row)}")
    if not rows:
        raise ValueError("there are no candidates")
    return [*map(dict, rows)]


def candidates(given: object, columns: ArmColumns | None) -> Described:
    """Read the arms of one request. As in a context, an absent column is a missing value."""
    own, encoded, bare = [], [], []
    for row in candidate_dicts(given, columns):
        assert columns
        own.append(row.pop(columns.arm_id))
        try:
            encoded.append(columns.encoder.one(row))
        except ValueError as error:
            raise ValueError(f"the arm {shown(own[-1])}: {error}") from None
        bare.append(not row)
    return Described(ArmIds(own), np.array(encoded), np.array(bare))


def is_row(arm: object) -> bool:
    """Whether one arm is given with its features: as a dict, or one row of a frame."""
    return isinstance(arm, Mapping) or is_frame(arm) or hasattr(arm, "iloc")


def one(arm: object, columns: ArmColumns | None) -> Described:
    """Read such an arm."""
    found = candidates(arm if is_frame(arm) else [dict(arm)], columns)  # type: ignore[call-overload]
    if len(found.ids) != 1:
        raise ValueError(f"an arm is one row, got {len(found.ids):,}")
    return found


def candidates_in(cell: Any) -> Any:
    """Return the dicts in a cell of a table, which may be JSON, or None if it has none."""
    if isinstance(cell, str) and cell.lstrip().startswith("["):
        with contextlib.suppress(ValueError, RecursionError):
            cell = json.loads(cell)
    is_list = isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) == 1
    return cell if is_list and len(cell) and isinstance(next(iter(cell)), Mapping) else None


def read_first(
    source: object, arm_id: str, contexts: TableLike | None, kinds: Mapping[str, str]
) -> tuple[ArmIds, Table, ArmColumns, Encoder, Table]:
    """Read the arms and the sample of a new agent. A kind is for each side that has its column."""
    ignored = [name for name, kind in kinds.items() if kind == IGNORE]
    arm_ids, table, name = read(source, str(arm_id), ignored)
    of_arms = {name: kind for name, kind in kinds.items() if find(name, list(table.labels))}
    sample = read_table({} if contexts is None else contexts, "the sample", ignore=ignored)
    others = {
        name: kind
        for name, kind in kinds.items()
        if name not in of_arms or find(name, list(sample.labels))
    }
    encoder = kind_inference.infer(sample, others, has_rows=contexts is not None)
    arms = kind_inference.infer(table, of_arms, has_rows=True)
    sample = sample._replace(rows=0) if contexts is None else sample
    encoder, arms = with_tokens(encoder, sample, arms, table)
    return arm_ids, table, ArmColumns.of(encoder, arms, name), encoder, sample
