"""Stored decisions as a log: reading, counting and pruning them."""

import time
from collections.abc import Callable, Iterator

from psijax.agent.tracking.stores import schema, statements
from psijax.agent.tracking.stores.connection import PAUSE_SECONDS, Connection
from psijax.agent.tracking.stores.schema import Finished, Logged, Progress, Tally

_READ_AT_ONCE, _DROPPED_AT_ONCE = 5000, 500


class StoredLog:
    """The part of a store that looks back."""

    def __init__(self, db: Connection, progress: Callable[[], Progress]) -> None:
        self._db, self._progress = db, progress

    def span(self) -> tuple[int, int]:
        """Return the last decision that was pruned, and the last whose wait is over.

        The latter counts even if no process has finished it yet.
        """
        progress = self._progress()
        sql = f"SELECT (SELECT min(number) - 1 FROM @decisions), {statements.LAST_OVER}"
        pruned, over = self._db.one(f"{sql} FROM @progress", now=progress.now, most=progress.last)
        return progress.last if pruned is None else pruned, over

    def last_before(self, seconds: float, last: int) -> int:
        """Return the number of the latest decision up to `last` from before this time, or 0."""
        sql = "SELECT max(number) FROM @decisions WHERE number <= :last AND time < :before"
        return self._db.one(sql, last=last, before=seconds)[0] or 0

    def rows(self, after: int, last: int) -> Iterator[tuple[Finished, Logged]]:
        """Yield the decisions with these numbers, within `Store.one_state`."""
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
        db, (decisions, changes) = self._db, self._progress().snapshot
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
