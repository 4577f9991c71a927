"""A tracker's tables, and their rows as Python has them. See docs/reference/file-format.md."""

import math
from typing import Any, NamedTuple

VERSION = 2
UPGRADE, REPLACE = "upgrade", "replace"  # kinds of change that are not an agent's own
COMBINATIONS = "sum", "first", "last", "max"
_WORK_OF_A_CHANGE = 250  # in decisions

_COUNT = "INTEGER NOT NULL DEFAULT 0"
_RULES = {"combine": "TEXT NOT NULL DEFAULT 'sum'", "skips": _COUNT}

# The columns that version 2 added.
ADDED = {
    "progress": {**_RULES, "replaced": _COUNT},
    "decisions": {
        **_RULES,
        "cancelled": _COUNT,
        "served": "TEXT",
        "events": "TEXT NOT NULL DEFAULT ''",
        "excluded": "TEXT",
        "cost": "REAL",
        "limits": "INTEGER",
    },
    "changes": {"time": "REAL", "history": "TEXT"},
}
COLUMNS = {
    "about": {"description": "TEXT NOT NULL"},
    "progress": {
        **dict.fromkeys(["wait", "default_reward"], "REAL NOT NULL"),
        **dict.fromkeys(["finished", "changes", "workers", "unknown_rewards"], _COUNT),
        **dict.fromkeys(["claims", "claimed_work"], _COUNT),
        "snapshot": "INTEGER NOT NULL DEFAULT -1",
        **dict.fromkeys(["snapshot_decisions", "snapshot_changes", "snapshot_bytes"], _COUNT),
        **ADDED["progress"],
    },
    "decisions": {
        "number": "INTEGER PRIMARY KEY",
        "id": "TEXT NOT NULL",
        **dict.fromkeys(["time", "due"], "REAL NOT NULL"),
        **dict.fromkeys(["changes", "place"], "INTEGER NOT NULL"),
        "arm": "TEXT NOT NULL",
        **dict.fromkeys(["probability", "reward"], "REAL NOT NULL"),
        **dict.fromkeys(["rewards", "late_rewards"], _COUNT),
        **dict.fromkeys(["candidate", "context", "allowed"], "TEXT"),
        **ADDED["decisions"],
    },
    "changes": {
        "number": "INTEGER PRIMARY KEY",
        "after_decision": "INTEGER NOT NULL",
        **dict.fromkeys(["kind", "value"], "TEXT NOT NULL"),
        "arms": "TEXT",
        "features": "BLOB",
        **ADDED["changes"],
    },
    "pieces": {
        **dict.fromkeys(["snapshot", "start"], "INTEGER NOT NULL"),
        "bytes": "BLOB NOT NULL",
    },
    "early": {
        "number": "INTEGER PRIMARY KEY",
        "id": "TEXT NOT NULL",
        "time": "REAL NOT NULL",
        "reward": "REAL",
        "event": "TEXT NOT NULL",
        "served": "TEXT",
    },
}
_KEYS = {
    "decisions": "UNIQUE (id)",
    "pieces": "PRIMARY KEY (snapshot, start)",
    "early": "CONSTRAINT by_id UNIQUE (id, number)",
}


def _creating(table: str) -> str:
    parts = [*map(" ".join, COLUMNS[table].items()), *filter(None, [_KEYS.get(table)])]
    return f"CREATE TABLE @{table} ({', '.join(parts)})"


TABLES = [*map(_creating, COLUMNS)]
# Only SQLite has files of version 1.
UPGRADING = [
    *(
        f"ALTER TABLE {table} ADD COLUMN {name} {kind}"
        for table, columns in ADDED.items()
        for name, kind in columns.items()
    ),
    _creating("early"),
    f"PRAGMA user_version = {VERSION}",
]
# These let one connection read such a file as if it were upgraded.
AS_IF_UPGRADED = [
    *(
        f"CREATE TEMP VIEW {table} AS SELECT *, "
        + ", ".join(f"{kind.partition('DEFAULT')[2] or 'NULL'} AS {n}" for n, kind in own.items())
        + f" FROM main.{table}"
        for table, own in ADDED.items()
    ),
    _creating("early").replace("TABLE", "TEMP TABLE"),
]


class About(NamedTuple):
    """What seldom changes."""

    name: str  # random, so that a model can tell which tracker it has learnt from
    kinds: dict[str, str]  # of every column that a context has had
    first_agent: dict[str, Any]  # enough to tell if it is opened with another
    latest_agent: dict[str, Any] | None = None  # the same for the latest replacement
    given_name: str | None = None


class Rules(NamedTuple):
    """How new decisions take rewards. None leaves a rule as it is."""

    wait: float | None = None
    default_reward: float | None = None
    skips: int | None = None  # 1 if a decision without a reward is not learnt
    combine: str | None = None


class Position(NamedTuple):
    """How many decisions a model has learnt, and how many changes it has made."""

    decisions: int
    changes: int

    @property
    def work(self) -> int:
        """About how long it takes to get here, counted in decisions."""
        return self.decisions + _WORK_OF_A_CHANGE * self.changes


class Progress(NamedTuple):
    """How far a tracker has come. A time that does not exist is infinite."""

    now: float
    server_start: float
    finished: int
    changes: int
    replaced: int  # the number of the latest change that replaced the model, or 0
    last: int  # the number of the latest decision
    next_time: float  # when the first decision that is not finished was made
    next_due: float  # when its wait ends
    batch_due: float  # when a whole batch of waits has ended
    claimed_work: int
    snapshot_decisions: int
    snapshot_changes: int
    snapshot_bytes: int

    @property
    def snapshot(self) -> Position:
        """That of the latest snapshot."""
        return Position(self.snapshot_decisions, self.snapshot_changes)

    @property
    def has_jumped_back(self) -> bool:
        """Whether the clock is now before the next decision, by more than its wait."""
        return self.next_due < math.inf and self.now < 2 * self.next_time - self.next_due


class NewDecision(NamedTuple):
    """One place of a slate. All text but the id is JSON. The last four are a first place's."""

    id: str
    place: int
    arm: str
    probability: float
    cost: float | None
    candidate: str | None
    context: str | None = None
    allowed: str | None = None
    excluded: str | None = None
    limits: int | None = None  # a checksum of what the request said of its arms


class Finished(NamedTuple):
    """A decision whose wait is over."""

    number: int
    changes: int  # that came before it
    counts: int  # 0 if it was cancelled or skipped
    rewards: int
    arm: str
    place: int
    reward: float
    candidate: str | None
    served: str | None
    context: str


class Logged(NamedTuple):
    """What only the log needs of such a decision."""

    id: str
    time: float
    probability: float | None  # None if another arm was served
    cost: float | None
    allowed: str | None
    excluded: str | None


class StoredChange(NamedTuple):
    """Arms that are added or removed, settings, or a new model."""

    kind: str
    value: str
    features: bytes | None = None
    history: str | None = None  # as `feature_history` writes it


class Tally(NamedTuple):
    """The decisions of one arm on one day."""

    arm: str
    day: int  # since 1970, in UTC
    decisions: int
    waiting: int
    cancelled: int
    counted: int  # those that are finished, and neither cancelled nor skipped
    reward: float  # their sum
    rewards: int
    late_rewards: int
