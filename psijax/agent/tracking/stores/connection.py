"""What a store needs of a database.

Statements are written once for all databases. `:name` is a value, `@name` is one of the tracker's
tables, and `server_start()` is a number that changes when a server restarts. `:now` is the time. If
it is given as None, a database that `has_clock` puts in its own.
"""

import abc
import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from psijax._host.errors import StorageError

LOCK_SECONDS = 10.0
PAUSE_SECONDS = 1e-3  # in long work, so that other writers get their turn

Values = Mapping[str, object]
Access = Literal["read", "write", "create"]
# New decisions take turns, so that they commit in the order of their numbers. Rewards go side by
# side, but never beside the finishing of decisions.
Lock = Literal["numbering", "rewarding", "finishing"]


class Routine(NamedTuple):
    """A statement that requests wait for. It is a transaction by itself, and one round trip."""

    name: str
    sql: str
    types: Mapping[str, str]  # of its values, as the schema spells them
    lock: Lock | None = None  # one that has none is a query of one row


class Connection(abc.ABC):
    """One thread may use it at a time. A statement outside a transaction is one by itself."""

    has_clock = False
    holds_many = False  # trackers, each by its name

    def __init__(self, label: str) -> None:
        self.label, self._process = label, os.getpid()  # the label is for messages

    def _refuse_fork(self) -> None:
        if os.getpid() != self._process:
            raise ValueError(f"{self.label} was opened before a fork: open it in each worker")

    def _locked(self) -> TimeoutError:
        return TimeoutError(
            f"{self.label} is locked: another program has held it for {LOCK_SECONDS:g} seconds"
        )

    def damaged(self, cause: object) -> StorageError:
        """Return the error for a tracker that contradicts itself."""
        return StorageError(f"{self.label} is damaged: {cause}")

    @abc.abstractmethod
    def close(self) -> None:
        """Close it, unless it belongs to the process that this one was forked from."""

    @abc.abstractmethod
    def version(self) -> int | None:
        """Return that of the tracker's format, or None if there is room for a new tracker."""

    @abc.abstractmethod
    def missing(self) -> StorageError:
        """Return the error for a tracker that does not exist."""

    @abc.abstractmethod
    def create(self, tables: Sequence[str], version: int) -> None:
        """Make a tracker's tables, in a transaction that is open."""

    @abc.abstractmethod
    def prepare_to_write(self, routines: Sequence[Routine]) -> None:
        """Do what writing to a tracker that exists needs."""

    @abc.abstractmethod
    def rows(self, sql: str, **values: object) -> list[Any]:
        """Return the rows of a query."""

    def one(self, sql: str, **values: object) -> Any:
        """Return the first row of a query, or None."""
        return found[0] if (found := self.rows(sql, **values)) else None

    @abc.abstractmethod
    def write(self, sql: str, **values: object) -> int:
        """Run a statement, and return the number of rows that it changed."""

    def write_many(self, sql: str, rows: Iterable[Values]) -> None:
        """Run a statement for each row, in a transaction that is open."""
        for row in rows:
            self.write(sql, **row)

    @abc.abstractmethod
    def transaction(self, writes: bool = True) -> contextlib.AbstractContextManager[None]:
        """Do all of a block or none of it. If it writes it has every lock, or else one state."""

    def ask(self, routine: Routine, **values: object) -> Any:
        """Return the row of a routine that is a query, or None."""
        return self.one(routine.sql, **values)

    @abc.abstractmethod
    def call(self, routine: Routine, rows: Sequence[Values]) -> bool:
        """Run a routine for each row. If any run changes nothing, undo all, and return false."""

    def escaped(self, id: str) -> str:
        """Return an id as it is stored. All other text is JSON, in ASCII."""
        return id

    def unescaped(self, stored: str) -> str:
        """Undo `escaped`."""
        return stored
