"""A user's log, for one agent: finding its columns, checking it, and learning it."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from psijax._tables import TableLike
from psijax.agent import changes
from psijax.agent.arm_ids import UNKNOWN
from psijax.agent.core import Core
from psijax.agent.decision_log import OPTIONAL, DecisionLog, EncodedLog
from psijax.agent.offers import Offer
from psijax.agent.outcomes import REWARD

# Each turns a source of its own kind into a table, and returns any other as it is. The tracker adds
# one for its file.
READERS: list[Callable[[TableLike], TableLike]] = []


def read(core: Core, source: TableLike, ignore: Sequence[str], **roles: str | None) -> DecisionLog:
    """Open a log, given the names of its columns by role."""
    asked = {role: name for role, name in roles.items() if name is not None or role not in OPTIONAL}
    for reader in READERS:
        source = reader(source)
    table = core.encoder.read(source, ignore, [*asked.values(), *core.roles.values()])
    arm_id = core.arm_columns.arm_id if core.arm_columns else None
    return DecisionLog.split(table, asked, core.roles, core.encoder.used, arm_id)


def _warn_of_misspelt_arms(core: Core, read: DecisionLog) -> None:
    if not core.arm_columns:
        read.warn_of_misspelt_arms(core.ids, np.array(core.runtime.policy().arms.rows))


def to_evaluate(core: Core, read: DecisionLog, offer: Offer | None) -> EncodedLog:
    """Check a log with probabilities. An `offer` holds for all its rows."""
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
    changes.make(changes.SetCosts(costs, keeps_others=True), core)
