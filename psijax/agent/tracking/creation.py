"""Making a tracker's file, which several workers may try at the same moment."""

import dataclasses
import json
import secrets
import warnings
from typing import Any

from psijax.agent.agent import Agent, core_of
from psijax.agent.arm_ids import portable
from psijax.agent.core import Core
from psijax.agent.tracking import records, schema, snapshots
from psijax.agent.tracking.database import Database
from psijax.agent.tracking.ledger import Ledger
from psijax.agent.tracking.schema import About
from psijax.agent.tracking.snapshots import Position

WAIT, DEFAULT = 600.0, 0.0
_MOST_LISTED = 1000
_LATER = {"budget": None, "unknown": "raise", "reward_range": None}  # which version 1 lacks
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
                database.write(first, [listed_arms(core_of(agent))])
    about = schema.check(database)
    database.use_wal()
    Ledger(database).upgrade()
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
    settings = json.loads(records.dumps(dataclasses.asdict(core_of(agent).settings)))
    return {
        "columns": [agent.kinds, agent.arm_kinds],
        "arms": core_of(agent).ids.code,
        "settings": dict(item for item in settings.items() if item not in _LATER.items()),
        "rows learnt": agent.rows,
    }


def listed_arms(core: Core) -> str | None:
    """Return them as JSON, unless they are too many for each row of a log."""
    return records.dumps(portable(core.ids)) if len(core.ids) <= _MOST_LISTED else None
