"""The changes of an agent as a tracker holds them."""

import json
from collections.abc import Sequence

import numpy as np

from psijax.agent import changes
from psijax.agent.arm_ids import ArmIds, from_json, key_of, to_json
from psijax.agent.core import Core
from psijax.agent.offers import checked_costs
from psijax.agent.tracking.records import dumps
from psijax.agent.tracking.stores.schema import StoredChange
from psijax.policy import upgrading


def stored(change: changes.Change, core: Core) -> StoredChange:
    """Spell a change that has been made to this core."""
    match change:
        case changes.ChangeSettings(values):
            return StoredChange(
                "settings", dumps({name: getattr(core.settings, name) for name in values})
            )
        case changes.AddArms(ids, rows, costs, _):
            value = {"arms": to_json(list(ids)), "costs": _by_key(costs)}
            return StoredChange(
                "add", dumps(value), None if rows is None else rows.astype("<f4").tobytes()
            )
        case changes.RemoveArms(arms):
            return StoredChange("remove", dumps([*map(key_of, arms)]))
        case changes.SetCosts(costs):
            return StoredChange("costs", dumps(_by_key(costs)))
        case changes.MakeRoom(count):
            return StoredChange("room", dumps(count))
    raise TypeError(f"{type(change).__name__} needs a snapshot")


def _by_key(costs: Sequence[tuple[object, float]]) -> dict[str, float]:
    return {key_of(arm): cost for arm, cost in costs}


def loaded(change: StoredChange, core: Core) -> changes.Change:
    """Undo `stored`."""
    value = json.loads(change.value)
    match change.kind:
        case "settings":
            return changes.ChangeSettings(dict(value))
        case "add":
            is_old = isinstance(value, list)  # from tracker version 1
            ids, rows = ArmIds(from_json(value if is_old else value["arms"])), None
            if core.arm_columns:
                plan = core.runtime.plan
                rows = np.frombuffer(change.features, "<f4").reshape(len(ids), plan.row_dim)  # type: ignore[arg-type]
                rows = upgrading.upgraded_rows(plan, rows) if is_old else rows
            return changes.AddArms(ids, rows, [] if is_old else checked_costs(value["costs"]))
        case "remove":
            return changes.RemoveArms(list(value))
        case "costs":
            return changes.SetCosts(checked_costs(value))
        case "room":
            return changes.MakeRoom(int(value))
    raise ValueError(f"its kind is {change.kind!r:.60}")
