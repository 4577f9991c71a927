"""Reading the model of an agent that was saved before format version 4."""

import dataclasses
import math
from typing import Any

import numpy as np

from psijax import storage
from psijax._host import model_file
from psijax._inputs import checks
from psijax._inputs.padding import padded
from psijax.agent.catalogue import matching
from psijax.agent.catalogue.arm_columns import ArmColumns
from psijax.agent.changes import capacity_for
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.settings import AgentSettings
from psijax.policy import upgrading
from psijax.policy.parts.rewards import needs_offset
from psijax.policy.plan import Plan
from psijax.policy.state import Policy
from psijax.policy.upgrading import OldCatalogue, OldRewards, OldSide

_MISFIT = "its columns, ids and arms do not fit together"


def upgraded(
    reader: model_file.Reader,
    document: dict[str, Any],
    settings: AgentSettings,
    encoder: Encoder,
    columns: ArmColumns | None,
) -> tuple[Policy, dict[str, object]]:
    """Return the policy, and what the document lacks."""
    models = storage.read_state(reader, reader.meta.get("arms"), "arms.")
    count = len(document["arms"])
    rows = checks.integer("rows", document["rewards"]["rows"], minimum=0)
    origin, weight, mean, squares = (document["rewards"][name] for name in OldRewards._fields[1:])
    is_finite = all(0 <= each < math.inf for each in (weight, squares, abs(mean), abs(origin)))
    if not is_finite or (squares and not weight):
        raise ValueError(f"impossible rewards {document['rewards']}")
    offset = origin if squares and needs_offset(origin, math.sqrt(squares / weight)) else 0.0
    moments = np.array([origin - offset, weight, mean, squares], np.float32)
    rewards = OldRewards._make([np.int32(min(rows, 2**31 - 1)), *moments])
    if reader.version > 2:
        weights = reader.array("exposure", (4, count), np.float64)[0]
    else:
        weights = upgrading.rows_by_mass(np.asarray(models.mass)[:count], weight)
    if not np.all((weights >= 0) & (weights < math.inf)):
        raise ValueError("its counts of the arms' rows are impossible")

    start, groups = settings.start(count), len(encoder.group_names)
    if columns:
        plan, catalogue = _catalogue(reader, document, settings.rank, encoder, columns.encoder)
        if storage.describe(models) != storage.describe(upgrading.shared_shapes(plan)):
            raise ValueError(_MISFIT)
        both, own = (encoder.groups, columns.encoder.groups), padded(weights, plan.arms, "f4")
        state = upgrading.from_shared(plan, models, catalogue, both, rewards, own, start)
    elif storage.is_stack_of(models, max(count, 1), "psi-adaptive", encoder.dim, settings.rank):
        plan = Plan(len(models.ridge), encoder.dim - 1, 0, groups, 0, settings.rank, "full", ())
        own = padded(weights, plan.arms, "f4")
        state = upgrading.from_stack(plan, models, encoder.groups, rewards, own, start)
    else:
        raise ValueError(_MISFIT)
    state = state._replace(rewards=state.rewards._replace(offset=np.float32(offset)))
    only = origin if rows and not squares else None
    more = {"rows": rows, "room": 0, "only_reward": only, "offset": offset}
    return state, more | {"logs": [], "has_exact": True}


def _catalogue(
    reader: model_file.Reader, document: dict[str, Any], rank: int, contexts: Encoder, arms: Encoder
) -> tuple[Plan, OldCatalogue]:
    given, count = document["catalogue"], len(document["arms"])

    def read(name: str, *shape: int | None) -> np.ndarray:
        if not np.isfinite(found := reader.array(f"catalogue.{name}", shape, np.float32)).all():
            raise ValueError(f"{name} is not finite")
        return found

    matches, products = matching.for_policy(contexts, arms)
    dims, groups = zip(contexts.sizes, arms.sizes, strict=True)
    plan = Plan(capacity_for(count), *dims, *groups, rank, "diagonal", tuple(matches))

    def side(name: str, used: np.ndarray) -> OldSide:
        kept, scale = np.array(given["kept"][name], int) - 1, float(given["scales"][name])
        if not (0 < scale < math.inf and np.isin(kept, used).all()):
            raise ValueError("it keeps coordinates that it does not have, or has no scale")
        arrays = read(f"{name}.centre", len(kept)), read(f"{name}.basis", len(kept), None)
        return OldSide._make([np.searchsorted(used, kept).astype("i4"), *arrays, np.float32(scale)])

    x, own_x, z = side("x", plan.used), side("own_x", plan.used), side("z", plan.arm_used)
    rarities = [read(f"rarities.{at}", 2, None) for at in range(len(plan.sets))]
    own = read("own", count, 2, None)
    plan = dataclasses.replace(
        plan,
        own="diagonal" if own.shape[2] > 1 else "bias",
        axes=x.width,
        arm_axes=z.width,
        vocabularies=tuple(each.shape[1] for each in rarities),
    )
    scales = np.array([float(each) for each in given["product_scales"]], np.float32)
    fits = own.shape[2] == plan.own_dim and len(own_x.kept) == len(plan.used)
    fits &= len(scales) == len(products)
    if not (fits and np.isfinite(scales).all() and (own[:, 1] >= 0).all()):
        raise ValueError(_MISFIT)
    rows = padded(read("features", count, plan.row_dim), plan.arms)
    rows[count:] = np.nan
    most = checks.integer("most_arms", given["most_arms"])
    parts = products, scales, rarities, rows, padded(own, plan.arms), np.float32(most)
    return plan, OldCatalogue._make([x, own_x, z, *parts])
