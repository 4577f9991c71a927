"""A new agent, from its arms and its sample."""

from collections.abc import Iterable, Mapping

import numpy as np

from psijax._host.fingerprints import Fingerprints
from psijax._runtime.device import on_its_device
from psijax._runtime.runtime import Runtime
from psijax._tables import Table, TableLike, read_table, shown
from psijax.agent.arm_ids import ArmIds, in_order, plain_ids
from psijax.agent.catalogue import arm_table, matching
from psijax.agent.catalogue.arm_columns import ArmColumns
from psijax.agent.changes import capacity_for, require_memory
from psijax.agent.core import Core
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.encoder import IGNORE, Encoder
from psijax.agent.settings import AgentSettings
from psijax.policy.plan import Plan
from psijax.policy.state import Samples, untrained


def new_core(
    arms: object,
    sample: TableLike | None,
    arm_id: str | None,
    kinds: Mapping[str, str],
    settings: AgentSettings,
) -> Core:
    """With an `arm_id`, the arms are a table of their features."""
    if arm_id is not None:
        ids, table, columns, encoder, contexts = arm_table.read_first(arms, arm_id, sample, kinds)
        return _core(settings, ids, encoder, contexts, columns, table)
    is_list = isinstance(arms, Iterable) and not isinstance(arms, str | bytes)
    if not is_list or not (given := in_order(arms)):  # type: ignore[arg-type]
        raise ValueError(f"arms must be a list of at least one id, got {shown(arms)}")
    ids, ignored = plain_ids(given, arms), [name for name, kind in kinds.items() if kind == IGNORE]
    contexts = read_table(
        {} if sample is None else sample, "the sample", list(kinds), ignore=ignored
    )
    encoder = kind_inference.infer(contexts, kinds, has_rows=sample is not None)
    return _core(settings, ids, encoder, contexts._replace(rows=0) if sample is None else contexts)


@on_its_device
def _core(
    settings: AgentSettings,
    ids: ArmIds,
    encoder: Encoder,
    contexts: Table,
    columns: ArmColumns | None = None,
    table: Table | None = None,
) -> Core:
    of_arms = columns.encoder if columns else Encoder([], [], 0)
    matches, products = matching.for_policy(encoder, of_arms)
    dims, groups = zip(encoder.sizes, of_arms.sizes, strict=True)
    plan = Plan.of(capacity_for(len(ids)), dims, groups, settings.rank, None, matches)
    require_memory(plan, len(ids))
    features = None if table is None else kind_inference.encoded_sample(of_arms, table)[:, 1:]
    xs = kind_inference.encoded_sample(encoder, contexts)[:, 1:]
    samples = Samples(xs, features, encoder.groups, of_arms.groups, products)
    runtime = Runtime(untrained(plan, np.float32, True, samples, settings.start(len(ids))))
    if columns and table and features is not None and len(features) < len(ids):
        for rows, some in columns.chunks(table):
            runtime.write(ids.slots[rows], runtime.rows_of(some))
    costs = np.where(np.arange(plan.arms) < len(ids), np.float32(0), np.float32(np.inf))
    return Core(settings, encoder, columns, ids, costs, runtime, Fingerprints(encoder.nnz))


def checked_kinds(kinds: object) -> Mapping[str, str]:
    """Take None for no kinds."""
    if not isinstance(kinds := {} if kinds is None else kinds, Mapping):
        raise ValueError(f"kinds must be a dict from columns to kinds, got {kinds!r:.60}")
    return kinds
