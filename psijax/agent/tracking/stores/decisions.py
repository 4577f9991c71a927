"""The life of a stored decision: it is added, gets rewards or is cancelled, and is finished."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

from psijax._host.errors import InputError
from psijax.agent.outcomes import Quantity
from psijax.agent.tracking.stores import statements
from psijax.agent.tracking.stores.connection import Connection
from psijax.agent.tracking.stores.schema import Finished, NewDecision

_MOST_EARLY, _LONGEST_EARLY_ID = 10_000, 200


class Decisions:
    """The part of a store that requests and rewards use."""

    def __init__(self, db: Connection, now: Callable[[], float | None]) -> None:
        self._db, self._now = db, now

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
        """Store the decisions of one request, which an agent with so many changes has made.

        Return false if there has been a later change, or if the request's id is there already.
        """
        db, same = self._db, {"now": self._now(), "changes": changes}
        rows = [same | each._asdict() | {"id": db.escaped(each.id)} for each in slate]
        if not rows or db.call(statements.ADD, rows):
            return True
        with db.transaction():
            if db.one("SELECT changes FROM @progress") != (changes,):
                return False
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
