"""An agent in a model file."""

import dataclasses
import json
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from psijax import psi, storage
from psijax._host import model_file
from psijax._inputs import checks
from psijax.agent import arm_ids as roster
from psijax.agent.arm_ids import Roster
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.fingerprints import Footprint
from psijax.agent.learner import Learner, Rewards
from psijax.agent.models.per_arm import Stack
from psijax.agent.settings import Settings


class Contents(NamedTuple):
    """All that an agent is."""

    encoder: Encoder
    roster: Roster
    learner: Learner
    draws: int
    skipped: int
    roles: dict[str, str]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write everything that the next decisions depend on."""
    learner, states = contents.learner, contents.learner.stack.states()
    # This can be far longer than a file's description may be.
    document = {
        "settings": dataclasses.asdict(learner.settings),
        "encoder": contents.encoder.describe(),
        "arms": roster.to_json(contents.roster.arms),
        "removed": sorted(contents.roster.removed),
        "rewards": dataclasses.asdict(learner.rewards),
        "draws": contents.draws,
        "skipped": contents.skipped,
        "roles": contents.roles,
    }
    arrays = {
        "agent": np.frombuffer(json.dumps(document).encode(), np.uint8),
        "footprint": learner.footprint.to_array(),
    }
    meta = {"kind": "agent", "arms": storage.describe(states)}
    model_file.write(path, meta, arrays | storage.named_arrays(states, "arms."))


def read(path: str | os.PathLike[str], seed: int | None) -> Contents:
    """Read and check a file. A seed replaces the one in it."""
    with model_file.read(path) as reader:
        storage.require_kind(reader, "agent")
        text = reader.array("agent", (None,), np.uint8).tobytes()
        sample = reader.array("footprint", (None, 2), np.uint64)
        states = storage.read_state(reader, reader.meta.get("arms"), "arms.")
        try:
            return _assemble(json.loads(text), states, Footprint.from_array(sample), seed)
        except (
            KeyError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            raise reader.damaged(f"its agent is not valid: {error}") from None


def _assemble(
    document: dict[str, Any], states: Any, footprint: Footprint, seed: int | None
) -> Contents:
    settings = Settings(**document["settings"] | ({} if seed is None else {"seed": seed}))
    encoder = Encoder.from_description(**document["encoder"])
    arms = Roster(roster.from_json(document["arms"]), map(str, document["removed"]))
    rewards = Rewards(**document["rewards"])
    checks.integer("rows", rewards.rows, minimum=0)
    moments = rewards.weight, rewards.squares, abs(rewards.mean), abs(rewards.origin)
    if not all(0 <= each < math.inf for each in moments) or (
        rewards.squares and not rewards.weight
    ):
        raise ValueError(f"impossible {rewards}")
    model = jax.eval_shape(lambda: psi.init(encoder.dim, settings.rank, variant="adaptive"))
    (capacity,) = storage.describe(states)["stack"]
    if storage.describe(model) != storage.describe(states) | {"stack": []} or capacity < max(
        len(arms), 1
    ):
        raise ValueError("its columns, ids and arms do not fit together")
    learner = Learner(settings, Stack(states, settings.rank, encoder.width), rewards, footprint)
    counts = (checks.integer(name, document[name], minimum=0) for name in ("draws", "skipped"))
    roles = {str(role): str(name) for role, name in document["roles"].items()}
    return Contents(encoder, arms, learner, next(counts), next(counts), roles)
