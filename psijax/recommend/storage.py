"""A recommender in a model file."""

import math
import os
from typing import Any

import numpy as np
import polars as pl

from psijax import storage
from psijax._host import model_file
from psijax._inputs import checks
from psijax.datasets.interactions.column_choice import ColumnChoice
from psijax.datasets.interactions.reading import LogFormat
from psijax.datasets.interactions.worth import Worth
from psijax.recommend.blend.logit import Logit
from psijax.recommend.blend.signals import PRIOR
from psijax.recommend.changes import RecommenderParts
from psijax.recommend.data.feedback import Feedback
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.model.item_arms import RecommenderModel, arm_layout
from psijax.recommend.settings import Settings

_NOT_IN_VERSION_1: dict[str, Any] = {"feedback": Feedback.ROWS, "origin": 0.0, "worth": None}


def write(path: str | os.PathLike[str], parts: RecommenderParts) -> None:
    """Write everything that recommending and updating need."""
    model, history, (columns, worth) = parts.model, parts.model.history, parts.log_format
    meta = {
        "kind": "recommender",
        "settings": model.settings._for_json(infinity=None),
        "anchor": model.anchor,
        "feedback": history.feedback,
        "origin": model.origin,
        "worth": worth and (worth.rule or worth.table),
        "last_time": parts.last_time,
        "arms": storage.describe(model.states),
    }
    if columns:
        meta["columns"] = {"roles": columns.wanted, "width": columns.width}
    arrays = {
        "user_ids": _pack(history.user_ids),
        "item_ids": _pack(history.item_ids),
        "users": history.users,
        "items": history.items,
        "rewards": history.rewards,
        "item_features": model.features.items,
        "strengths": model.features.strengths,
        "retired": ~parts.active,
    }
    if model.blend is not None:
        arrays |= {"shared.beta": model.blend.beta, "shared.design": model.blend.design}
    model_file.write(path, meta, arrays | storage.named_arrays(model.states, "arms."))


def read(path: str | os.PathLike[str]) -> RecommenderParts:
    """Read a file of any version."""
    with model_file.read(path) as reader:
        meta = reader.meta | (_NOT_IN_VERSION_1 if reader.version == 1 else {})
        storage.require_kind(reader, "recommender")
        try:
            half_life = meta["settings"]["half_life"] or math.inf
            settings = Settings(**meta["settings"] | {"half_life": half_life})
            anchor, description = checks.integer("anchor", meta["anchor"]), meta["arms"]
            last_time = None if meta["last_time"] is None else float(meta["last_time"])
            feedback, origin = Feedback(meta["feedback"]), float(meta["origin"])
            if not math.isfinite(last_time or 0) or not abs(origin) < 1e30:
                raise ValueError(f"last_time is {last_time} and origin is {origin}")
            worth = None if meta["worth"] is None else Worth.parse(meta["worth"])
            columns = _columns(**meta["columns"]) if "columns" in meta else None
        except model_file.INVALID_DESCRIPTION as error:
            raise reader.damaged(f"its settings are not valid: {error}") from None
        users = reader.array("users", (None,), np.int32)
        history = History(
            _unpack(reader.array("user_ids", (None,), np.uint8)),
            _unpack(reader.array("item_ids", (None,), np.uint8)),
            users,
            reader.array("items", users.shape, np.int32),
            reader.array("rewards", users.shape, np.float32),
            feedback,
        )
        features = SvdFeatures(
            reader.array("item_features", (history.shape[1], settings.features), np.float32),
            reader.array("strengths", (settings.features,), np.float32),
            settings.paper,
        )
        states = storage.read_state(reader, description, "arms.")
        blend = _blend(reader) if settings.shared else None
        retired = np.zeros(history.shape[1], bool)
        if reader.version > 1:
            retired = reader.array("retired", retired.shape, bool)
        pairs = zip((history.users, history.items), history.shape, strict=True)
        if not (
            settings._complete
            and 0 < anchor <= len(history)
            and all(0 <= indices.min() <= indices.max() < count for indices, count in pairs)
            and storage.is_stack_of(states, history.shape[1], *arm_layout(features, settings)[:4])
        ):
            raise reader.damaged("its rows, ids and arms do not fit together")
        model = RecommenderModel(settings, history, features, states, anchor, origin, blend)
        retired_ids = history.item_ids.filter(retired)
        return RecommenderParts(model, last_time, LogFormat(columns, worth), retired_ids)


def _blend(reader: model_file.Reader) -> Logit:
    beta = reader.array("shared.beta", PRIOR.shape, np.float64)
    return Logit(beta, reader.array("shared.design", PRIOR.shape * 2, np.float64))


def _columns(roles: dict[str, str], width: int | None) -> ColumnChoice:
    entries = [f"{role}=" + name for role, name in dict(roles).items()]
    return ColumnChoice.parse(entries)._replace(width=width and checks.integer("width", width))


def _pack(ids: pl.Series) -> np.ndarray:
    # Reading a log refuses ids with line breaks.
    return np.frombuffer("\n".join(ids).encode(), np.uint8)


def _unpack(data: np.ndarray) -> pl.Series:
    return pl.Series(data.tobytes().decode().split("\n"), dtype=pl.String)
