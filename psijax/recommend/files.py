"""A recommender in a model file."""

import dataclasses
import math
import os

import jax
import numpy as np
import polars as pl

from psijax import checks, container, registry, storage
from psijax.datasets.logs.columns import Choice
from psijax.recommend.features import Features
from psijax.recommend.history import History
from psijax.recommend.model import Model
from psijax.recommend.settings import Settings
from psijax.state import State


def write(
    path: str | os.PathLike[str], model: Model, last_time: float | None, columns: Choice | None
) -> None:
    """Write everything that recommending and updating need."""
    history = model.history
    settings = dataclasses.asdict(model.settings)
    meta = {
        "kind": "recommender",
        # JSON has no infinity.
        "settings": {
            name: None if value == math.inf else value for name, value in settings.items()
        },
        "anchor": model.anchor,
        "last_time": last_time,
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
    }
    container.write(path, meta, arrays | storage.named_arrays(model.states, "arms."))


def read(path: str | os.PathLike[str]) -> tuple[Model, float | None, Choice | None]:
    """Read the model, the time of its latest row, and the columns of its log."""
    with container.read(path) as reader:
        meta = reader.meta
        storage.require_kind(reader, "recommender")
        try:
            half_life = meta["settings"]["half_life"] or math.inf
            settings = Settings(**meta["settings"] | {"half_life": half_life})
            anchor, description = checks.integer("anchor", meta["anchor"]), meta["arms"]
            last_time = None if meta["last_time"] is None else float(meta["last_time"])
            if not math.isfinite(last_time or 0):
                raise ValueError(f"last_time is {last_time}")
            columns = _columns(**meta["columns"]) if "columns" in meta else None
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise reader.damaged(f"its settings are not valid: {error}") from None
        users = reader.array("users", (None,), np.int32)
        history = History(
            _unpack(reader.array("user_ids", (None,), np.uint8)),
            _unpack(reader.array("item_ids", (None,), np.uint8)),
            users,
            reader.array("items", users.shape, np.int32),
            reader.array("rewards", users.shape, np.float32),
        )
        features = Features(
            reader.array("item_features", (history.shape[1], settings.features), np.float32),
            reader.array("strengths", (settings.features,), np.float32),
            settings.paper,
        )
        states = storage.read_state(reader, description, "arms.")
        pairs = zip((history.users, history.items), history.shape, strict=True)
        if not (
            settings._complete
            and 0 < anchor <= len(history)
            and all(0 <= indices.min() <= indices.max() < count for indices, count in pairs)
            and _is_stack_for(states, settings, history.shape[1])
        ):
            raise reader.damaged("its rows, ids and arms do not fit together")
        return Model(settings, history, features, states, anchor), last_time, columns


def _columns(roles: dict[str, str], width: int | None) -> Choice:
    entries = [f"{role}=" + name for role, name in dict(roles).items()]
    return Choice.parse(entries)._replace(width=width and checks.integer("width", width))


def _is_stack_for(states: object, settings: Settings, items: int) -> bool:
    if not isinstance(states, State) or states.ridge.ndim != 1 or len(states.ridge) < items:
        return False
    sizes = int(settings._number("features")) + (not settings.paper), settings.rank
    try:
        expected = jax.eval_shape(
            lambda key: registry.build(str(settings.algorithm), key, *sizes, 1.0, settings.buffer),
            jax.random.key(0),
        )
    except (TypeError, ValueError, OverflowError):
        return False
    return storage.describe(expected) == storage.describe(states) | {"stack": []}


def _pack(ids: pl.Series) -> np.ndarray:
    # Reading a log refuses ids with line breaks.
    return np.frombuffer("\n".join(ids).encode(), np.uint8)


def _unpack(data: np.ndarray) -> pl.Series:
    return pl.Series(data.tobytes().decode().split("\n"), dtype=pl.String)
