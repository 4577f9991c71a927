"""The decisions and changes in a tracker's file. It knows nothing of the model.

Decisions are numbered in the order in which they were made. Those up to `finished` take no more
rewards, and are the truth that every process learns, in that order. A change of the arms or of a
setting has its own place in the order: after the decisions that were finished when it was made.
"""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from psijax.agent.outcomes import Quantity
from psijax.agent.tracking import schema
from psijax.agent.tracking.database import Database
from psijax.agent.tracking.snapshots import Position

UPGRADE = "upgrade"  # the kind of the change with which a file left version 1
_DROPPED_AT_ONCE, _PAUSE_SECONDS = 500, 2e-3  # so that other writers get their turn
_NUMBERS = frozenset([int, float])

_LAST = "max(finished, coalesce((SELECT max(number) FROM decisions), 0))"
_PROGRESS = f"""
SELECT finished, changes, {_LAST},
    coalesce((SELECT due FROM decisions WHERE number = finished + 1), 1e999),
    coalesce((SELECT 2 * time - due FROM decisions WHERE number = finished + 1), 0),
    claimed_work, snapshot_decisions, snapshot_changes, snapshot_bytes
FROM progress
"""
# The last decision whose wait is over, as are all before it, among the :most after `finished`.
_LAST_OVER = f"""coalesce(
    (SELECT number - 1 FROM decisions
        WHERE number > finished AND number <= finished + :most AND due > :now
        ORDER BY number LIMIT 1),
    min(finished + :most, {_LAST})
)"""
_FINISH = f"UPDATE progress SET finished = {_LAST_OVER}"
_ADD = f"""
INSERT INTO decisions (number, time, due, reward, changes, id, place, arm, probability, candidate,
    context, allowed)
VALUES ((SELECT {_LAST} + 1 FROM progress), ?, ? + (SELECT wait FROM progress),
    (SELECT default_reward FROM progress), ?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (id) DO NOTHING
"""
_SLATE = """
WITH RECURSIVE slate AS (
    SELECT number, place, id, arm, probability FROM decisions WHERE id = ?
    UNION ALL
    SELECT next.number, next.place, next.id, next.arm, next.probability
    FROM slate JOIN decisions AS next ON next.number = slate.number + 1 AND next.place > 1
)
SELECT place, id, arm, probability FROM slate
"""
_IS_WAITING = "due > :now AND number > (SELECT finished FROM progress)"
_SUM = "reward * (rewards > 0) + :reward"
_REWARD = f"""
UPDATE decisions SET reward = {_SUM}, rewards = rewards + 1
WHERE id = :id AND {_IS_WAITING} AND {_SUM} BETWEEN :low AND :high
"""
_OVERFLOWS = f"""
SELECT 1 FROM decisions WHERE id = :id AND {_IS_WAITING} AND {_SUM} NOT BETWEEN :low AND :high
"""
_FINISHED = f"""
SELECT own.number, own.arm, own.reward, own.place, own.candidate, request.context
FROM {schema.WITH_REQUESTS} WHERE own.number > ? AND own.number <= ? ORDER BY own.number
"""


class Progress(NamedTuple):
    """How far the file has come."""

    finished: int
    changes: int
    last: int  # the number of the latest decision
    next_due: float  # the end of the first wait that is not finished, or infinity
    earliest: float  # a clock before this has jumped back by more than that decision's wait
    claimed_work: int
    snapshot_decisions: int
    snapshot_changes: int
    snapshot_bytes: int

    @property
    def snapshot(self) -> Position:
        """That of the latest snapshot."""
        return Position(self.snapshot_decisions, self.snapshot_changes)


class NewDecision(NamedTuple):
    """One place of a slate. All but its numbers and its id are JSON."""

    id: str
    place: int
    arm: str
    probability: float
    candidate: str | None
    context: str | None
    allowed: str | None


class StoredChange(NamedTuple):
    """Arms that are added or removed, or settings."""

    kind: str
    value: str
    features: bytes | None = None


