"""All that a tracker asks of its database. It knows nothing of the model.

Decisions are numbered in the order in which they were made. Those up to `finished` take no more
rewards, and are the truth that every process learns, in that order. A change of the arms or of a
setting has its own place in the order: after the decisions that were finished when it was made.
"""

import contextlib
import json
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

from psijax._host import addresses
from psijax._host.errors import StorageError
from psijax._host.model_file import INVALID_DESCRIPTION
from psijax.agent.tracking.stores import schema, statements
from psijax.agent.tracking.stores.connection import PAUSE_SECONDS, Access, Connection
from psijax.agent.tracking.stores.decisions import Decisions
from psijax.agent.tracking.stores.log import StoredLog
from psijax.agent.tracking.stores.schema import (
    About,
    Position,
    Progress,
    Rules,
    StoredChange,
)
from psijax.agent.tracking.stores.sqlite import SqliteConnection

Address = str | os.PathLike[str]
INVALID = *INVALID_DESCRIPTION, IndexError  # what using a damaged value can raise

_NUMBERS = frozenset([int, float])


class Store:
    """Other processes can write between any two calls. Without a clock it takes the database's."""

    def __init__(
        self,
        address: Address,
        name: str | None = None,
        access: Access = "read",
        clock: Callable[[], float] | None = None,
    ) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"name must be text that is not empty, got {name!r:.60}")
        self._db: Connection
        if isinstance(address, str) and addresses.is_postgres(address):
            from psijax.agent.tracking.stores.postgres import PostgresConnection

            self._db = PostgresConnection(address, name)
        else:
            self._db = SqliteConnection(address, access)
            address = self._db.path
        self._opened, self._clock = (address, name, clock), clock
        self.label, self.damaged, self.close = self._db.label, self._db.damaged, self._db.close
        self.decisions = Decisions(self._db, self._now)
        self.log = StoredLog(self._db, self.progress)

    def _now(self) -> float | None:
        return self._clock() if self._clock else None if self._db.has_clock else time.time()

    @contextlib.contextmanager
    def decoding(self, what: str) -> Iterator[None]:
        """All was checked before it was written. So what is not valid now has been damaged."""
        try:
            yield
        except StorageError:
            raise
        except INVALID as error:
            raise self.damaged(f"{what} is not valid: {error}") from None

    # Opening.

    def is_blank(self) -> bool:
        """Whether there is no tracker yet."""
        return self._db.version() is None

    def create(self, about: About, rules: Rules, arms: str | None, model: memoryview) -> None:
        """Make the tracker in one transaction, unless another worker was quicker."""
        with self._db.transaction():
            if self.is_blank():
                self._db.create(schema.TABLES, schema.VERSION)
                self._insert("about", [{"description": json.dumps(about._asdict())}])
                self._insert("progress", [rules._asdict()])
                list(self.write_pieces(0, model))
                self._install(0, len(model), Position(0, 0))
                self._insert_change(0, StoredChange("create", "null"), arms)

    def _insert(self, table: str, rows: Sequence[dict[str, Any]]) -> None:
        names, marks = ", ".join(rows[0]), ", :".join(rows[0])
        self._db.write_many(f"INSERT INTO @{table} ({names}) VALUES (:{marks})", rows)

    def _checked_version(self) -> int:
        if (version := self._db.version()) is None:
            raise self._db.missing()
        if version > schema.VERSION:
            raise StorageError(
                f"{self.label} has tracker version {version}, which is newer than this psijax "
                f"reads ({schema.VERSION}): upgrade psijax"
            )
        if self._opened[1] not in (None, (own := self.about().given_name)) and (
            not self._db.holds_many
        ):
            found = "without a name" if own is None else f"named {own!r:.60}"
            raise StorageError(f"{self.label} has a tracker {found}, and a file holds only one")
        return version

    def prepare_to_write(self) -> None:
        """Refuse a tracker that is foreign or newer, which is left as it is. Upgrade an old one."""
        version = self._checked_version()
        self._db.prepare_to_write(statements.ROUTINES)
        if version < schema.VERSION:
            with self._db.transaction():
                if self._db.version() == version:
                    for statement in schema.UPGRADING:
                        self._db.write(statement)
                    self._note_upgrade()

    def _note_upgrade(self) -> None:
        number, arms = self._db.one(
            "SELECT number, arms FROM @changes ORDER BY number DESC LIMIT 1"
        )
        self._insert_change(number + 1, StoredChange(schema.UPGRADE, "null"), arms)

    @contextlib.contextmanager
    def reading(self) -> Iterator[Self]:
        """Read one state of a tracker while others go on writing, and then close the store."""
        with contextlib.closing(self), self.one_state():
            if self._checked_version() < schema.VERSION:
                for statement in schema.AS_IF_UPGRADED:
                    self._db.write(statement)
            yield self

    @contextlib.contextmanager
    def writing(self) -> Iterator[Self]:
        """Write to a tracker that exists, and then close the store."""
        with contextlib.closing(self):
            self.prepare_to_write()
            yield self

    def one_state(self) -> contextlib.AbstractContextManager[None]:
        """See nothing that is written during a block."""
        return self._db.transaction(writes=False)

    def another(self) -> "Store":
        """Open it again. Long work has its own connection, so that requests go on."""
        address, name, clock = self._opened
        return Store(address, name, "write", clock)

    def about(self) -> About:
        """Read it."""
        row = self._db.one("SELECT description FROM @about")
        with self.decoding("its description"):
            name, kinds, first, latest, given_name = About(**json.loads(row[0]))
            return About(str(name), dict(kinds), dict(first), latest, given_name)

    def configure(self, rules: Rules) -> None:
        """Change those that are given and differ, for the decisions from now on."""
        own = Rules(*self._db.one(f"SELECT {', '.join(Rules._fields)} FROM @progress"))
        given = zip(Rules._fields, rules, own, strict=True)
        if new := {name: value for name, value, old in given if value not in (None, old)}:
            changes = ", ".join(f"{name} = :{name}" for name in new)
            self._db.write(f"UPDATE @progress SET {changes}", **new)

    def new_worker(self) -> int:
        """Return a number that no one else has had."""
        with self._db.transaction():
            self._db.write("UPDATE @progress SET workers = workers + 1")
            return self._db.one("SELECT workers FROM @progress")[0]

    def progress(self) -> Progress:
        """Read it."""
        row = self._db.ask(statements.PROGRESS, now=self._now()) or [None]
        row = [math.inf if each is None and 6 <= at <= 8 else each for at, each in enumerate(row)]
        if not _NUMBERS.issuperset(map(type, row)):
            raise self.damaged("its progress is not valid")
        progress = Progress._make(row)
        if progress.next_due == math.inf and progress.last > progress.finished:
            raise self.damaged(f"decision {progress.finished + 1} is missing")
        return progress

    # Changes.

    def add_change(self, number: int, change: StoredChange, arms: str | None) -> bool:
        """Store a change, and the arms after it. Return false if another has taken its number."""
        with self._db.transaction():
            if is_next := self._is_next(number):
                self._insert_change(number, change, arms)
        return is_next

    def replace(
        self, snapshot: tuple[int, int, Position], value: str, arms: str | None, about: About
    ) -> bool:
        """Do `add_change` and `install` at once, for a snapshot that no changes would lead to."""
        number = snapshot[2].changes
        with self._db.transaction():
            if is_done := self._is_next(number) and self._install(*snapshot):
                self._insert_change(number, StoredChange(schema.REPLACE, value), arms)
                self._db.write("UPDATE @progress SET replaced = changes")
                text = json.dumps(about._asdict())
                self._db.write("UPDATE @about SET description = :text", text=text)
        return is_done

    def _is_next(self, number: int) -> bool:
        return self._db.one("SELECT changes + 1 FROM @progress") == (number,)

    def _insert_change(self, number: int, change: StoredChange, arms: str | None) -> None:
        self._db.write("UPDATE @progress SET changes = :number", number=number)
        self._db.write(
            "INSERT INTO @changes (number, after_decision, time, arms, kind, value, features, "
            "history) VALUES (:number, (SELECT finished FROM @progress), :now, :arms, :kind, "
            ":value, :features, :history)",
            **{"number": number, "now": self._now(), "arms": arms} | change._asdict(),
        )

    def change(self, number: int) -> tuple[int, StoredChange] | None:
        """Return the decision that a change comes after, and the change, unless it was pruned."""
        sql = "SELECT after_decision, kind, value, features FROM @changes WHERE number = :number"
        row = self._db.one(sql, number=number)
        return None if row is None else (row[0], StoredChange(*row[1:]))

    def histories(self, after: int, last: int) -> list[tuple[int, str]]:
        """Return the number and the history of those of these changes that have one."""
        sql = "SELECT number, history FROM @changes WHERE number > :after AND number <= :last"
        return self._db.rows(f"{sql} AND history IS NOT NULL ORDER BY 1", after=after, last=last)

    # Snapshots of the model.

    def snapshot(self) -> tuple[Position, Iterator[bytes]]:
        """Return the latest one's position and pieces, within `one_state`."""
        sql = "SELECT snapshot, snapshot_decisions, snapshot_changes FROM @progress"
        number, *position = map(int, self._db.one(sql))
        pieces = self._pages("pieces", ["start", "bytes"], 16, f"snapshot = {number}")
        return Position(*position), (piece for page in pieces for _, piece in page)

    def _pages(
        self, table: str, columns: Iterable[str], size: int, condition: str = "1 = 1"
    ) -> Iterator[list[Any]]:
        """Yield a table's rows in the order of the first column, a few at a time."""
        (key, *_), after = (columns := list(columns)), -1
        sql = f"SELECT {', '.join(columns)} FROM @{table} WHERE {condition} AND {key} > :after"
        while page := self._db.rows(f"{sql} ORDER BY {key} LIMIT {size}", after=after):
            yield page
            after = page[-1][0]

    def claim_snapshot(self, position: Position, least_work: int) -> int | None:
        """Return the number of a new one, unless some process has begun one so little ago."""
        with self._db.transaction():
            is_ours = self._db.write(
                "UPDATE @progress SET claims = claims + 1, claimed_work = "
                "greatest(claimed_work, :work) WHERE :least = 0 OR claimed_work + :least <= :work",
                work=position.work,
                least=least_work,
            )
            return self._db.one("SELECT claims FROM @progress")[0] if is_ours else None

    def write_pieces(self, number: int, data: memoryview, size: int = 2**17) -> Iterator[None]:
        """Write a snapshot that was claimed. Others may write after each piece."""
        for start in range(0, len(data), size):
            sql = "INSERT INTO @pieces VALUES (:number, :start, :piece)"
            self._db.write(sql, number=number, start=start, piece=data[start : start + size])
            yield

    def install(self, number: int, size: int, position: Position) -> None:
        """Make these pieces the snapshot, unless a later one has overtaken them."""
        with self._db.transaction():
            self._install(number, size, position)

    def _install(self, number: int, size: int, position: Position) -> bool:
        given = {"number": number, "size": size, **position._asdict()}
        return bool(self._db.write(statements.INSTALL, **given))

    def remove_unused_pieces(self, own: int) -> None:
        """Remove older snapshots, whole or not, and this one if it has failed."""
        while found := self._db.one(statements.UNUSED_PIECE, own=own):
            sql = "DELETE FROM @pieces WHERE snapshot = :number AND start = :start"
            self._db.write(sql, number=found[0], start=found[1])
            time.sleep(PAUSE_SECONDS)

    # Copying.

    def copy_from(self, source: "Store") -> None:
        """Fill a blank store with a tracker that is being read, in one transaction."""
        ours, theirs = self._db, source._db
        with ours.transaction():
            if not self.is_blank():
                raise ValueError(f"{self.label} exists already. A copy needs a new place")
            ours.create(schema.TABLES, schema.VERSION)
            about = source.about()._replace(given_name=self._opened[1])
            self._insert("about", [{"description": json.dumps(about._asdict())}])
            for table, size, condition in (
                ("progress", 1, "1 = 1"),
                ("decisions", 1000, "1 = 1"),
                ("changes", 1, "1 = 1"),
                ("early", 1000, "1 = 1"),
                ("pieces", 16, "snapshot = (SELECT snapshot FROM @progress)"),
            ):
                names = sorted(schema.COLUMNS[table], key=lambda name: name != "start")
                for page in source._pages(table, names, size, condition):
                    rows = [dict(zip(names, row, strict=True)) for row in page]
                    for row in rows if "id" in names else ():
                        row["id"] = ours.escaped(theirs.unescaped(row["id"]))
                    self._insert(table, rows)
            if theirs.version() != schema.VERSION:
                self._note_upgrade()
