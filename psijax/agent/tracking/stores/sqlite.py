"""A connection to an SQLite file in WAL mode: its locks, its checkpoints and its errors."""

import contextlib
import errno
import functools
import os
import re
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

from psijax._host import atomic_write
from psijax._host.errors import StorageError
from psijax._host.sqlite_files import error_code
from psijax.agent.tracking.stores import connection
from psijax.agent.tracking.stores.connection import Access, Connection, Routine, Values

_APPLICATION_ID = int.from_bytes(b"psjx")
_PAGE_BYTES = 1024  # a commit writes whole pages, and a decision is far smaller than the usual 4096
_WAL_BYTES = 2**23
_INSPECTION_SECONDS = 0.02  # between two looks at the files
_BUSY = sqlite3.SQLITE_BUSY, sqlite3.SQLITE_PROTOCOL


class SqliteConnection(Connection):
    """SQLite has one writer at a time, which stands for every lock."""

    def __init__(self, path: str | os.PathLike[str], access: Access) -> None:
        # `Path.expanduser` would raise for a name such as ~old.db.
        path = atomic_write.local(os.path.expanduser(path))  # noqa: PTH111
        super().__init__(str(path))
        self.path, self._wal, self._next_inspection = path, Path(f"{path}-wal"), 0.0
        address = _uri(path)
        if path.exists() and not path.is_file():
            raise StorageError(f"{path} is not a tracker's file: it is not a regular file")
        if not (needed := path.parent if access == "create" else path).exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(needed))
        if path.exists() and path.stat().st_size == 1:  # which SQLite would take for empty
            raise StorageError(f"{path} is not a tracker's file: it is not an SQLite database")
        # SQLite would leave two files of this user's beside it, which lock its owner out.
        if (barred := self._unwritable()) and access != "read":
            raise barred
        self._is_unlocked = barred is not None and not self._wal.exists()
        mode = "mode=ro" if barred else "mode=rwc" if access == "create" else "mode=rw"
        address += "?immutable=1" if self._is_unlocked else f"?{mode}"
        try:
            self._connection = sqlite3.connect(
                address, timeout=0, isolation_level=None, check_same_thread=False, uri=True
            )
        except sqlite3.Error as error:
            raise self._explained(error) from None
        self._identity = path.stat()
        # On macOS a plain sync stops at the disk's cache. Any connection may be the one that
        # checkpoints, even a reader as it closes.
        self._run("PRAGMA checkpoint_fullfsync = ON")
        if access == "create" and not self._identity.st_size:
            self._run(f"PRAGMA page_size = {_PAGE_BYTES}")

    def _unwritable(self) -> PermissionError | None:
        """Name the first of its files, or else its folder, that this user cannot write to."""
        needed = [self.path, self._wal, Path(f"{self.path}-shm")]
        for each in needed if self._wal.exists() else [*needed, self.path.parent]:
            if not os.access(each, os.W_OK) and each.exists():
                problem = "This user cannot write to it, which a tracker needs"
                return PermissionError(errno.EACCES, problem, str(each))
        return None

    def close(self) -> None:
        """Close it, unless it belongs to the process that this one was forked from."""
        if os.getpid() == self._process:
            self._connection.close()

    def version(self) -> int | None:
        """Return that of the format, or None if nothing is written, or all was rolled back."""
        if (mark := self.one("PRAGMA application_id")[0]) == _APPLICATION_ID:
            return self.one("PRAGMA user_version")[0]
        if not mark and self.one("PRAGMA schema_version") == (0,):
            return None
        if self.one("PRAGMA application_id") == (_APPLICATION_ID,):  # a worker has just made it
            return self.version()
        problem = "it is another program's SQLite database"
        raise StorageError(f"{self.path} is not a tracker's file: {problem}")

    def missing(self) -> StorageError:
        """Return the error for a file that holds nothing."""
        return StorageError(f"{self.path} is not a tracker's file: it is empty")

    def create(self, tables: Sequence[str], version: int) -> None:
        """Make a tracker's tables, in a transaction that is open."""
        marks = f"PRAGMA application_id = {_APPLICATION_ID}", f"PRAGMA user_version = {version}"
        for statement in (*tables, *marks):
            self.write(statement)

    def prepare_to_write(self, routines: Sequence[Routine]) -> None:
        """A commit then outlives its process, but not always the machine."""
        if self.one("PRAGMA journal_mode = WAL") != ("wal",):
            raise OSError(f"{self.path} cannot use SQLite's WAL mode: put it on a local disk")
        self._run("PRAGMA synchronous = NORMAL")
        self._run("PRAGMA wal_autocheckpoint = 0")
        self._run(f"PRAGMA journal_size_limit = {_WAL_BYTES}")

    def _run(self, sql: str, values: Values | tuple[()] = ()) -> sqlite3.Cursor:
        """SQLite's own pauses for a lock grow to 100 ms, while a write holds it for 0.05 ms."""
        self._refuse_fork()
        began, sql = time.monotonic(), _translated(sql)
        while True:
            try:
                return self._connection.execute(sql, values)
            except sqlite3.Error as error:
                waited = time.monotonic() - began
                if error_code(error) not in _BUSY or waited > connection.LOCK_SECONDS:
                    raise self._explained(error) from None
            time.sleep(min(5e-5 + waited / 8, 5e-3))

    def rows(self, sql: str, **values: object) -> list[Any]:
        """Return the rows of a query."""
        try:
            return self._run(sql, values).fetchall()
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def write(self, sql: str, **values: object) -> int:
        """Run a statement, and return the number of rows that it changed."""
        if not self._connection.in_transaction:
            self._before_writing()
        return self._run(sql, values).rowcount

    def call(self, routine: Routine, rows: Sequence[Values]) -> bool:
        """Run a routine for each row. If any run changes nothing, undo all, and return false."""
        if len(rows) == 1:
            return bool(self.write(routine.sql, **rows[0]))
        with self.transaction():
            if not (is_done := all(self.write(routine.sql, **row) for row in rows)):
                self._run("ROLLBACK")
        return is_done

    def transaction(self, writes: bool = True) -> contextlib.AbstractContextManager[None]:
        """Do all of a block or none of it, on one state of the file."""
        if writes:
            self._before_writing()
        return self._transaction("BEGIN IMMEDIATE" if writes else "BEGIN")

    @contextlib.contextmanager
    def _transaction(self, begin: str) -> Iterator[None]:
        try:
            self._run(begin)
            yield
            if self._connection.in_transaction:
                self._run("COMMIT")
        finally:
            # After some errors SQLite has rolled back already, and after others it has not.
            if self._connection.in_transaction:
                self._run("ROLLBACK")
            if self._is_unlocked and self.path.stat().st_mtime_ns != self._identity.st_mtime_ns:
                raise StorageError(f"{self.path} was changed while it was read: try again")

    def _before_writing(self) -> None:
        if time.monotonic() < self._next_inspection:
            return
        # SQLite would go on writing, to a file that nobody can open.
        if not (self.path.exists() and os.path.samestat(self.path.stat(), self._identity)):
            raise OSError(f"{self.path} was moved, replaced or deleted while it was open")
        self._next_inspection = time.monotonic() + _INSPECTION_SECONDS
        if self._wal.exists() and self._wal.stat().st_size > _WAL_BYTES:
            self._checkpoint()

    def _checkpoint(self) -> None:
        """Copy the WAL into the file, while no one writes.

        Beside busy writers, SQLite's automatic checkpoint never reaches the end, and the WAL grows.
        And before SQLite 3.51.3, a commit during a checkpoint can, very rarely, corrupt the file.
        """
        with (
            self._transaction("BEGIN IMMEDIATE"),
            contextlib.closing(SqliteConnection(self.path, "write")) as other,
        ):
            other.one("PRAGMA wal_checkpoint(PASSIVE)")

    def _explained(self, error: sqlite3.Error) -> Exception:
        path = str(self.path)
        match error_code(error):
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_PROTOCOL:
                return self._locked()
            case sqlite3.SQLITE_FULL:
                return OSError(errno.ENOSPC, "The disk is full", path)
            case sqlite3.SQLITE_IOERR:
                return OSError(
                    errno.EIO, "The disk failed, or is full, or a quota is reached", path
                )
            case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_PERM:
                problem = "SQLite must be able to read and write the file and those beside it"
                return self._unwritable() or PermissionError(errno.EACCES, problem, path)
            case sqlite3.SQLITE_NOTADB:
                return StorageError(f"{path} is not a tracker's file: it is not an SQLite database")
            case sqlite3.SQLITE_TOOBIG:
                return ValueError(f"{path} cannot take so much at once: give it in parts")
        return self.damaged(error)


def _uri(path: PurePath) -> str:
    if not (address := path.as_uri()).startswith("file:///"):
        raise OSError(
            f"{path} is on a network disk, where SQLite cannot share a file safely. Use a local "
            "disk, or PostgreSQL"
        )
    return address


@functools.lru_cache(maxsize=256)
def _translated(sql: str) -> str:
    for theirs, ours in {
        "@": "",
        "greatest(": "max(",
        "least(": "min(",
        "server_start()": "0",
    }.items():
        sql = sql.replace(theirs, ours)
    return re.sub(r"floor\((.*?)\)", r"CAST(\1 AS INTEGER)", sql)
