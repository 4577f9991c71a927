"""An agent in a model file."""

import dataclasses
import json
import math
from typing import Any, NamedTuple

import numpy as np

from psijax import storage
from psijax._host import model_file
from psijax._inputs import checks
from psijax.agent.arm_ids import ArmIds, from_json, to_json
from psijax.agent.catalogue.pair_encoder import PairEncoder
from psijax.agent.device import on_its_device
from psijax.agent.encoding.encoder import INTERCEPT, Encoder
from psijax.agent.exposure import Exposure
from psijax.agent.fingerprints import Fingerprints
from psijax.agent.learner import Learner, RewardStats
from psijax.agent.models.fused_round import FusedModel
from psijax.agent.models.interface import ArmModel
from psijax.agent.models.shared import SharedModel
from psijax.agent.settings import AgentSettings


class AgentParts(NamedTuple):
    """All that an agent is."""

    encoder: Encoder
    arm_ids: ArmIds
    learner: Learner
    fingerprints: Fingerprints
    draws: int
    skipped: int
    roles: dict[str, str]
    pairs: PairEncoder | None  # if the arms have features


def write(path: model_file.Location, parts: AgentParts) -> None:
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
        "logs": list(parts.fingerprints.logs),
        "has_exact": parts.fingerprints.has_exact,
        "trackers": parts.fingerprints.trackers,
    }
    arrays = dict[str, np.ndarray]()
    if isinstance(learner.model, SharedModel):
        document["catalogue"], arrays = learner.model.describe()
    arrays = {f"catalogue.{name}": each for name, each in arrays.items()} | {
        "agent": np.frombuffer(json.dumps(document).encode(), np.uint8),
        "footprint": parts.fingerprints.to_array(),
        "exposure": learner.exposure.table,
    }
    meta = {"kind": "agent", "arms": storage.describe(states)}
    model_file.write(path, meta, arrays | storage.named_arrays(states, "arms."))


@on_its_device
def read(path: model_file.Location, seed: int | None) -> AgentParts:
    """Read and check a file. A seed replaces the one in it."""
    with model_file.read(path) as reader:
        storage.require_kind(reader, "agent")
        text = reader.array("agent", (None,), np.uint8).tobytes()
        sample = reader.array("footprint", (None, 2), np.uint64)
        states = storage.read_state(reader, reader.meta.get("arms"), "arms.")
        exposure = reader.array("exposure", (4, None), np.float64) if reader.version > 2 else None
        try:
            document = json.loads(text)
            if exposure is None:
                document, exposure = _upgraded(document, states)
            return _assemble(reader, document, states, sample, exposure, seed)
        except model_file.INVALID_DESCRIPTION as error:
            raise reader.damaged(f"its agent is not valid: {error}") from None


def _upgraded(document: dict[str, Any], states: Any) -> tuple[dict[str, Any], np.ndarray]:
    """Add what format versions 1 and 2 lack. An arm's rows are estimated from its mass."""
    mass = np.asarray(states.mass, float)[: len(document["arms"])]
    # The total also counts the rows of removed arms, but no row has less mass than its intercept.
    rows = mass * min(document["rewards"]["weight"] / (mass.sum() or 1), INTERCEPT**-2)
    return document | {"logs": [], "has_exact": True}, Exposure.of(rows).table


def _assemble(
    reader: model_file.Reader,
    document: dict[str, Any],
    states: Any,
    sample: np.ndarray,
    exposure: np.ndarray,
    seed: int | None,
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

    def read_array(name: str, shape: tuple[int | None, ...]) -> np.ndarray:
        if not np.isfinite(found := reader.array(f"catalogue.{name}", shape, np.float32)).all():
            raise ValueError(f"{name} is not finite")
        return found

    model: ArmModel
    pairs, layout = None, ("psi-adaptive", encoder.dim, settings.rank)
    if (catalogue := document.get("catalogue")) is not None:
        pairs = PairEncoder.from_description(encoder, catalogue, read_array)
        model = SharedModel.from_description(
            settings, pairs, states, len(arms), catalogue, read_array
        )
    elif storage.is_stack_of(states, max(len(arms), 1), *layout):
        model = FusedModel(states, len(arms), settings, encoder)
    else:
        raise ValueError("its columns, ids and arms do not fit together")
    if exposure.shape[1] != len(arms) or not np.all((exposure >= 0) & (exposure < math.inf)):
        raise ValueError("its counts of the arms' rows are impossible")
    fingerprints = Fingerprints.from_array(
        sample, encoder.nnz, document["logs"], bool(document["has_exact"])
    )
    for name, last in document.get("trackers", {}).items():
        fingerprints.trackers[name] = checks.integer("trackers", last, minimum=0)
    learner = Learner(settings, model, Exposure(exposure.copy()), rewards)
    counts = (checks.integer(name, document[name], minimum=0) for name in ("draws", "skipped"))
    roles = {str(role): str(name) for role, name in document["roles"].items()}
    return AgentParts(
        encoder, arms, learner, fingerprints, next(counts), next(counts), roles, pairs
    )
