"""A request as a tracker takes it: its id, its plain values, and whether it is a retry."""

import json
import secrets
import time
import warnings
import zlib
from typing import Any, NamedTuple, Self

import numpy as np

from psijax._tables import ids, shown
from psijax.agent.arm_ids import ArmId, key_of, portable
from psijax.agent.core import Core, Decision
from psijax.agent.offers import Limits, Offer
from psijax.agent.tracking import records
from psijax.agent.tracking.stores.schema import NewDecision


def new_key() -> str:
    """Ids that begin with the time are neighbours in an index, so few of its pages are written."""
    return f"{time.time_ns() >> 20:011x}{secrets.token_hex(10)}"


def key(id: ArmId, name: str = "id", may_be_empty: bool = False) -> str:
    """An id is found by its text, so the 7 of a request is the "7" of a URL."""
    text = "" if ids.is_missing(id) else ids.spell(id)
    if ids.is_many(id) or not (text.strip() or may_be_empty):
        raise ValueError(f"{name} must be one text or number that is not empty, got {shown(id)}")
    return text


def spellings(id: ArmId, name: str = "id") -> list[str]:
    """Return the keys that an id may stand for, since JSON and pandas can turn 7 into 7.0.

    The first is as it was given, and the last is the plainest.
    """
    text = key(id, name, may_be_empty=name == "id")
    if whole := ids.WHOLE_FLOAT.fullmatch(text):
        return [text, whole[1]]
    return [text, f"{text}.0", text] if text.isdigit() else [text]


class PlainRequest(NamedTuple):
    """What the agent decides on, and the store keeps."""

    context: dict[str, Any]
    limits: Limits

    @classmethod
    def of(cls, core: Core, context: object, limits: Limits) -> Self:
        """Simplify what a caller gave."""
        allowed, candidates, exclude, costs = limits
        if candidates is not None:
            candidates = records.simplified_candidates(core.arm_columns, candidates)
        if allowed is not None and not (isinstance(allowed, np.ndarray) and allowed.ndim == 1):
            allowed = core.ids.as_list(allowed)
        exclude = None if exclude is None else core.ids.as_list(exclude)
        return cls(
            records.simplified(core.encoder, context), Limits(allowed, candidates, exclude, costs)
        )

    def _checksum(self) -> int:
        """Return one of the arms that it offers, in which their order does not count."""
        given: Any = self.limits[:3]
        texts = [None if own is None else sorted(map(_spelt, own)) for own in given]
        return zlib.crc32(json.dumps(texts).encode())

    def stored(
        self, core: Core, key: str, offer: Offer, decisions: list[Decision], has_id: bool
    ) -> list[NewDecision]:
        """Return its decisions as they are stored. `key` is the first one's id."""
        allowed: list[Any] = []
        candidates: Any = self.limits.candidates
        if core.arm_columns and candidates:
            allowed = [records.with_portable_id(each, core.arm_columns) for each in candidates]
        elif self.limits.allowed is not None:
            allowed = portable(core.ids[slot] for slot in offer.members.tolist())
        barred: Any = self.limits.exclude or ()
        excluded = barred and [offer.arm(at) for at in map(offer.position, barred) if at >= 0]
        request = (
            records.dumps(self.context),
            records.dumps(allowed) if allowed else None,
            records.dumps(portable(excluded)) if excluded else None,
            self._checksum() if has_id else None,
        )
        rows = []
        for place, (arm, probability) in enumerate(decisions, 1):
            at = offer.position(arm)
            cost = float(str(offer.costs[at])) if offer.costs[at] else None
            own = place, records.dump_arm(arm), probability, cost
            chosen = records.dumps(allowed[at]) if candidates else None
            id, rest = (key, request) if place == 1 else (f"{key}#{place}", ())
            rows.append(NewDecision(id, *own, chosen, *rest))
        return rows

    def check_retry(
        self, core: Core, first: NewDecision, context: dict[str, Any], decisions: list[Decision]
    ) -> None:
        """Warn if its id was that of another request. Raise if it bars an arm of that one's."""
        is_same = _spelt(context) == _spelt(self.context)
        if is_same and first.limits in (None, self._checksum()):
            return
        problem = f"the id {first.id!r:.80} was used before, with other "
        problem += "arms on offer" if is_same else "values in the context"
        offer = core.roster.offer(self.limits)
        for arm, _ in decisions:
            if (at := offer.position(arm)) < 0 or offer.costs[at] == np.inf:
                raise ValueError(f"{problem}, and its arm {shown(arm)} is not allowed now")
        warnings.warn(
            f"{problem}. It gets its old ticket: give each request its own id", stacklevel=6
        )


def _spelt(arm: Any) -> str:
    """Return an id, a candidate or a context as text that is the same in every process."""
    if isinstance(arm, dict):
        cells = ((str(name), _spelt(value)) for name, value in arm.items())
        return json.dumps(sorted(each for each in cells if each[1]))
    return (
        str(arm.tolist() if isinstance(arm, np.ndarray) else arm)
        if ids.is_many(arm)
        else key_of(arm)
    )
