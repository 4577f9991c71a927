"""A connection to PostgreSQL, in which each tracker has a schema of its own.

Nothing outlives a transaction: no prepared statement, setting or lock. So a pool may give each
transaction another server connection.
"""

import contextlib
import functools
import hashlib
import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from psijax._host.addresses import without_password
from psijax._host.errors import StorageError
from psijax._tables import listed
from psijax.agent.tracking.stores import connection
from psijax.agent.tracking.stores.connection import Connection, Routine, Values

try:
    import psycopg
except ImportError as error:
    raise ImportError(
        f'a PostgreSQL address needs psycopg 3: pip install "psijax[postgres]" ({error})'
    ) from None

DEFAULT_NAME = "default"
# Without these, a call to a machine that has vanished would wait for a quarter of an hour or more.
_TIMEOUTS = {"connect_timeout": 10, "keepalives_idle": 15, "tcp_user_timeout": 30_000}
_MOST_BYTES = 10**9  # the server drops a connection that sends a gibibyte at once
_MOST_ROWS = 1000  # of one statement, which takes at most 65,535 values
_TYPES = {"INTEGER": "bigint", "REAL": "float8", "BLOB": "bytea", "TEXT": "text"}
_SECONDS = "CAST(extract(epoch FROM {}()) AS float8)"
_UNDONE = "PX001"  # our own SQLSTATE
# For each lock, which of a tracker's two advisory locks it is, and the function that takes it.
_LOCKS = {
    "numbering": (0, "pg_advisory_xact_lock"),
    "finishing": (1, "pg_advisory_xact_lock"),
    "rewarding": (1, "pg_advisory_xact_lock_shared"),
}
_TRACKERS = """
SELECT nspname FROM pg_namespace JOIN pg_class ON relnamespace = pg_namespace.oid
WHERE relname = 'version' AND nspname ~ '^psijax_[0-9a-f]{16}$'
"""


