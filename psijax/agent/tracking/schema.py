"""The tables of a tracker's file, and the check of its version. docs/file-format.md has more."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from psijax._host.errors import StorageError
from psijax._host.model_file import INVALID_DESCRIPTION
from psijax.agent.tracking.database import Database

VERSION = 2
_APPLICATION_ID = int.from_bytes(b"psjx")
# What using a damaged value can raise.
INVALID = *INVALID_DESCRIPTION, IndexError

_TABLES = """
CREATE TABLE about (description TEXT NOT NULL);
CREATE TABLE progress (
    wait REAL NOT NULL,
    default_reward REAL NOT NULL,
    finished INTEGER NOT NULL DEFAULT 0,
    changes INTEGER NOT NULL DEFAULT 0,
    workers INTEGER NOT NULL DEFAULT 0,
    unknown_rewards INTEGER NOT NULL DEFAULT 0,
    claims INTEGER NOT NULL DEFAULT 0,
    claimed_work INTEGER NOT NULL DEFAULT 0,
    snapshot INTEGER NOT NULL DEFAULT -1,
    snapshot_decisions INTEGER NOT NULL DEFAULT 0,
    snapshot_changes INTEGER NOT NULL DEFAULT 0,
    snapshot_bytes INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE decisions (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    time REAL NOT NULL,
    due REAL NOT NULL,
    changes INTEGER NOT NULL,
    place INTEGER NOT NULL,
    arm TEXT NOT NULL,
    probability REAL NOT NULL,
    reward REAL NOT NULL,
    rewards INTEGER NOT NULL DEFAULT 0,
    late_rewards INTEGER NOT NULL DEFAULT 0,
    candidate TEXT,
    context TEXT,
    allowed TEXT
);
CREATE TABLE changes (
    number INTEGER PRIMARY KEY,
    after_decision INTEGER NOT NULL,
    kind TEXT NOT NULL,
    value TEXT NOT NULL,
    arms TEXT,
    features BLOB
);
CREATE TABLE pieces (
    snapshot INTEGER NOT NULL,
    start INTEGER NOT NULL,
    bytes BLOB NOT NULL,
    PRIMARY KEY (snapshot, start)
)
"""

# Only the first place of a slate has the context, and what was allowed.
WITH_REQUESTS = """
decisions AS own JOIN decisions AS request ON request.number = own.number - own.place + 1
"""


class About(NamedTuple):
    """What never changes."""

    name: str  # random, so that a model can tell which file it has learnt from
    kinds: dict[str, str]  # of the context's columns
    first_agent: dict[str, Any]  # enough to tell if a file is opened with another


def is_blank(database: Database) -> bool:
    """Whether nothing has been written yet, or all of it was rolled back."""
    return database.one("PRAGMA page_count") == (0,)


def create(database: Database, about: About, wait: float, default: float) -> None:
    """Make the tables, in a transaction that is open."""
    for statement in _TABLES.split(";"):
        database.write(statement)
    database.write(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.write(f"PRAGMA user_version = {VERSION}")
    database.write("INSERT INTO about VALUES (?)", [json.dumps(about._asdict())])
    database.write("INSERT INTO progress (wait, default_reward) VALUES (?, ?)", [wait, default])


def check(database: Database) -> About:
    """Refuse a file that is foreign or newer. It is left as it is."""
    if database.one("PRAGMA application_id") != (_APPLICATION_ID,):
        found = "empty" if is_blank(database) else "another program's SQLite database"
        raise StorageError(f"{database.path} is not a tracker's file: it is {found}")
    if (version := database.one("PRAGMA user_version")[0]) > VERSION:
        raise StorageError(
            f"{database.path} has tracker version {version}, which is newer than this psijax reads "
            f"({VERSION}): upgrade psijax"
        )
    row = database.one("SELECT description FROM about")
    with decoding(database, "its description"):
        name, kinds, first_agent = About(**json.loads(row[0]))
        return About(str(name), dict(kinds), dict(first_agent))


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[tuple[Database, About]]:
    """Open a file, and read one state of it while others go on writing."""
    with contextlib.closing(Database(path)) as database, database.transaction(writes=False):
        yield database, check(database)


@contextlib.contextmanager
def decoding(database: Database, what: str) -> Iterator[None]:
    """All was checked before it was written. So what is not valid now has been damaged."""
    try:
        yield
    except INVALID as error:
        if str(error).startswith(str(database.path)):
            raise
        raise database.damaged(f"{what} is not valid: {error}") from None
