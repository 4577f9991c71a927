"""Contexts, candidates and ids as the JSON of a tracker, which keeps all that is encoded."""

import base64
import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psijax._tables import ids, lists, shown
from psijax._tables.formats.frames import is_frame
from psijax.agent.arm_ids import from_json, key_of, to_json
from psijax.agent.catalogue import arm_table
from psijax.agent.catalogue.arm_columns import ArmColumns
from psijax.agent.core import Core
from psijax.agent.encoding import values
from psijax.agent.encoding.column_kinds import Number
from psijax.agent.encoding.encoder import IGNORE, Encoder
from psijax.agent.encoding.list_kinds import Tags, Vector
from psijax.agent.tracking.stores.schema import Finished

_VECTOR_DTYPES = {name: np.dtype(name) for name in ("<f4", "<f8")}


def simplified(encoder: Encoder, row: object) -> dict[str, Any]:
    """Return a flat dict of Python's own scalars, lists of tags, and arrays for vectors.

    The agent decides on this, and not on the row as it came. So it later learns the same context,
    and a value that cannot be encoded is refused before it is stored.
    """
    kinds = encoder.kinds
    if type(row) is not dict or not row.keys() <= kinds.keys():
        row = {name: value for name, value in encoder.by_name(row).items() if name in kinds}
    if ids.SCALARS.issuperset(map(type, row.values())):
        return row
    return {name: _simplified(kinds[name], value) for name, value in row.items()}


def _simplified(kind: str, value: Any) -> Any:
    if type(value) in ids.SCALARS:
        return value
    if ids.is_missing(value):
        return None
    try:
        if kind == Number.kind:
            return int(value) if isinstance(value, np.integer) else values.number(value)
        if kind == Vector.kind:
            return lists.numbers(value)
        if kind == Tags.kind and lists.is_list(value):
            return lists.items(value)
    except ValueError:
        return value  # for the encoder to refuse, with the name of its column
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    return value if ids.is_many(value) and kind != IGNORE else ids.spell(value)


def simplified_candidates(columns: ArmColumns | None, given: object) -> list[dict[str, Any]]:
    """Do `simplified` for each one's features. The ids stay as they are."""
    rows = arm_table.candidate_dicts(given, columns)
    assert columns
    for at, row in enumerate(rows):
        arm = row.pop(columns.arm_id)
        try:
            rows[at] = {columns.arm_id: arm} | simplified(columns.encoder, row)
        except ValueError as error:
            raise ValueError(f"the arm {shown(arm)}: {error}") from None
    return rows


def _packed(vector: np.ndarray) -> dict[str, str]:
    """Writing an embedding in digits takes longer than a whole round."""
    with np.errstate(over="ignore"):
        dtype = "<f4" if (vector.astype("<f4") == vector).all() else "<f8"
    return {dtype: base64.b64encode(vector.astype(dtype).tobytes()).decode()}


def _unpacked(value: Any) -> Any:
    if type(value) is not dict:
        return value
    ((dtype, digits),) = value.items()
    return np.frombuffer(base64.b64decode(digits), _VECTOR_DTYPES[dtype]).astype(float)


dumps = json.JSONEncoder(separators=(",", ":"), default=_packed).encode


def unpacked(row: dict[str, Any]) -> dict[str, Any]:
    """Restore the vectors of a row from JSON. A row is flat, so only they are objects in it."""
    return {name: _unpacked(value) for name, value in row.items()}


def load_row(text: str) -> dict[str, Any]:
    """Undo `dumps` for a context or a candidate."""
    row = json.loads(text)
    return unpacked(row) if dict in map(type, row.values()) else row


def load_rows(texts: Sequence[str]) -> list[dict[str, Any]]:
    """Do `load_row` for each, in one call of the parser."""
    if len(rows := json.loads(text := f"[{','.join(texts)}]")) != len(texts):
        raise ValueError("a text is not one row")
    return [*map(unpacked, rows)] if text.count("{") > len(rows) else rows


def dump_arm(arm: Any) -> str:
    """Spell an id so that it comes back with its type."""
    return dumps(to_json([arm])[0])


@functools.lru_cache(maxsize=1024)
def load_arm(text: str) -> Any:
    """Undo `dump_arm`."""
    return from_json([json.loads(text)])[0]


def with_portable_id(candidate: Mapping[str, Any], columns: ArmColumns) -> dict[str, Any]:
    """Return a candidate whose id JSON can hold. An id is also found by its text."""
    arm = candidate[columns.arm_id]
    return {**candidate, columns.arm_id: arm if type(arm) in (str, int) else ids.cell_key(arm)}


def dump_served(core: Core, served: object) -> str:
    """Check the arm that was shown in place of the chosen one: an id, or a dict with features."""
    if not arm_table.is_row(served):
        slot = core.ids.slot(served)
        return dumps([dump_arm(core.ids[slot] if slot >= 0 else key_of(served)), None])
    arm = arm_table.one(served, core.arm_columns).ids[0]
    assert core.arm_columns
    given = served if is_frame(served) else [dict(served)]  # type: ignore[call-overload]
    (candidate,) = simplified_candidates(core.arm_columns, given)
    return dumps([dump_arm(arm), dumps(with_portable_id(candidate, core.arm_columns))])


def shown_arm(row: Finished) -> tuple[Any, dict[str, Any] | None]:
    """Return the id of the arm that was shown, and its dict if it was a candidate."""
    arm, candidate = json.loads(row.served) if row.served else (row.arm, row.candidate)
    return load_arm(arm), None if candidate is None else load_row(candidate)
