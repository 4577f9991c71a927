"""A connection to an SQLite file in WAL mode: its locks, its checkpoints and its errors."""

import contextlib
import errno
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from psijax._host import atomic_write
from psijax._host.errors import StorageError
from psijax._host.sqlite_files import error_code

Values = Sequence[Any] | Mapping[str, Any]

LOCK_SECONDS = 10.0
_WAL_BYTES = 2**23
_INSPECTION_SECONDS = 0.02  # between two looks at the files
_BUSY = sqlite3.SQLITE_BUSY, sqlite3.SQLITE_PROTOCOL


class Database:
    """One thread may use it at a time. A statement outside a transaction is one by itself."""

    def __init__(self, path: str | os.PathLike[str], create: bool = False) -> None:
        # `Path.expanduser` would raise for a name such as ~old.db.
        path = atomic_write.local(os.path.expanduser(path))  # noqa: PTH111
        self.path, self._wal, self._next_inspection = path, Path(f"{path}-wal"), 0.0
        if path.exists() and not path.is_file():
            raise StorageError(f"{path} is not a tracker's file: it is not a regular file")
        if not (needed := path.parent if create else path).exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(needed))
        if path.exists() and path.stat().st_size == 1:  # which SQLite would take for empty
            raise StorageError(f"{path} is not a tracker's file: it is not an SQLite database")
        address = f"{path.as_uri()}?mode={'rwc' if create else 'rw'}"
        with self._explaining():
            self._connection = sqlite3.connect(
                address, timeout=0, isolation_level=None, check_same_thread=False, uri=True
            )
        self._process, self._identity = os.getpid(), path.stat()
        # On macOS a plain sync stops at the disk's cache. Any connection may be the one that
        # checkpoints, even a reader as it closes.
        self._run("PRAGMA checkpoint_fullfsync = ON")

    def close(self) -> None:
        """Close it, unless it belongs to the process that this one was forked from."""
        if os.getpid() == self._process:
            self._connection.close()

    def use_wal(self) -> None:
        """Prepare for writing. A commit then outlives its process, but not always the machine."""
        if self.one("PRAGMA journal_mode = WAL") != ("wal",):
            raise OSError(f"{self.path} cannot use SQLite's WAL mode: put it on a local disk")
        self._run("PRAGMA synchronous = NORMAL")
        self._run("PRAGMA wal_autocheckpoint = 0")
        self._run(f"PRAGMA journal_size_limit = {_WAL_BYTES}")

    def _run(self, sql: str, values: Values = ()) -> sqlite3.Cursor:
        """SQLite's own pauses for a lock grow to 100 ms, while a write holds it for 0.05 ms."""
        if os.getpid() != self._process:
            raise ValueError(f"{self.path} was opened before a fork: open it in each worker")
        began = time.monotonic()
        while True:
            try:
                return self._connection.execute(sql, values)
            except sqlite3.Error as error:
                waited = time.monotonic() - began
                if error_code(error) not in _BUSY or waited > LOCK_SECONDS:
                    raise self._explained(error) from None
            time.sleep(min(5e-5 + waited / 8, 5e-3))

    def stream(self, sql: str, values: Values = ()) -> Iterator[Any]:
        """Yield the rows of a long query."""
        with self._explaining():
            yield from self._run(sql, values)

    def rows(self, sql: str, values: Values = ()) -> list[Any]:
        """Return the rows of a query."""
        try:
            return self._run(sql, values).fetchall()
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def one(self, sql: str, values: Values = ()) -> Any:
        """Return the only row of a query, or None."""
        return found[0] if (found := self.rows(sql, values)) else None

    def write(self, sql: str, values: Values = ()) -> int:
        """Run a statement, and return the number of rows that it changed."""
        if not self._connection.in_transaction:
            self._before_writing()
        return self._run(sql, values).rowcount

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
            self._run("COMMIT")
        finally:
            # After some errors SQLite has rolled back already, and after others it has not.
            if self._connection.in_transaction:
                self._run("ROLLBACK")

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
        with self._transaction("BEGIN IMMEDIATE"), contextlib.closing(Database(self.path)) as other:
            other.one("PRAGMA wal_checkpoint(PASSIVE)")

    def damaged(self, cause: object) -> ValueError:
        """Return the error for a file that contradicts itself."""
        return StorageError(f"{self.path} is damaged: {cause}")

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def _explained(self, error: sqlite3.Error) -> Exception:
        path = str(self.path)
        match error_code(error):
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_PROTOCOL:
                return TimeoutError(
                    f"{path} is locked: another program has held it for {LOCK_SECONDS:g} seconds"
                )
            case sqlite3.SQLITE_FULL:
                return OSError(errno.ENOSPC, "The disk is full", path)
            case sqlite3.SQLITE_IOERR:
                return OSError(
                    errno.EIO, "The disk failed, or is full, or a quota is reached", path
                )
            case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_PERM:
                problem = "SQLite must be able to write to the file and to its folder"
                return PermissionError(errno.EACCES, problem, path)
            case sqlite3.SQLITE_NOTADB:
                return StorageError(f"{path} is not a tracker's file: it is not an SQLite database")
            case sqlite3.SQLITE_TOOBIG:
                return ValueError(f"{path} cannot take so much at once: give it in parts")
        return self.damaged(error)
