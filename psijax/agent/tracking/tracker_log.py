"""A tracker's finished decisions as a table."""

import contextlib
import json
import os
import time
from typing import Any

import numpy as np
import polars as pl

from psijax._host.sqlite_files import is_database
from psijax._tables import NoRowsError, Table, TableLike, find, ids, lists, read_table
from psijax.agent import log_reading
from psijax.agent.arm_ids import as_column, portable
from psijax.agent.decision_log import TRACKED, TRACKED_PREFIX
from psijax.agent.encoding import values
from psijax.agent.encoding.column_kinds import Number
from psijax.agent.encoding.encoder import IGNORE
from psijax.agent.encoding.list_kinds import Tags, Vector
from psijax.agent.tracking import records, schema
from psijax.agent.tracking.database import Database
from psijax.agent.tracking.ledger import Ledger
from psijax.agent.tracking.schema import About

_TIME = pl.Datetime("us", "UTC")
_DECISIONS = f"""
SELECT own.arm, own.place, own.probability, own.reward, own.time, own.id, own.changes,
    request.allowed, request.context
FROM {schema.WITH_REQUESTS} WHERE own.number > ? AND own.number <= ? ORDER BY own.number
"""


def as_table(source: str | os.PathLike[str], learnt: dict[str, int] | None = None) -> Table:
    """Read a file without changing it.

    Given the last decision that was `learnt` of each file, read only later ones, and note the last.
    """
    learnt = {} if learnt is None else learnt
    with schema.reading(source) as (database, about):
        after, last = learnt.get(about.name, 0), Ledger(database).last_over(time.time())
        frame = as_frame(database, about, after, last)
    if frame.is_empty():
        raise NoRowsError(f"{source} has no {'new ' * (after > 0)}finished decisions")
    learnt[about.name] = last
    return read_table(frame, str(source))


def _opened(source: TableLike) -> TableLike:
    return (
        as_table(source)
        if isinstance(source, str | os.PathLike) and is_database(source)
        else source
    )


log_reading.READERS.append(_opened)


def as_frame(database: Database, about: About, after: int, last: int) -> pl.DataFrame:
    """Return the decisions with these numbers, in a transaction that is open."""
    arms_then = dict(database.rows("SELECT number, arms FROM changes"))
    have_changed = len(set(arms_then.values())) > 1
    contexts: dict[str, list[Any]] = {name: [] for name in about.kinds}
    own: dict[str, list[Any]] = {name: [] for name in TRACKED}
    offers, slate = dict[str | None, int](), list[Any]()
    texts = dict[str, str]()  # so that memory holds each once
    with schema.decoding(database, "a decision"):
        for arm, *numbers, changes, allowed, context in database.stream(_DECISIONS, (after, last)):
            for name, value in zip(TRACKED[3:], numbers, strict=True):
                own[name].append(value)
            allowed = allowed or (arms_then.get(changes) if have_changed else None)
            own["allowed"].append(offers.setdefault(allowed, len(offers)))
            slate = slate[: numbers[0] - 1]
            own["arms_above"].append(_listing(slate) if slate else None)
            slate.append(records.load_arm(arm))
            own["arm"].append(slate[-1])
            get = records.load_row(context).get
            for name, cells in contexts.items():
                value = get(name)
                cells.append(texts.setdefault(value, value) if type(value) is str else value)
        arms = as_column(own["arm"])
        columns = [
            pl.Series([*map(_readable, offers)], dtype=pl.String).gather(own["allowed"]),
            pl.Series(own["arms_above"], dtype=pl.String),
            _as_text(own["arm"]) if arms.dtype == pl.Object else arms,
            pl.Series(own["place"], dtype=pl.Int64),
            pl.Series(own["probability"], dtype=pl.Float64),
            pl.Series(own["reward"], dtype=pl.Float64),
            pl.Series(np.rint(1e6 * np.array(own["time"], float))).cast(pl.Int64).cast(_TIME),
            pl.Series(own["id"], dtype=pl.String),
        ]
        named = {name: _column(about.kinds[name], contexts.pop(name)) for name in about.kinds}
    names = (TRACKED_PREFIX * bool(find(name, [*named])) + name for name in TRACKED)
    return pl.DataFrame(named | dict(zip(names, columns, strict=True)))


def _listing(arms: list[Any]) -> str:
    return json.dumps(portable(arms), ensure_ascii=False)


def _readable(allowed: str | None) -> str | None:
    """Write out the candidates' vectors, and letters beyond ASCII."""
    if allowed is None:
        return None
    arms = [records.unpacked(arm) if type(arm) is dict else arm for arm in json.loads(allowed)]
    return ids.spell(json.dumps(arms, ensure_ascii=False, default=np.ndarray.tolist))


def _column(kind: str, cells: list[Any]) -> pl.Series:
    """A column has one type, and requests may have had several."""
    types = set(map(type, cells)) - {type(None)}
    if kind == Vector.kind:
        vectors = [lists.numbers(cell).tolist() or None for cell in cells]
        return pl.Series(vectors, dtype=pl.List(pl.Float64))
    if kind == Tags.kind and types == {list}:
        return pl.Series(cells, dtype=pl.List(pl.String))
    if types in ({int}, {bool}):
        with contextlib.suppress(OverflowError, TypeError):
            return pl.Series(cells, dtype=pl.Int64 if types == {int} else pl.Boolean)
    if kind == Number.kind or (kind == IGNORE and types == {float}):
        numbers = [cell if type(cell) is float else values.number(cell) for cell in cells]
        return pl.Series(numbers, dtype=pl.Float64).fill_nan(None)
    return _as_text(cells)


def _as_text(cells: list[Any]) -> pl.Series:
    spelt = (json.dumps(cell) if type(cell) is list else cell for cell in cells)
    texts = [None if ids.is_missing(cell) else ids.spell(cell) for cell in spelt]
    return pl.Series(texts, dtype=pl.String)