class Ledger:
    """Other processes can write between any two calls."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def progress(self) -> Progress:
        """Read it."""
        row = self.database.one(_PROGRESS)
        if row is None or not _NUMBERS.issuperset(map(type, row)):
            raise self.database.damaged("its progress is not valid")
        progress = Progress._make(row)
        if progress.next_due == math.inf and progress.last > progress.finished:
            raise self.database.damaged(f"decision {progress.finished + 1} is missing")
        return progress

    def configure(self, wait: float | None, default: float | None) -> None:
        """Change those that are given, if they differ, for the decisions from now on."""
        for name, value in (("wait", wait), ("default_reward", default)):
            if value is not None and self.database.one(f"SELECT {name} FROM progress") != (value,):
                self.database.write(f"UPDATE progress SET {name} = ?", [value])

    def new_worker(self) -> int:
        """Return a number that no one else has had."""
        with self.database.transaction():
            self.database.write("UPDATE progress SET workers = workers + 1")
            return self.database.one("SELECT workers FROM progress")[0]

    def add(self, now: float, changes: int, slate: Sequence[NewDecision]) -> bool:
        """Store the decisions of one request. Return false if its id is there already."""
        if len(slate) == 1:
            return bool(self.database.write(_ADD, (now, now, changes, *slate[0])))
        with self.database.transaction():
            for decision in slate:
                if not self.database.write(_ADD, (now, now, changes, *decision)):
                    if decision.place == 1:
                        return False
                    raise ValueError(f"the id {decision.id!r} is that of another request")
        return True

    def slate(self, id: str) -> list[tuple[str, str, float]]:
        """Return the id, the arm and the probability of each place of a request, if it is there."""
        rows = self.database.rows(_SLATE, [id])
        if rows and rows[0][0] != 1:
            raise ValueError(f"the id {id!r} is that of a later place of another request")
        return [row[1:] for row in rows]

    def reward(self, now: float, id: str, reward: float, allowed: Quantity) -> bool:
        """Add to a decision's reward. If it is not waiting, only count that."""
        ends, database = {"low": allowed.low, "high": allowed.high}, self.database
        given = {"now": now, "id": id, "reward": reward, **ends}
        if database.write(_REWARD, given):
            return True
        if database.one(_OVERFLOWS, given):
            raise ValueError(f"the rewards of {id!r} would not add up to {allowed.wanted}")
        late = "UPDATE decisions SET late_rewards = late_rewards + 1 WHERE id = :id"
        if not database.write(late, given):
            database.write("UPDATE progress SET unknown_rewards = unknown_rewards + 1")
        return False

    def finish(self, now: float, most: int) -> None:
        """Finish up to so many of the decisions whose wait is over."""
        self.database.write(_FINISH, {"now": now, "most": most})

    def last_over(self, now: float) -> int:
        """Return the last decision whose wait is over, even if no process has finished it yet."""
        given = {"now": now, "most": self.progress().last}
        return self.database.one(f"SELECT {_LAST_OVER} FROM progress", given)[0]

    def restart_waits(self, now: float) -> None:
        """Date the waiting decisions that lie in the future to now. Each keeps its own wait.

        Earlier releases moved only `due`, to before `time`. Such a wait ends when they said.
        """
        self.database.write(
            "UPDATE decisions SET time = :now, "
            "due = CASE WHEN due > time THEN :now + (due - time) ELSE due END "
            "WHERE number > (SELECT finished FROM progress) AND time > :now",
            {"now": now},
        )

    def finished(self, after: int, last: int) -> list[Any]:
        """Return each one's number, arm, reward, place, candidate and context."""
        return self.database.rows(_FINISHED, (after, last))

    def add_change(self, number: int, change: StoredChange, arms: str | None) -> bool:
        """Store a change, and the arms after it. Return false if another has taken its number."""
        with self.database.transaction():
            sql = "UPDATE progress SET changes = changes + 1 WHERE changes + 1 = ?"
            if is_next := self.database.write(sql, [number]):
                self.database.write(
                    "INSERT INTO changes (number, after_decision, arms, kind, value, features) "
                    "SELECT ?, finished, ?, ?, ?, ? FROM progress",
                    [number, arms, *change],
                )
        return bool(is_next)

    def upgrade(self) -> None:
        """Bring a file of version 1 to today's, unless another process has."""
        if self.database.one("PRAGMA user_version") == (schema.VERSION,):
            return
        with self.database.transaction():
            if self.database.one("PRAGMA user_version")[0] < schema.VERSION:
                self.database.write(
                    "INSERT INTO changes (number, after_decision, arms, kind, value) SELECT "
                    "changes + 1, finished, (SELECT arms FROM changes ORDER BY number DESC), ?, "
                    "'null' FROM progress",
                    [UPGRADE],
                )
                self.database.write("UPDATE progress SET changes = changes + 1")
                self.database.write(f"PRAGMA user_version = {schema.VERSION}")

    def change(self, number: int) -> tuple[int, StoredChange] | None:
        """Return the decision that a change comes after, and the change, unless it was dropped."""
        row = self.database.one(
            "SELECT after_decision, kind, value, features FROM changes WHERE number = ?", [number]
        )
        return None if row is None else (row[0], StoredChange(*row[1:]))

    def drop(self, before: float) -> int:
        """Delete the slates from before this time that the snapshot has learnt, and old changes."""
        database, (decisions, changes) = self.database, self.progress().snapshot
        unlearnt = "SELECT number - place FROM decisions WHERE number = ? + 1"
        (last,), dropped = database.one(unlearnt, [decisions]) or (decisions,), 0
        first, latest = database.one(
            "SELECT min(number), max(number) FROM decisions WHERE number <= ? AND time < ?",
            [last, before],
        )
        # From the end, so that a later place never lacks its request.
        for end in range(latest or 0, (first or 1) - 1, -_DROPPED_AT_ONCE):
            dropped += database.write(
                "DELETE FROM decisions WHERE number > ? AND number <= ? AND time < ?",
                [end - _DROPPED_AT_ONCE, end, before],
            )
            time.sleep(_PAUSE_SECONDS)
        needed = database.one("SELECT min(changes) FROM decisions")[0]
        needed = changes if needed is None else min(needed, changes)
        database.write("DELETE FROM changes WHERE number < ?", [needed])
        return dropped
