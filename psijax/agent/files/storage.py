"""An agent in a model file."""

import dataclasses
import json
from typing import Any

import numpy as np

from psijax import storage
from psijax._host import model_file
from psijax._host.errors import StorageError, raising
from psijax._host.fingerprints import Fingerprints
from psijax._inputs import checks
from psijax._runtime.device import on_its_device
from psijax._runtime.runtime import Runtime
from psijax.agent.arm_ids import FILTER_BYTES, ArmIds, RemovedIds, from_json, to_json
from psijax.agent.catalogue import matching
from psijax.agent.catalogue.arm_columns import ArmColumns
from psijax.agent.core import Core
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.files import old_files
from psijax.agent.outcomes import REWARD
from psijax.agent.settings import MOST_REWARD, AgentSettings
from psijax.policy import Policy
from psijax.policy import files as policy_files

FIRST_WITH_POLICY = 4  # of the format's versions
_COUNTS = "rows", "draws", "skipped", "room"


def write(path: model_file.Location, core: Core) -> None:
    """Write everything that the next decisions depend on."""
    state, prints = policy_files.without_index(core.runtime.policy()), core.fingerprints
    # This can be far longer than a file's description may be.
    document = {
        "settings": dataclasses.asdict(core.settings),
        "encoder": core.encoder.describe(),
        "arms": to_json(list(core.ids)),
        "removed": list(core.ids.removed.recent),
        **{name: getattr(core, name) for name in (*_COUNTS, "roles", "only_reward", "offset")},
        **{"logs": list(prints.logs), "has_exact": prints.has_exact, "trackers": prints.trackers},
        "last_rows": list(prints.last_rows),
        "policy": storage.describe(state),
    }
    if columns := core.arm_columns:
        document["catalogue"] = {"encoder": columns.encoder.describe(), "arm_id": columns.arm_id}
    arrays = {
        "agent": np.frombuffer(json.dumps(document).encode(), np.uint8),
        "footprint": prints.to_array(),
        "slots": core.ids.slots,
        "costs": core.costs[core.ids.slots],
        "removed": np.frombuffer(core.ids.removed.older, np.uint8),
    }
    model_file.write(path, {"kind": "agent"}, arrays | storage.named_arrays(state, "policy."))


@raising(StorageError)
@on_its_device
def read(path: model_file.Location, seed: int | None = None) -> tuple[Core, int]:
    """Read and check a file, and return also its format version. A seed replaces the one in it."""
    with model_file.read(path) as reader:
        storage.require_kind(reader, "agent")
        text = reader.array("agent", (None,), np.uint8).tobytes()
        try:
            document = json.loads(text)
            document["settings"] |= {} if seed is None else {"seed": seed}
            return _assemble(reader, document), reader.version
        except (*model_file.INVALID_DESCRIPTION, IndexError) as error:
            if str(error).startswith(str(reader.path)):
                raise
            raise reader.damaged(f"its agent is not valid: {error}") from None


def _assemble(reader: model_file.Reader, document: dict[str, Any]) -> Core:
    settings, arms = AgentSettings(**document["settings"]), from_json(document["arms"])
    encoder, columns = Encoder.from_description(**document["encoder"]), None
    if (catalogue := document.get("catalogue")) is not None:
        of_arms = Encoder.from_description(**catalogue["encoder"])
        columns = ArmColumns.of(encoder, of_arms, str(catalogue["arm_id"]))
    if reader.version < FIRST_WITH_POLICY:
        state, more = old_files.upgraded(reader, document, settings, encoder, columns)
        document, older = more | document, b""
        slots, own = np.arange(len(arms)), np.zeros(len(arms))
    else:
        state = storage.read_state(reader, document["policy"], "policy.")
        slots = reader.array("slots", (len(arms),), np.int32)
        own = reader.array("costs", (len(arms),), np.float32)
        older = reader.array("removed", (None,), np.uint8).tobytes()
        _check(state, encoder, columns, slots)
        has_costs = np.all(np.abs(own) <= np.float32(MOST_REWARD))
        if len(older) not in (0, FILTER_BYTES) or not has_costs:
            raise ValueError("its costs or its removed arms are impossible")
        state = policy_files.with_index(state)
    ids = ArmIds(arms, slots.tolist(), RemovedIds(map(str, document["removed"]), older))
    costs = np.full(state.plan.arms, np.inf, np.float32)
    costs[slots] = own
    sample = reader.array("footprint", (None, 2), np.uint64)
    prints = Fingerprints.from_array(
        sample, encoder.nnz, document["logs"], bool(document["has_exact"])
    )
    for name, last in document.get("trackers", {}).items():
        prints.trackers[name] = checks.integer("trackers", last, minimum=0)
    prints.last_rows.extend((str(id), float(time)) for id, time in document.get("last_rows", ()))
    only = document["only_reward"]
    counts: Any = {name: checks.integer(name, document[name], 0) for name in _COUNTS}
    return Core(
        *(settings, encoder, columns, ids, costs, Runtime(state), prints),
        **counts,
        roles={str(role): str(name) for role, name in document["roles"].items()},
        only_reward=None if only is None else REWARD.one(only),
        offset=REWARD.one(document["offset"]),
    )


def _check(state: object, encoder: Encoder, columns: ArmColumns | None, slots: np.ndarray) -> None:
    if not isinstance(state, Policy) or state.rows.ndim or state.dtype != np.float32:
        raise ValueError("it has no policy")
    plan, of_arms = state.plan, columns.encoder if columns else Encoder([], [], 0)
    fits = encoder.sizes + of_arms.sizes == (plan.dim, plan.groups, plan.arm_dim, plan.arm_groups)
    fits &= len(matching.names_of(encoder, of_arms)) == len(plan.matches)
    if not fits or len(np.unique(slots[(slots >= 0) & (slots < plan.arms)])) < len(slots):
        raise ValueError("its columns, ids and policy do not fit together")
