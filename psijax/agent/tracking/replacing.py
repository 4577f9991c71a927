"""Putting another model into a tracker that is in use."""

import dataclasses
import warnings
from typing import Any

from psijax._tables import listed
from psijax.agent import changes
from psijax.agent.arm_ids import key_of
from psijax.agent.core import Core
from psijax.agent.encoding.encoder import IGNORE, Encoder
from psijax.agent.tracking import creation, records, snapshots, tracker_log
from psijax.agent.tracking.stores.schema import Position
from psijax.agent.tracking.stores.store import Store
from psijax.agent.tracking.teaching import Teacher


def first_unseen(store: Store, core: Core, since: float | None) -> int:
    """Return the decision after which a new model goes on learning."""
    seen, (pruned, _) = tracker_log.last_seen(store, core.fingerprints), store.log.span()
    finished = store.progress().finished
    if since is not None:
        return max(seen, pruned, store.log.last_before(since, finished))
    if seen:
        tracker_log.warn_of_pruned(store, seen, pruned)
    elif core.rows and finished > pruned:
        warnings.warn(
            f"the agent has learnt no row that is known to be one of {store.label}, so it now "
            f"learns all {finished - pruned:,} of its finished decisions. To be known, a row needs "
            "its `id` and `time`. Or give `since`",
            stacklevel=4,
        )
    return max(seen, pruned)


def adapt(new: Core, old: Core) -> None:
    """Let the new core take the requests that were written for the old one."""
    lacking = [arm for arm in old.ids if new.ids.find(arm) < 0]
    revived = [arm for arm in new.ids if old.ids.find(arm) < 0 and key_of(arm) in old.ids.removed]
    for arms, problem in (
        (lacking, "lacks the arms {}, which are now removed"),
        (revived, "has the arms {}, which had been removed and are now chosen again"),
    ):
        if arms:
            warnings.warn(f"the new agent {problem.format(listed(arms))}", stacklevel=4)
    gone = [*old.ids.removed.recent, *map(key_of, lacking)]
    new.ids.removed.extend(key for key in gone if new.ids.find(key) < 0)
    new.encoder = _also_ignoring(new.encoder, old.encoder)
    if new.arm_columns and old.arm_columns:
        encoder = _also_ignoring(new.arm_columns.encoder, old.arm_columns.encoder)
        new.arm_columns = dataclasses.replace(new.arm_columns, encoder=encoder)
    if old.room > new.room and 2 * len(new.ids) >= len(old.ids):
        changes.MakeRoom(old.room).apply(new)  # so that the workers' programs may still fit
    new.refresh()


def _also_ignoring(new: Encoder, old: Encoder) -> Encoder:
    lacking = [name for name in old.kinds if name not in new.kinds]
    described: dict[str, Any] = {**new.describe(), "ignored": new.ignored + lacking}
    return Encoder.from_description(**described)


def switch(
    store: Store, core: Core, position: Position, outline: dict[str, Any] | None
) -> tuple[bool, int]:
    """Teach a core what has finished after its position, and make it the tracker's next change.

    That fails if another change or snapshot comes first. Return whether it has succeeded, and the
    last decision that the core has now learnt.
    """
    about, brought, learnt = store.about(), core.rows, position.decisions
    # The second pass is short, so that the workers have little to learn after it.
    for _ in range(2):
        after, learnt = learnt, max(learnt, store.progress().finished)
        Teacher(store, about.name).catch_up(core, after, learnt, position.changes)
    position = Position(learnt, position.changes + 1)
    number = store.claim_snapshot(position, 0)
    assert number is not None
    # A column that is now ignored keeps its kind in the log.
    kinds = {n: k for n, k in core.encoder.kinds.items() if k != IGNORE or n not in about.kinds}
    about = about._replace(kinds=about.kinds | kinds, latest_agent=outline or about.latest_agent)
    value = records.dumps(
        {"arms": len(core.ids), "rows": brought, "caught_up": core.rows - brought}
    )
    with snapshots.written(store, number, core) as size:
        return store.replace(
            (number, size, position), value, creation.listed_arms(core), about
        ), learnt
