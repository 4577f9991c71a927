"""The longer statements of a store, in the notation that `connection` describes."""

from psijax.agent.tracking.stores.connection import Routine
from psijax.agent.tracking.stores.schema import COLUMNS, NewDecision

BATCH = 32  # decisions


def _types(*names: str, **others: str) -> dict[str, str]:
    return {"now": "REAL"} | {n: COLUMNS["decisions"][n].split()[0] for n in names} | others


_LAST = "greatest(finished, coalesce((SELECT max(number) FROM @decisions), 0))"

PROGRESS = Routine(
    "progress",
    f"""
SELECT :now, server_start(), finished, changes, replaced, {_LAST},
    (SELECT time FROM @decisions WHERE number = finished + 1),
    (SELECT due FROM @decisions WHERE number = finished + 1),
    (SELECT due FROM @decisions WHERE number = finished + {BATCH}),
    claimed_work, snapshot_decisions, snapshot_changes, snapshot_bytes
FROM @progress
""",
    _types(),
)

# The last decision whose wait is over, as are all before it, among the :most after `finished`.
LAST_OVER = f"""coalesce(
    (SELECT number - 1 FROM @decisions
        WHERE number > finished AND number <= finished + :most AND due > :now
        ORDER BY number LIMIT 1),
    least(finished + :most, {_LAST})
)"""
FINISH = Routine(
    "finish", f"UPDATE @progress SET finished = {LAST_OVER}", _types(most="INTEGER"), "finishing"
)

# It does nothing if the agent has changed, the id is taken, or a reward has come before it.
ADD = Routine(
    "add",
    f"""
INSERT INTO @decisions (number, time, due, reward, skips, combine, changes,
    {", ".join(NewDecision._fields)})
SELECT {_LAST} + 1, :now, :now + wait, default_reward, skips, combine, :changes,
    {", ".join(f":{name}" for name in NewDecision._fields)}
FROM @progress
WHERE changes = :changes AND NOT EXISTS (SELECT 1 FROM @decisions WHERE id = :id)
    AND NOT EXISTS (SELECT 1 FROM @early WHERE id = :id)
""",
    _types("changes", *NewDecision._fields),
    "numbering",
)

IS_WAITING = "due > :now AND number > (SELECT finished FROM @progress)"
_COMBINED = """CASE WHEN rewards = 0 OR combine = 'last' THEN :reward
    WHEN combine = 'sum' THEN reward + :reward
    WHEN combine = 'max' THEN greatest(reward, :reward) ELSE reward END"""
_WAS_SHOWN = "(cancelled = 0 OR served IS NOT NULL)"

# Without an event, :event is empty, and so is never found among the events.
REWARD = Routine(
    "reward",
    f"""
UPDATE @decisions SET reward = {_COMBINED}, rewards = rewards + 1, events = events || :event
WHERE id = :id AND {IS_WAITING} AND {_WAS_SHOWN} AND replace(events, :event, '') = events
    AND {_COMBINED} BETWEEN :low AND :high
""",
    _types("id", "reward", event="TEXT", low="REAL", high="REAL"),
    "rewarding",
)
STANDING = f"SELECT {IS_WAITING}, {_WAS_SHOWN}, events FROM @decisions WHERE id = :id"

ROUTINES = PROGRESS, FINISH, ADD, REWARD

SLATE = """
WITH RECURSIVE slate AS (
    SELECT * FROM @decisions WHERE number = :number
    UNION ALL
    SELECT later.* FROM slate
    JOIN @decisions AS later ON later.number = slate.number + 1 AND later.place > 1
)
SELECT {} FROM slate ORDER BY number
""".format(", ".join(NewDecision._fields))

# Earlier releases moved only `due`, to before `time`. Such a wait ends when they said.
RESTART_WAITS = """
UPDATE @decisions SET time = :now, due = CASE WHEN due > time THEN :now + (due - time) ELSE due END
WHERE number > (SELECT finished FROM @progress) AND time > :now
"""

_IS_SKIPPED = "(own.skips = 1 AND own.rewards = 0)"


def _of_request(column: str) -> str:
    """Only the first place of a slate has it."""
    first = f"SELECT {column} FROM @decisions WHERE number = own.number - own.place + 1"
    return f"CASE WHEN own.place = 1 THEN own.{column} ELSE ({first}) END"


_FINISHED = f"""
number, changes, {_WAS_SHOWN} AND NOT {_IS_SKIPPED}, rewards, arm, place, reward, candidate, served,
{_of_request("context")}
"""
_BETWEEN = "FROM @decisions AS own WHERE number > :after AND number <= :last ORDER BY number"
FINISHED = f"SELECT {_FINISHED} {_BETWEEN}"
LOGGED = f"""
SELECT {_FINISHED}, id, time, probability, cost, {_of_request("allowed")}, {_of_request("excluded")}
{_BETWEEN}
"""

_IS_COUNTED = f"number <= :over AND cancelled = 0 AND NOT {_IS_SKIPPED}"
TALLIES = f"""
SELECT arm, floor(time / 86400), count(*),
    count(CASE WHEN number > :over AND cancelled = 0 THEN 1 END), sum(cancelled),
    count(CASE WHEN {_IS_COUNTED} THEN 1 END), sum(CASE WHEN {_IS_COUNTED} THEN reward ELSE 0 END),
    sum(rewards), sum(late_rewards)
FROM @decisions AS own GROUP BY 1, 2
"""

# It fails if a later snapshot has overtaken this one.
INSTALL = """
UPDATE @progress SET snapshot = :number, snapshot_decisions = :decisions,
    snapshot_changes = :changes, snapshot_bytes = :size
WHERE snapshot < :number AND snapshot_decisions <= :decisions AND snapshot_changes <= :changes
"""
# A piece of an older snapshot, whole or not, or of this one if it has failed.
UNUSED_PIECE = """
SELECT piece.snapshot, piece.start FROM @progress AS latest, @pieces AS piece
WHERE piece.snapshot < latest.snapshot OR (piece.snapshot = :own AND :own > latest.snapshot) LIMIT 1
"""
