"""Making a tracker, which several workers may try at the same moment, and copying one."""

import contextlib
import dataclasses
import json
import secrets
import warnings
from typing import Any

from psijax._tables import shown
from psijax.agent.agent import Agent
from psijax.agent.arm_ids import portable
from psijax.agent.core import Core
from psijax.agent.outcomes import REWARD
from psijax.agent.tracking import records, snapshots
from psijax.agent.tracking.stores.schema import COMBINATIONS, About, Rules
from psijax.agent.tracking.stores.store import Address, Store

_FIRST_RULES = Rules(wait=600.0, default_reward=0.0, skips=0, combine="sum")
_MOST_LISTED = 1000
_LATER = {"budget": None, "unknown": "raise", "reward_range": None}  # which version 1 lacks


def checked_rules(wait: float | None, default: object, combine: object) -> Rules:
    """Check the arguments of `Tracker`."""
    if combine is not None and not (isinstance(combine, str) and combine in COMBINATIONS):
        raise ValueError(f"combine must be one of {', '.join(COMBINATIONS)}, got {shown(combine)}")
    if default is None or (isinstance(default, str) and default == "skip"):
        return Rules(wait, None, None if default is None else 1, combine)
    try:
        return Rules(wait, REWARD._replace(name="default").one(default), 0, combine)
    except ValueError as error:
        raise ValueError(f'{error}. It can also be "skip"') from None


def open_or_create(store: Store, agent: Agent | None, rules: Rules, name: str | None) -> About:
    """Make the tracker if there is none. Then check it, and prepare to write."""
    core = None if agent is None else agent.__getstate__()
    if core is not None and store.is_blank():
        about = About(secrets.token_hex(8), core.encoder.kinds, outline(core), None, name)
        given = {key: value for key, value in rules._asdict().items() if value is not None}
        first = _FIRST_RULES._replace(**given)
        store.create(about, first, listed_arms(core), snapshots.serialised(core))
    store.prepare_to_write()
    about, given = store.about(), {} if core is None else outline(core)
    known = about.latest_agent or about.first_agent
    differing = [part for part in given if given[part] != known.get(part)]
    if differing and given != about.first_agent:
        warnings.warn(
            f"{store.label} keeps its own agent, and the one that is given differs in its "
            f"{' and '.join(differing)}. Change arms and settings through the tracker, or call "
            "its replace()",
            stacklevel=4,
        )
    return about


def outline(core: Core) -> dict[str, Any]:
    """Return enough to tell one agent from another."""
    settings = json.loads(records.dumps(dataclasses.asdict(core.settings)))
    return {
        "columns": [core.encoder.kinds, core.arm_columns.encoder.kinds if core.arm_columns else {}],
        "arms": core.ids.code,
        "settings": dict(item for item in settings.items() if item not in _LATER.items()),
        "rows learnt": core.rows,
    }


def listed_arms(core: Core) -> str | None:
    """Return them as JSON, unless they are too many for each row of a log."""
    return records.dumps(portable(core.ids)) if len(core.ids) <= _MOST_LISTED else None


def copy(source: Store, address: Address, name: str | None) -> str:
    """Copy one state of a tracker, close its store, and return the copy's label."""
    with source.reading(), contextlib.closing(Store(address, name, "create")) as target:
        target.copy_from(source)
    return target.label
