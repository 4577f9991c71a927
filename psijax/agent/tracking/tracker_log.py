"""A tracker's finished decisions as a table."""

import contextlib
import json
import os
import warnings
from typing import Any

import numpy as np
import polars as pl

from psijax._host.addresses import is_postgres
from psijax._host.fingerprints import Fingerprints
from psijax._host.sqlite_files import is_database
from psijax._tables import NoRowsError, Table, TableLike, find, ids, lists, read_table
from psijax.agent import log_reading
from psijax.agent.arm_ids import as_column, portable
from psijax.agent.decision_log import OCCASIONAL, TRACKED, TRACKED_PREFIX
from psijax.agent.encoding import values
from psijax.agent.encoding.column_kinds import Number
from psijax.agent.encoding.encoder import IGNORE
from psijax.agent.encoding.list_kinds import Tags, Vector
from psijax.agent.tracking import records
from psijax.agent.tracking.feature_history import FeatureHistory
from psijax.agent.tracking.stores.store import Store

_TIME = pl.Datetime("us", "UTC")
_SAME_TIME = 1.0  # seconds, since a file may have rounded it


class _WithLists(pl.DataFrame):
    """Polars refuses to write lists as CSV."""

    def write_csv(self, *args: Any, **named: Any) -> Any:
        """Write tags and vectors as JSON, which the agent reads back."""
        nested = [cells for cells in self if cells.dtype.is_nested()]
        flat = self.with_columns(_as_text(cells.to_list()).alias(cells.name) for cells in nested)
        return pl.DataFrame.write_csv(flat, *args, **named)


def is_tracker(source: object) -> bool:
    """Whether this is the address or the path of a database."""
    return is_postgres(source) or is_database(source)


def last_seen(store: Store, learnt: Fingerprints) -> int:
    """Return the number of the last of a tracker's decisions that an agent has learnt, or 0."""
    numbers = [learnt.trackers.get(store.about().name, 0)]
    for id, time in learnt.last_rows:
        if (found := store.decisions.find(id)) and abs(found[1] - time) <= _SAME_TIME:
            numbers.append(found[0])
    return max(numbers)


def warn_of_pruned(store: Store, seen: int, pruned: int) -> None:
    """Warn if an agent that has learnt from a tracker before cannot go on where it stopped."""
    if 0 < seen < pruned:
        warnings.warn(
            f"{pruned - seen:,} decisions were pruned from {store.label} before this agent had "
            "learnt them, and are left out",
            stacklevel=2,
        )


def as_table(store: Store, learnt: Fingerprints | None) -> tuple[Table, dict[str, int]]:
    """Return the log of a store that is being read, without what an agent has `learnt` of it.

    Also return what its `trackers` should note once it has learnt the rest.
    """
    seen, (pruned, last) = last_seen(store, learnt) if learnt else 0, store.log.span()
    warn_of_pruned(store, seen, pruned)
    if (frame := as_frame(store, max(seen, pruned), last)).is_empty():
        raise NoRowsError(f"{store.label} has no {'new ' * (seen > 0)}finished decisions")
    return read_table(frame, store.label), {store.about().name: last}


def _opened(source: TableLike, learnt: Fingerprints | None) -> tuple[Table, dict[str, int]] | None:
    if not (isinstance(source, str | os.PathLike) and is_tracker(source)):
        return None
    with Store(source).reading() as store:
        return as_table(store, learnt)


log_reading.READERS.append(_opened)


def as_frame(store: Store, after: int, last: int) -> pl.DataFrame:
    """Return the decisions with these numbers that count, within `Store.one_state`."""
    kinds, arms_then, history = (
        store.about().kinds,
        store.log.arms_after_changes(),
        FeatureHistory(store),
    )
    have_changed, latest = len(set(arms_then.values())) > 1, max(arms_then, default=0)
    contexts: dict[str, list[Any]] = {name: [] for name in kinds}
    rows, offers, slate = list[tuple[Any, ...]](), dict[str | None, int](), list[Any]()
    texts = dict[str, str]()  # so that memory holds each once
    with store.decoding("a decision"):
        for row, (id, time, probability, cost, allowed, excluded) in store.log.rows(after, last):
            above = slate[: row.place - 1]
            slate = [*above, records.load_arm(row.arm)]
            if not row.counts:
                continue
            arm, candidate = records.shown_arm(row)
            if row.served:  # which was drawn from nothing
                allowed = records.dumps([candidate]) if candidate else None
                above, probability, cost, excluded = [], None, None, None
            elif have_changed:
                allowed = allowed or arms_then.get(row.changes)
            earlier = [] if len(candidate or ()) > 1 else history.of(arm, row.changes, latest)
            features = _spelt(earlier[-1]) if earlier else None
            offer = offers.setdefault(allowed, len(offers))
            own = arm, row.place, probability, row.reward, time, id, excluded, cost, features
            rows.append((offer, _listing(above) if above else None, *own))
            get = records.load_row(row.context).get
            for name, cells in contexts.items():
                value = get(name)
                cells.append(texts.setdefault(value, value) if type(value) is str else value)
        named = {name: _column(kinds[name], contexts.pop(name)) for name in kinds}
        columns = _own_columns(rows, [*map(_readable, offers)])
    for name, column in columns.items():
        if name in TRACKED or column.null_count() < len(column):
            name = TRACKED_PREFIX * (name in OCCASIONAL) + name
            while find(name, [*kinds]):
                name = TRACKED_PREFIX + name
            named[name] = column
    has_lists = any(cells.dtype.is_nested() for cells in named.values())
    return (_WithLists if has_lists else pl.DataFrame)(named)


def _own_columns(rows: list[tuple[Any, ...]], offers: list[str | None]) -> dict[str, pl.Series]:
    own = {name: [row[at] for row in rows] for at, name in enumerate((*TRACKED, *OCCASIONAL))}
    arms, micros = as_column(own["arm"]), np.rint(1e6 * np.array(own["time"], float))
    special = {
        "allowed": pl.Series(offers, dtype=pl.String).gather(own["allowed"]),
        "arm": _as_text(own["arm"]) if arms.dtype == pl.Object else arms,
        "time": pl.Series(micros).cast(pl.Int64).cast(_TIME),
        "excluded": pl.Series([*map(_readable, own["excluded"])], dtype=pl.String),
    }
    types = {"place": pl.Int64} | dict.fromkeys(("probability", "reward", "cost"), pl.Float64)
    return {
        name: special[name]
        if name in special
        else pl.Series(cells, dtype=types.get(name, pl.String))
        for name, cells in own.items()
    }


def _spelt(value: object) -> str:
    """Write out vectors, and letters beyond ASCII."""
    if isinstance(value, str):
        return value
    return ids.spell(json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist))


def _listing(arms: list[Any]) -> str:
    return json.dumps(portable(arms), ensure_ascii=False)


def _readable(listing: str | None) -> str | None:
    if listing is None:
        return None
    return _spelt(
        [records.unpacked(arm) if type(arm) is dict else arm for arm in json.loads(listing)]
    )


def _column(kind: str, cells: list[Any]) -> pl.Series:
    """A column has one type. Requests may have had several, and replacements other kinds."""
    types = set(map(type, cells)) - {type(None)}
    with contextlib.suppress(ValueError):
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
    spelt = (_spelt(cell) if type(cell) in (list, np.ndarray) else cell for cell in cells)
    texts = [None if ids.is_missing(cell) else ids.spell(cell) for cell in spelt]
    return pl.Series(texts, dtype=pl.String)
