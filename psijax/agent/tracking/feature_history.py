"""The features that arms had before they were changed or removed.

An agent keeps only encoded features, which mean nothing to one that encodes in another way. So a
change holds, as JSON, the encoded features that its arms had `before`, with their values if an
earlier change has those, and the values that it has `given` them.
"""

import bisect
import json
from collections import defaultdict
from typing import Any

import numpy as np

from psijax.agent import changes
from psijax.agent.arm_ids import key_of
from psijax.agent.core import Core
from psijax.agent.encoding.plain_values import plain_contexts
from psijax.agent.tracking import records
from psijax.agent.tracking.stores.store import Store

_MOST_GIVEN = 2**22  # coordinates of one change whose values are kept
_SPARE_CHANGES = 64


class FeatureHistory:
    """It reads each change once, and holds those after `_first`, up to `_last`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._start_after(0)
        self._given: dict[str, Any] = {}
        self._last_given = 0

    def _start_after(self, number: int) -> None:
        self._first = self._last = number
        self._before = defaultdict[str, list[tuple[int, str, Any]]](list)

    def _read(self, after: int, last: int) -> list[tuple[int, Any]]:
        found = self._store.histories(after, last) if after < last else []
        return [(number, json.loads(text)) for number, text in found]

    def of(self, arm: object, made_after: int, latest: int) -> list[Any]:
        """Return what `Roster.row_from` takes for the features that an arm had after a change.

        The encoded ones come first. There are none if it has the same after the `latest` change.
        """
        if made_after >= latest:
            return []
        is_stale = made_after - self._first > _SPARE_CHANGES + latest - made_after
        if made_after < self._first or is_stale:
            self._start_after(made_after)
        for number, history in self._read(self._last, latest):
            for key, (encoded, values) in history["before"].items():
                self._before[key].append((number, encoded, values))
        self._last, own = max(self._last, latest), self._before.get(key_of(arm), [])
        at = bisect.bisect_right(own, made_after, key=lambda each: each[0])
        if at == len(own) or own[at][0] > latest:
            return []
        _, encoded, values = own[at]
        return [encoded] if values is None else [encoded, records.unpacked(values)]

    def record(self, change: changes.Change, core: Core, number: int) -> str | None:
        """Return the history of a change that is about to be made, and will have this number."""
        if core.arm_columns is None or not isinstance(change, changes.AddArms | changes.RemoveArms):
            return None
        arms = list(change.ids if isinstance(change, changes.AddArms) else change.arms)
        slots, given = np.array([*map(core.ids.find, arms)], int), {}
        rows, differs = core.runtime.held_rows(np.maximum(slots, 0)), slots >= 0
        if isinstance(change, changes.AddArms):
            differs &= (rows != change.rows).any(axis=1)
            encoder = core.arm_columns.encoder
            if change.table is not None and len(arms) * encoder.dim <= _MOST_GIVEN:
                values = (
                    records.simplified(encoder, each)
                    for each in plain_contexts(encoder, change.table)
                )
                given = dict(zip(map(key_of, arms), values, strict=True))
        for _, history in self._read(self._last_given, number - 1):
            for key in history["before"]:
                self._given.pop(key, None)
            self._given |= history["given"]
        self._last_given, before = number - 1, {}
        for slot, row in zip(slots[differs], rows[differs], strict=True):
            key = key_of(core.ids[slot])
            before[key] = core.roster.spelt(row), self._given.get(key)
        return records.dumps({"before": before, "given": given}) if before or given else None
