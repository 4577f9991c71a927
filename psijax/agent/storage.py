"""An agent in a model file."""

import dataclasses
import json
import math
import os
from typing import Any, NamedTuple

import numpy as np

from psijax import storage
from psijax._host import model_file
from psijax._inputs import checks
from psijax.agent.arm_ids import ArmIds, from_json, to_json
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.fingerprints import Fingerprints
from psijax.agent.learner import Learner, RewardStats
from psijax.agent.models.fused_round import FusedModel
from psijax.agent.settings import AgentSettings


class AgentParts(NamedTuple):
    """All that an agent is."""

    encoder: Encoder
    arm_ids: ArmIds
    learner: Learner
    draws: int
    skipped: int
    roles: dict[str, str]


def write(path: str | os.PathLike[str], parts: AgentParts) -> None:
    """Write everything that the next decisions depend on."""
    learner, states = parts.learner, parts.learner.model.states()
    # This can be far longer than a file's description may be.
    document = {
        "settings": dataclasses.asdict(learner.settings),
        "encoder": parts.encoder.describe(),
        "arms": to_json(parts.arm_ids.arms),
        "removed": sorted(parts.arm_ids.removed),
        "rewards": dataclasses.asdict(learner.rewards),
        "draws": parts.draws,
        "skipped": parts.skipped,
        "roles": parts.roles,
    }
    arrays = {
        "agent": np.frombuffer(json.dumps(document).encode(), np.uint8),
        "footprint": learner.fingerprints.to_array(),
    }
    meta = {"kind": "agent", "arms": storage.describe(states)}
    model_file.write(path, meta, arrays | storage.named_arrays(states, "arms."))


def read(path: str | os.PathLike[str], seed: int | None) -> AgentParts:
    """Read and check a file. A seed replaces the one in it."""
    with model_file.read(path) as reader:
        storage.require_kind(reader, "agent")
        text = reader.array("agent", (None,), np.uint8).tobytes()
        sample = reader.array("footprint", (None, 2), np.uint64)
        states = storage.read_state(reader, reader.meta.get("arms"), "arms.")
        try:
            return _assemble(json.loads(text), states, Fingerprints.from_array(sample), seed)
        except model_file.INVALID_DESCRIPTION as error:
            raise reader.damaged(f"its agent is not valid: {error}") from None


def _assemble(
    document: dict[str, Any], states: Any, fingerprints: Fingerprints, seed: int | None
) -> AgentParts:
    settings = AgentSettings(**document["settings"] | ({} if seed is None else {"seed": seed}))
    encoder = Encoder.from_description(**document["encoder"])
    arms = ArmIds(from_json(document["arms"]), map(str, document["removed"]))
    rewards = RewardStats(**document["rewards"])
    checks.integer("rows", rewards.rows, minimum=0)
    moments = rewards.weight, rewards.squares, abs(rewards.mean), abs(rewards.origin)
    is_weighted = rewards.weight or not rewards.squares
    if not (is_weighted and all(0 <= each < math.inf for each in moments)):
        raise ValueError(f"impossible {rewards}")
    layout = "psi-adaptive", encoder.dim, settings.rank
    if not storage.is_stack_of(states, max(len(arms), 1), *layout):
        raise ValueError("its columns, ids and arms do not fit together")
    model = FusedModel(states, len(arms), settings, encoder)
    learner = Learner(settings, model, rewards, fingerprints)
    counts = (checks.integer(name, document[name], minimum=0) for name in ("draws", "skipped"))
    roles = {str(role): str(name) for role, name in document["roles"].items()}
    return AgentParts(encoder, arms, learner, next(counts), next(counts), roles)