class PostgresConnection(Connection):
    """It connects again at the call after one that has lost the server.

    The schema is named by a hash of the tracker's name, so no text of a user's becomes SQL.
    """

    has_clock = holds_many = True

    def __init__(self, address: str, name: str | None) -> None:
        self._name = name = name or DEFAULT_NAME
        super().__init__(f"the tracker {name!r:.60} in {without_password(address)}")
        self._parameters: dict[str, Any] = {
            **_TIMEOUTS,
            **_parsed(address),
            "client_encoding": "utf8",
        }
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:16]
        self._schema, self._key = f"psijax_{digest}", int(digest[:15], 16) * 2
        self._cursor: psycopg.Cursor[Any] | None = None
        self._in_transaction = self._has_routines = self._reads_committed = False

    def close(self) -> None:
        """Close it, unless it belongs to the process that this one was forked from."""
        cursor, self._cursor = self._cursor, None
        if cursor is not None and os.getpid() == self._process:
            cursor.connection.close()

    def _connected(self) -> "psycopg.Cursor[Any]":
        self._refuse_fork()
        if self._cursor is None:
            if self._in_transaction:
                raise StorageError(f"the connection to {self.label} was lost")
            self._cursor = psycopg.connect(
                autocommit=True, prepare_threshold=None, **self._parameters
            ).cursor()
            self._reads_committed = False
            level = self._cursor.execute("SHOW default_transaction_isolation").fetchone()
            self._reads_committed = level == ("read committed",)
        return self._cursor

    def _run(self, sql: str, values: Any = None) -> "psycopg.Cursor[Any]":
        """Results are binary, since a server can be set to round the text of a float."""
        try:
            return self._connected().execute(sql, values, binary=values is not None)
        except BaseException as error:
            raise self._explained(error) from None

    def _explained(self, error: BaseException) -> BaseException:
        """Closing the connection undoes its transaction, and the next may find a new server."""
        if isinstance(error, psycopg.Error) and error.sqlstate == _UNDONE:
            return _UndoneError()
        own = self._cursor.connection if self._cursor else None
        is_lost = own is not None and own.broken
        self.close()
        if not isinstance(error, psycopg.Error):
            return error
        if isinstance(error, psycopg.errors.LockNotAvailable):
            return self._locked()
        cause = " ".join((error.diag.message_primary or str(error)).split())
        if is_lost:
            return StorageError(
                f"the connection to {self.label} was lost: {cause}. The call may or may not have "
                "been stored, and the next one connects again"
            )
        return StorageError(f"cannot {'use' if own else 'reach'} {self.label}: {cause}")

    def rows(self, sql: str, **values: object) -> list[Any]:
        """Return the rows of a query."""
        return self._run(_with_marks(sql, self._schema), values).fetchall()

    def write(self, sql: str, **values: object) -> int:
        """Run a statement, and return the number of rows that it changed."""
        self._refuse_large([values])
        if self._in_transaction or self._reads_committed:
            return self._run(_with_marks(sql, self._schema), values).rowcount
        with self.transaction():
            return self.write(sql, **values)

    def write_many(self, sql: str, rows: Iterable[Values]) -> None:
        """Run a statement for each row, without waiting for the one before."""
        try:
            self._connected().executemany(_with_marks(sql, self._schema), rows)  # type: ignore[arg-type]
        except BaseException as error:
            raise self._explained(error) from None

    def _refuse_large(self, rows: Iterable[Values]) -> None:
        texts = (each for row in rows for each in row.values() if isinstance(each, str | bytes))
        if sum(map(len, texts)) > _MOST_BYTES:
            raise ValueError(f"{self.label} cannot take so much at once: give it in parts")

    def _locking(self, lock: str) -> str:
        which, function = _LOCKS[lock]
        return f"{function}({self._key + which})"

    @contextlib.contextmanager
    def transaction(self, writes: bool = True) -> Iterator[None]:
        """A writer reads what was committed while it waited, which no stricter level would.

        If it then stalls, the server ends its session, so that the others get the locks.
        """
        begin, limit = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", _milliseconds()
        if writes:
            begin = f"""BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = {limit};
                SET LOCAL idle_in_transaction_session_timeout = {limit * 4 // 5};
                SELECT {self._locking("numbering")}; SELECT {self._locking("finishing")}"""
        try:
            self._run(begin)
            self._in_transaction = True
            yield
            self._run("COMMIT")
        except BaseException:
            if self._cursor is not None and os.getpid() == self._process:
                with contextlib.suppress(StorageError):
                    self._run("ROLLBACK")
            raise
        finally:
            self._in_transaction = False

    def version(self) -> int | None:
        """Return that of the tracker's format, or None if there is no tracker of this name."""
        if not self.one(f"{_TRACKERS} AND nspname = :own", own=self._schema):
            return None
        return (self.one("SELECT number FROM @version") or [0])[0]

    def missing(self) -> StorageError:
        """Return the error for a tracker that does not exist, with the names of those that do."""
        names = []
        for (own,) in self.rows(f"{_TRACKERS} AND has_schema_privilege(nspname, 'USAGE')"):
            (about,) = self.one(f"SELECT description FROM {own}.about")
            names.append(json.loads(about).get("given_name") or DEFAULT_NAME)
        others = f"has {listed(sorted(names))}" if names else "has no tracker"
        return StorageError(f"{self.label} does not exist. That database {others}")

    def create(self, tables: Sequence[str], version: int) -> None:
        """Make a tracker's tables. An administrator may have made its schema."""
        if not self.one("SELECT 1 FROM pg_namespace WHERE nspname = :own", own=self._schema):
            self._run(f"CREATE SCHEMA {self._schema}")
        for table in (*tables, "CREATE TABLE @version (number INTEGER NOT NULL)"):
            # A B-tree refuses a text of over 2,700 bytes.
            table = table.replace("UNIQUE (id)", "EXCLUDE USING hash (id WITH =)")
            self.write(re.sub("|".join(_TYPES), lambda found: _TYPES[found[0]], table))
        self.write("INSERT INTO @version VALUES (:version)", version=version)

    def prepare_to_write(self, routines: Sequence[Routine]) -> None:
        """Store each routine as a function, unless it is there."""

        def lacking() -> list[Routine]:
            sql = "SELECT proname FROM pg_proc JOIN pg_namespace ON pronamespace = pg_namespace.oid"
            names = self.rows(f"{sql} WHERE nspname = :own", own=self._schema)
            return [each for each in routines if (_function(each.name, each.sql),) not in names]

        if lacking():
            with self.transaction():
                for routine in lacking():
                    self._run(self._definition(routine))
        self._has_routines = True

    def _definition(self, routine: Routine) -> str:
        """A function takes the lock, writes and commits without waiting for the client.

        Each of its statements sees what was committed before that statement began, and its plan is
        kept.
        """
        marks = {name: f"${at}" for at, name in enumerate(routine.types, 1)}
        sql = re.sub(
            r":(\w+)", lambda found: marks[found[1]], _translated(routine.sql, self._schema)
        )
        types = ", ".join(_TYPES[each] for each in routine.types.values())
        head = f"CREATE FUNCTION {self._schema}.{_function(routine.name, routine.sql)}"
        if routine.lock is None:
            body = f"DECLARE result record; BEGIN {sql} INTO result; RETURN result; END"
            return f"{head}({types}) RETURNS record LANGUAGE plpgsql AS $${body}$$"
        return f"""{head}({types}, is_needed boolean) RETURNS boolean LANGUAGE plpgsql
            SET lock_timeout = {_milliseconds()} AS $$BEGIN
                PERFORM {self._locking(routine.lock)};
                {sql};
                IF is_needed AND NOT FOUND THEN RAISE SQLSTATE '{_UNDONE}'; END IF;
                RETURN FOUND;
            END$$"""

    def _call_once(self, routine: Routine, rows: Sequence[Values]) -> Any:
        function, types = _function(routine.name, routine.sql), tuple(routine.types.values())
        sql = _calling(f"{self._schema}.{function}", types, len(rows), routine.lock is not None)
        values = [row[name] for row in rows for name in routine.types]
        return self._run(sql, values).fetchall()[0][0]

    def ask(self, routine: Routine, **values: object) -> Any:
        """Return the row of a routine that is a query."""
        if not self._has_routines:
            return super().ask(routine, **values)
        return self._call_once(routine, [values])

    def call(self, routine: Routine, rows: Sequence[Values]) -> bool:
        """Run a routine for each row. If any run changes nothing, undo all, and return false."""
        self._refuse_large(rows)
        try:
            if len(rows) <= _MOST_ROWS and (self._in_transaction or self._reads_committed):
                return self._call_once(routine, rows)
            with self.transaction():
                if not all(self._call_once(routine, [row]) for row in rows):
                    raise _UndoneError
        except _UndoneError:
            return False
        return True

    def escaped(self, id: str) -> str:
        """Return an id in ASCII, since text cannot hold NUL, nor all letters in all encodings."""
        return id.encode("unicode_escape").decode()

    def unescaped(self, stored: str) -> str:
        """Undo `escaped`."""
        return stored.encode().decode("unicode_escape")


