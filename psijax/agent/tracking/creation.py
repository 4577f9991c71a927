"""Making a tracker's file, which several workers may try at the same moment."""

import dataclasses
import secrets
import warnings
from typing import Any

from psijax.agent.agent import Agent, parts_of
from psijax.agent.tracking import records, schema, snapshots
from psijax.agent.tracking.database import Database
from psijax.agent.tracking.schema import About
from psijax.agent.tracking.snapshots import Position

WAIT, DEFAULT = 600.0, 0.0
_MOST_LISTED = 1000
_PAGE_BYTES = 1024  # a commit writes whole pages, and a decision is far smaller than the usual 4096


def open_or_create(
    database: Database, agent: Agent | None, wait: float | None, default: float | None
) -> About:
    """Make the file if it is blank, in one transaction. Then check it, and prepare to write."""
    if agent is not None and schema.is_blank(database):
        about = About(secrets.token_hex(8), agent.kinds, _outline(agent))
        data = snapshots.serialised(agent.__getstate__())
        database.one(f"PRAGMA page_size = {_PAGE_BYTES}")
        with database.transaction():
            if database.one("PRAGMA schema_version") == (0,):  # no other worker was quicker
                schema.create(database, about, wait or WAIT, default or DEFAULT)
                list(snapshots.steps(database, 0, data, Position(0, 0)))
                first = "INSERT INTO changes VALUES (0, 0, 'create', 'null', ?, NULL)"
                database.write(first, [listed_arms(agent)])
    about = schema.check(database)
    database.use_wal()
    given = {} if agent is None else _outline(agent)
    if differing := [name for name in given if given[name] != about.first_agent.get(name)]:
        warnings.warn(
            f"{database.path} keeps its own agent, and the one that is given differs in its "
            f"{' and '.join(differing)}. Change arms and settings through the tracker, or start "
            "a new file",
            stacklevel=3,
        )
    return about


def _outline(agent: Agent) -> dict[str, Any]:
    parts = parts_of(agent)
    return {
        "columns": [agent.kinds, agent.arm_kinds],
        "arms": sum(parts.arm_ids.codes),
        "settings": dataclasses.asdict(parts.learner.settings),
        "rows learnt": agent.rows,
    }


def listed_arms(agent: Agent) -> str | None:
    """Return them as JSON, unless they are too many for each row of a log."""
    arms = parts_of(agent).arm_ids
    return records.dumps(arms.portable(range(len(arms)))) if len(arms) <= _MOST_LISTED else None
