"""All that a tracker asks of its database. It knows nothing of the model.

Decisions are numbered in the order in which they were made. Those up to `finished` take no more
rewards, and are the truth that every process learns, in that order. A change of the arms or of a
setting has its own place in the order: after the decisions that were finished when it was made.
"""

import contextlib
import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

from psijax._host import addresses
from psijax._host.errors import InputError, StorageError
from psijax._host.model_file import INVALID_DESCRIPTION
from psijax.agent.outcomes import Quantity
from psijax.agent.tracking.stores import schema, statements
from psijax.agent.tracking.stores.connection import Access, Connection
from psijax.agent.tracking.stores.schema import (
    About,
    Finished,
    Logged,
    NewDecision,
    Position,
    Progress,
    Rules,
    StoredChange,
    Tally,
)
from psijax.agent.tracking.stores.sqlite import SqliteConnection

Address = str | os.PathLike[str]
INVALID = *INVALID_DESCRIPTION, IndexError  # what using a damaged value can raise

_READ_AT_ONCE, _DROPPED_AT_ONCE = 5000, 500
PAUSE_SECONDS = 1e-3  # in long work, so that other writers get their turn
_MOST_EARLY, _LONGEST_EARLY_ID = 10_000, 200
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

    # Decisions and their rewards.

    def find(self, id: str) -> tuple[int, float] | None:
        """Return the number and the time of a decision."""
        sql = "SELECT number, time FROM @decisions WHERE id = :id"
        return self._db.one(sql, id=self._db.escaped(id))

    def slate(self, id: str) -> list[NewDecision]:
        """Return each place of a request, if it is there."""
        if not (found := self.find(id)):
            return []
        rows = self._db.rows(statements.SLATE, number=found[0])
        slate = [NewDecision(self._db.unescaped(own), *others) for own, *others in rows]
        if slate and slate[0].place != 1:
            raise ValueError(f"the id {id!r} is that of a later place of another request")
        return slate

    def add(self, changes: int, slate: Sequence[NewDecision], ends: Quantity) -> bool:
        """Store the decisions of one request. Return false if its id is there already."""
        db, same = self._db, {"now": self._now(), "changes": changes}
        rows = [same | each._asdict() | {"id": db.escaped(each.id)} for each in slate]
        if not rows or db.call(statements.ADD, rows):
            return True
        with db.transaction():
            for decision, row in zip(slate, rows, strict=True):
                if self.find(decision.id):
                    if decision.place == 1:
                        return False
                    raise ValueError(f"the id {decision.id!r} is that of another request")
                early = self._take_early(decision.id)
                db.call(statements.ADD, [row])
                for reward, event, served in early:
                    if reward is None:
                        self._cancel(decision.id, served)
                    elif self._count(decision.id, reward, event, ends):
                        db.write("UPDATE @progress SET unknown_rewards = unknown_rewards - 1")
        return True

    def _keep_early(self, id: str, reward: float | None, event: str, served: str | None) -> None:
        """Keep a reward or a cancellation whose decision may be on its way, for one wait."""
        db, now, own = self._db, self._now(), self._db.escaped(id)
        if event and db.one("SELECT 1 FROM @early WHERE id = :id AND event = :e", id=own, e=event):
            return
        if reward is not None:
            db.write("UPDATE @progress SET unknown_rewards = unknown_rewards + 1")
        if len(id) <= _LONGEST_EARLY_ID:
            (number,) = db.one("SELECT coalesce(max(number), 0) + 1 FROM @early")
            given = {"id": own, "now": now, "reward": reward, "event": event, "served": served}
            sql = "INSERT INTO @early VALUES (:number, :id, :now, :reward, :event, :served)"
            db.write(sql, number=number, **given)
            db.write("DELETE FROM @early WHERE number <= :old", old=number - _MOST_EARLY)

    def _take_early(self, id: str) -> list[Any]:
        found = self._db.rows(
            "SELECT reward, event, served FROM @early "
            "WHERE id = :id AND time > :now - (SELECT wait FROM @progress) ORDER BY number",
            id=(own := self._db.escaped(id)),
            now=self._now(),
        )
        self._db.write("DELETE FROM @early WHERE id = :id", id=own)
        return found

    def _count(self, id: str, reward: float, event: str, ends: Quantity) -> bool:
        given = {"id": self._db.escaped(id), "reward": reward, "event": event}
        given |= {"now": self._now(), "low": float(ends.low), "high": float(ends.high)}
        return self._db.call(statements.REWARD, [given])

    def _stored_id(self, spellings: Sequence[str]) -> str:
        """Return the first that a decision has, or else the last."""
        return next((id for id in spellings[:-1] if self.find(id)), spellings[-1])

    def reward(self, ids: Sequence[str], reward: float, event: str | None, ends: Quantity) -> bool:
        """Give a decision a reward, and return whether it counts. `ids` are its id's spellings."""
        digest = hashlib.blake2s(event.encode(), digest_size=8).hexdigest() if event else ""
        counted, late = (digest and mark + digest for mark in " !")
        if self._count(ids[0], reward, counted, ends):
            return True
        with (db := self._db).transaction():
            # The decision may have come in the meantime.
            if self._count(id := self._stored_id(ids), reward, counted, ends):
                return True
            if not (found := db.one(statements.STANDING, id=db.escaped(id), now=self._now())):
                self._keep_early(id, reward, counted, None)
                return False
            is_waiting, was_shown, events = found
            if not was_shown or (digest and digest in events):
                return bool(was_shown) and counted in events
            if is_waiting:
                raise InputError(f"the rewards of {id!r} would not add up to {ends.wanted}")
            sql = "UPDATE @decisions SET late_rewards = late_rewards + 1, events = events || :late"
            db.write(f"{sql} WHERE id = :id", id=db.escaped(id), late=late)
        return False

    def cancel(self, ids: Sequence[str], served: str | None) -> bool:
        """Note that a decision was not shown, and return whether that stands."""
        with (db := self._db).transaction():
            if self._cancel(id := self._stored_id(ids), served):
                return True
            sql = "SELECT cancelled, served FROM @decisions WHERE id = :id"
            if not (found := db.one(sql, id=db.escaped(id))):
                self._keep_early(id, None, "", served)
            return found == (1, served)

    def _cancel(self, id: str, served: str | None) -> int:
        sql = "UPDATE @decisions SET cancelled = 1, served = :served WHERE id = :id AND "
        given = {"id": self._db.escaped(id), "served": served, "now": self._now()}
        return self._db.write(sql + statements.IS_WAITING, **given)

    def finish(self, most: int) -> None:
        """Finish up to so many of the decisions whose wait is over."""
        self._db.call(statements.FINISH, [{"now": self._now(), "most": most}])

    def restart_waits(self) -> None:
        """Date the waiting decisions that lie in the future to now. Each keeps its own wait."""
        with self._db.transaction():
            self._db.write(statements.RESTART_WAITS, now=self._now())

    def finished(self, after: int, last: int) -> list[Finished]:
        """Return the decisions with these numbers, unless they were pruned."""
        return [*map(Finished._make, self._db.rows(statements.FINISHED, after=after, last=last))]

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

    # The log.

    def span(self) -> tuple[int, int]:
        """Return the last decision that was pruned, and the last whose wait is over.

        The latter counts even if no process has finished it yet.
        """
        progress = self.progress()
        sql = f"SELECT (SELECT min(number) - 1 FROM @decisions), {statements.LAST_OVER}"
        pruned, over = self._db.one(f"{sql} FROM @progress", now=progress.now, most=progress.last)
        return progress.last if pruned is None else pruned, over

    def last_before(self, seconds: float, last: int) -> int:
        """Return the number of the latest decision up to `last` from before this time, or 0."""
        sql = "SELECT max(number) FROM @decisions WHERE number <= :last AND time < :before"
        return self._db.one(sql, last=last, before=seconds)[0] or 0

    def logged(self, after: int, last: int) -> Iterator[tuple[Finished, Logged]]:
        """Yield the decisions with these numbers, within `one_state`."""
        split = len(Finished._fields)
        for start in range(after, last, _READ_AT_ONCE):
            end = min(start + _READ_AT_ONCE, last)
            for row in self._db.rows(statements.LOGGED, after=start, last=end):
                id = self._db.unescaped(row[split])
                yield Finished._make(row[:split]), Logged(id, *row[split + 1 :])

    def arms_after_changes(self) -> dict[int, str | None]:
        """Return for each change that a decision of the log may follow all arms, if it has them."""
        sql = "SELECT number, arms FROM @changes WHERE number >= "
        return dict(self._db.rows(sql + "coalesce((SELECT min(changes) FROM @decisions), 0)"))

    def tallies(self, over: int) -> list[Tally]:
        """Count the decisions by arm and by day. Those up to `over` are finished."""
        return [
            Tally._make([arm, *map(int, counts), float(reward), int(rewards), int(late)])
            for arm, *counts, reward, rewards, late in self._db.rows(statements.TALLIES, over=over)
        ]

    def unknown_rewards(self) -> int:
        """Return how many had an id that no decision has had."""
        return self._db.one("SELECT unknown_rewards FROM @progress")[0]

    def replacements(self) -> list[tuple[float, str]]:
        """Return the time and the value of each."""
        sql = "SELECT time, value FROM @changes WHERE kind = :kind ORDER BY number"
        return self._db.rows(sql, kind=schema.REPLACE)

    def silence(self, last: int, window: int) -> tuple[int, float, float]:
        """Look back from a decision to the latest that had a reward.

        Return how many were shown since, the share of the `window` before that had one, and when.
        """
        rewarded = "SELECT number, time FROM @decisions WHERE number <= :last AND rewards > 0"
        latest, when = self._db.one(f"{rewarded} ORDER BY 1 DESC LIMIT 1", last=last) or (0, 0.0)
        sql = "SELECT count(*), count(CASE WHEN rewards > 0 THEN 1 END) FROM @decisions "
        sql += "WHERE number > :after AND number <= :last AND cancelled = 0"
        since, _ = self._db.one(sql, after=latest, last=last)
        before, hits = self._db.one(sql, after=latest - window, last=latest)
        return since, max(hits - 1, 0) / max(before, 1), when

    def prune(self, before: float) -> int:
        """Delete the slates from before this time that the snapshot has learnt, and old changes."""
        db, (decisions, changes) = self._db, self.progress().snapshot
        unlearnt = "SELECT number - place FROM @decisions WHERE number = :number"
        (last,), dropped = db.one(unlearnt, number=decisions + 1) or (decisions,), 0
        # From the end, so that a later place never lacks its request.
        for end in range(self.last_before(before, last), self.span()[0], -_DROPPED_AT_ONCE):
            sql = "DELETE FROM @decisions WHERE number > :start AND number <= :end AND time < :time"
            dropped += db.write(sql, start=end - _DROPPED_AT_ONCE, end=end, time=before)
            time.sleep(PAUSE_SECONDS)
        needed = db.one("SELECT min(changes) FROM @decisions")[0]
        needed = changes if needed is None else min(needed, changes)
        sql = "DELETE FROM @changes WHERE number < :needed AND kind <> :kind"
        db.write(sql, needed=needed, kind=schema.REPLACE)
        return dropped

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
