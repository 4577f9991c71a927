"""The model inside a tracker's file. It is written in pieces, so that no writer waits for long."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from psijax._host.model_file import InMemory
from psijax.agent.core import Core
from psijax.agent.files import storage
from psijax.agent.tracking import schema
from psijax.agent.tracking.database import Database

_PIECE_BYTES = 2**17
_PAUSE_SECONDS = 5e-4  # after each piece, for the writers that wait
# Work is counted in decisions learnt. A larger model is written less often.
_LEAST_INTERVAL, _BYTES_A_DECISION, _WORK_OF_A_CHANGE = 2000, 5000, 250


class Position(NamedTuple):
    """How many decisions a model has learnt, and how many changes it has made."""

    decisions: int
    changes: int

    @property
    def work(self) -> int:
        """About how long it takes to get here."""
        return self.decisions + _WORK_OF_A_CHANGE * self.changes


def interval(size: int) -> int:
    """Return the work between two snapshots of so many bytes."""
    return max(_LEAST_INTERVAL, size // _BYTES_A_DECISION)


def read(database: Database) -> tuple[Core, Position, int]:
    """Return the latest snapshot and its format version, in a transaction that is open."""
    file = InMemory()
    file.name = f"the model in {database.path}"
    with schema.decoding(database, "its model"):
        number, *position = database.one(
            "SELECT snapshot, snapshot_decisions, snapshot_changes FROM progress"
        )
        pieces = "SELECT bytes FROM pieces WHERE snapshot = ? ORDER BY start"
        file.writelines(piece for (piece,) in database.stream(pieces, [number]))
        position = Position(*map(int, position))
    core, version = storage.read(file)
    return core, position, version


def claim(database: Database, position: Position, least_work: int) -> int | None:
    """Return the number of a new snapshot, unless some process has begun one so little ago."""
    with database.transaction():
        is_ours = database.write(
            "UPDATE progress SET claims = claims + 1, claimed_work = max(claimed_work, :work) "
            "WHERE :least = 0 OR claimed_work + :least <= :work",
            {"work": position.work, "least": least_work},
        )
        return database.one("SELECT claims FROM progress")[0] if is_ours else None


def write(database: Database, number: int, core: Core, position: Position) -> None:
    """Write a snapshot that was claimed. The old one stands until this one is whole."""
    try:
        for _ in steps(database, number, serialised(core), position):
            time.sleep(_PAUSE_SECONDS)
    finally:
        with contextlib.suppress(OSError):  # the next snapshot will do it
            _remove_unused(database, number)


def serialised(core: Core) -> memoryview:
    """Return the bytes that `Agent.save` would write."""
    storage.write(file := InMemory(), core)
    return file.getbuffer()


def steps(database: Database, number: int, data: memoryview, position: Position) -> Iterator[None]:
    """Write each piece, and then make this the snapshot unless a later one has overtaken it."""
    for start in range(0, len(data), _PIECE_BYTES):
        piece = data[start : start + _PIECE_BYTES]
        database.write("INSERT INTO pieces VALUES (?, ?, ?)", [number, start, piece])
        yield
    database.write(
        "UPDATE progress SET snapshot = :number, snapshot_decisions = :decisions, "
        "snapshot_changes = :changes, snapshot_bytes = :size WHERE snapshot < :number "
        "AND snapshot_decisions <= :decisions AND snapshot_changes <= :changes",
        {"number": number, "size": len(data), **position._asdict()},
    )


def _remove_unused(database: Database, own: int) -> None:
    """Remove older snapshots, whole or not, and this one if it has failed."""
    while database.write(
        "DELETE FROM pieces WHERE rowid = (SELECT pieces.rowid FROM progress, pieces "
        "WHERE pieces.snapshot < progress.snapshot "
        "OR (pieces.snapshot = ? AND pieces.snapshot > progress.snapshot) LIMIT 1)",
        [own],
    ):
        time.sleep(_PAUSE_SECONDS)
