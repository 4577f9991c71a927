"""The parts of a new agent, from its arms and its sample."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from psijax._inputs.host_arrays import is_pandas_frame
from psijax._tables import read_table, shown
from psijax.agent.arm_ids import ArmIds, in_order
from psijax.agent.catalogue import arm_table
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.encoder import IGNORE
from psijax.agent.exposure import Exposure
from psijax.agent.fingerprints import Fingerprints
from psijax.agent.learner import Learner
from psijax.agent.models.fused_round import FusedModel
from psijax.agent.models.interface import ArmModel
from psijax.agent.models.shared import SharedModel
from psijax.agent.settings import AgentSettings
from psijax.agent.storage import AgentParts


def new_parts(
    arms: Any, sample: Any, arm_id: str | None, kinds: Any, settings: AgentSettings
) -> AgentParts:
    """With an `arm_id` the arms share one model, and without one each has its own."""
    if not isinstance(kinds := {} if kinds is None else kinds, Mapping):
        raise ValueError(f"kinds must be a dict from columns to kinds, got {kinds!r:.60}")
    model: ArmModel
    if arm_id is None:
        is_list = isinstance(arms, Iterable) and not isinstance(arms, str | bytes)
        if not is_list or not (given := in_order(arms)):
            raise ValueError(f"arms must be a list of at least one id, got {shown(arms)}")
        arm_ids, pairs = plain_ids(given, arms), None
        ignored = [name for name, kind in kinds.items() if kind == IGNORE]
        source = {} if sample is None else sample
        table = read_table(source, "the sample", list(kinds), ignore=ignored)
        encoder = kind_inference.infer(table, kinds, has_rows=sample is not None)
        model = FusedModel.blank(len(arm_ids), settings, encoder)
    else:
        arm_ids, features, pairs = arm_table.read_first(arms, arm_id, sample, kinds)
        encoder, model = pairs.contexts, SharedModel.blank(features, settings, pairs)
    learner = Learner(settings, model, Exposure.of(np.zeros(len(arm_ids))))
    return AgentParts(encoder, arm_ids, learner, Fingerprints(encoder.nnz), 0, 0, {}, pairs)


def plain_ids(given: list[Any], source: Any) -> ArmIds:
    """Return the ids of arms that have no features. `source` is what they were listed from."""
    if isinstance(source, pl.DataFrame) or any(isinstance(each, dict) for each in given[:1]):
        raise ValueError("a table of arms needs an agent that was made with arm_id")
    if is_pandas_frame(source):
        message = "the frame's column names are taken as the arms. For its rows, give arm_id"
        warnings.warn(message, stacklevel=4)
    return ArmIds(given)