class _UndoneError(Exception):
    pass


def _milliseconds() -> int:
    return round(1000 * connection.LOCK_SECONDS)


def _parsed(address: str) -> dict[str, Any]:
    """The messages of libpq would quote a part of a password that breaks the address."""
    rest, found = re.sub(r"^.*?:/*(?<=//)", "", address.strip(), count=1), None
    if not re.search(r"@[^/]*@|/.*@", re.split(r"/[^/?@]*\?\w+=", rest)[0]):
        with contextlib.suppress(psycopg.Error, UnicodeError):
            found = psycopg.conninfo.conninfo_to_dict(f"postgresql://{rest}")
    if found is None or "\0" in address or re.search(r"[^\d,]", str(found.get("port", ""))):
        raise ValueError(
            f"{without_password(address)} is not a valid address. The form is postgresql://user:"
            "password@host:port/database, and in a password @, / and % are %40, %2F and %25"
        )
    return found


def _translated(sql: str, schema: str) -> str:
    now = f"coalesce(CAST(:now AS float8), {_SECONDS.format('statement_timestamp')})"
    sql = sql.replace("server_start()", _SECONDS.format("pg_postmaster_start_time"))
    return sql.replace(":now", now).replace("@", f"{schema}.")


@functools.lru_cache(maxsize=1024)
def _with_marks(sql: str, schema: str) -> str:
    return re.sub(r":(\w+)", r"%(\1)s", _translated(sql, schema))


@functools.cache
def _function(name: str, sql: str) -> str:
    """Return its name. Another release may have another statement, and so gets its own."""
    return f"{name}_{zlib.crc32(sql.encode()):08x}"


@functools.lru_cache(maxsize=256)
def _calling(function: str, types: tuple[str, ...], rows: int, writes: bool) -> str:
    marks = ", ".join(f"CAST(%s AS {_TYPES[each]})" for each in types)
    if rows == 1:
        return f"SELECT {function}({marks}{', false' * writes})"
    # A function that writes is called after the rows are sorted.
    names = ", ".join(f"column{at + 2}" for at in range(len(types)))
    table = ", ".join(f"({at}, {marks})" for at in range(rows))
    return f"SELECT {function}({names}, true) FROM (VALUES {table}) AS given ORDER BY column1"
