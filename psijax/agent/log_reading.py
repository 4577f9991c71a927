"""A user's log, for one agent: finding its columns, checking it, and learning it."""

import copy
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from psijax._host.fingerprints import Fingerprints
from psijax._tables import Table, TableLike, cells
from psijax.agent import changes
from psijax.agent.arm_ids import REMOVED, UNKNOWN, ArmIds
from psijax.agent.core import Core
from psijax.agent.decision_log import OPTIONAL, DecisionLog, EncodedLog
from psijax.agent.offers import Limits
from psijax.agent.outcomes import REWARD

# Each reads a source of its own kind, or returns None. The tracker adds one. Given what an agent
# has learnt, it returns only the newer rows, and what the agent's `trackers` should then note.
Reader = Callable[[TableLike, Fingerprints | None], tuple[Table, dict[str, int]] | None]
READERS: list[Reader] = []


def read(
    core: Core, source: TableLike, ignore: Sequence[str], only_new: bool, **roles: str | None
) -> DecisionLog:
    """Open a log, given the names of its columns by role."""
    asked = {role: name for role, name in roles.items() if name is not None or role not in OPTIONAL}
    opened = (reader(source, core.fingerprints if only_new else None) for reader in READERS)
    source, trackers = next(filter(None, opened), (source, {}))
    table = core.encoder.read(source, ignore, [*asked.values(), *core.roles.values()])
    arm_id = core.arm_columns.arm_id if core.arm_columns else None
    log = DecisionLog.split(table, asked, core.roles, core.encoder.used, arm_id)
    return log._replace(trackers=trackers)


def with_removed_arms(core: Core, read: DecisionLog) -> Core:
    """Return a copy that also has the removed arms of a tracker's log, or else the same core.

    Such a log says in which rows they could still be chosen.
    """
    keys = cells.distinct_keys(read.table, read.roles["arm"], "arm")[0] if read.tracked else []
    if not (removed := [key for key in keys if core.ids.find(key) == REMOVED]):
        return core
    twin, blank = copy.copy(core), core.roster.row_from({}) if core.arm_columns else None
    rows = None if blank is None else np.tile(blank, (len(removed), 1))
    changes.make(changes.AddArms(ArmIds(removed), rows), twin)
    return twin


def _warn_of_misspelt_arms(core: Core, read: DecisionLog) -> None:
    if not core.arm_columns:
        read.warn_of_misspelt_arms(core.ids, np.array(core.runtime.policy().arms.rows))


def to_evaluate(core: Core, read: DecisionLog, allowed: object) -> EncodedLog:
    """Check a log with probabilities. Arms that are `allowed` are so in all its rows."""
    offer = None if allowed is None else core.roster.offer(Limits(allowed))
    xs, logged = core.encoder.many(read.contexts), read.probabilities()
    log = read.encoded(
        xs, core.roster, REWARD.within(core.settings.reward_range), offer, by_place=True
    )
    read.check_for_lacking_arms(log, core.ids)
    _warn_of_misspelt_arms(core, read)
    return log._replace(probabilities=logged)


def learn(core: Core, read: DecisionLog) -> None:
    """Learn all rows but those of removed arms, or after any failure none."""
    xs, reward = core.encoder.many(read.contexts), REWARD.within(core.settings.reward_range)
    whole = read.encoded(xs, core.roster, reward)
    is_unknown = (whole.arms.slots == UNKNOWN) & ~whole.is_known
    read.table.refuse(read.roles["arm"], is_unknown, core.ids.unknown("{}"))
    costs, log, before = read.mean_costs(whole, core.ids), whole.of_known_arms(), dict(vars(core))
    _warn_of_misspelt_arms(core, read)
    if len(log.rewards):
        hashed = log.hashed()
        if core.rows and log.overlaps(core.fingerprints, hashed):
            problem = f"the agent seems to have learnt rows of {read.table.source} already"
            warnings.warn(
                f"{problem}, and they now count twice. Give it only new rows", stacklevel=4
            )
        try:
            core.runtime = core.runtime.draft()
            core.learn_rows(log.take(log.weights > 0))
        except BaseException:
            vars(core).update(before)
            raise
        core.fingerprints.extend(hashed)
    core.skipped += len(whole.rewards) - len(log.rewards)
    core.roles = core.roles | read.roles
    core.fingerprints.trackers.update(read.trackers)
    core.fingerprints.last_rows.extend(read.last_row())
    changes.make(changes.SetCosts(costs, keeps_others=True), core)
