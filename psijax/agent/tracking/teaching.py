"""Teaching finished decisions to a model, in the same way in every process."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from psijax.agent.arm_ids import UNKNOWN
from psijax.agent.core import Core
from psijax.agent.outcomes import PLACE, REWARD
from psijax.agent.tracking import records
from psijax.agent.tracking.feature_history import FeatureHistory
from psijax.agent.tracking.stores.schema import Finished
from psijax.agent.tracking.stores.store import INVALID, Store

READ_AT_ONCE = 256


class Outcome(NamedTuple):
    """A finished decision as `Core.learn` takes it."""

    number: int
    context: dict[str, object]
    arm: object  # an id, or a candidate
    reward: float
    place: float
    features: np.ndarray | None  # if the arm has others now


class Teacher:
    """Decoding comes first, so that a damaged row changes nothing."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name, self._history = store, name, FeatureHistory(store)

    def decoded(
        self, core: Core, rows: Iterable[Finished], changes: int, has_all_arms: bool
    ) -> Iterator[Outcome]:
        """Yield those that count, for a core that has made so many changes.

        Raise only for what no tracker can have written.
        """
        for row in rows:
            if not row.counts:
                continue
            try:
                arm, candidate = records.shown_arm(row)
                features = None
                # A candidate that has only its id stands for that arm of the catalogue.
                if candidate and (len(candidate) > 1 or core.ids.find(arm) == UNKNOWN):
                    arm = candidate
                elif has_all_arms:
                    core.ids.slot(arm)
                if core.arm_columns and arm is not candidate:
                    earlier = map(core.roster.row_from, self._history.of(arm, row.changes, changes))
                    features = next((each for each in earlier if each is not None), None)
                outcome = REWARD.one(row.reward), PLACE.one(row.place), features
                yield Outcome(row.number, records.load_row(row.context), arm, *outcome)
            except INVALID:
                with self._store.decoding(f"decision {row.number}"):
                    raise

    def teach(
        self,
        core: Core,
        outcomes: list[Outcome],
        last: int,
        after_each: Callable[[], None] | None = None,
    ) -> list[str]:
        """Learn up to the decision `last`. Return a message for each that is passed over."""
        problems, in_batch = [], len(outcomes) > 1
        # The default reward may lie outside the range, or the range may have changed since.
        low, high = core.settings.reward_range or (-math.inf, math.inf)
        for number, context, arm, reward, place, features in outcomes:
            rows, reward = core.rows, low if reward < low else high if reward > high else reward
            try:
                x = core.encoder.flat(context)
                core.learn(x, arm, reward, 1, place, features, in_batch)
            except (*INVALID, ArithmeticError) as error:
                core.skipped += 1
                problems.append(
                    f"{self._store.label}: decision {number} cannot be learnt, and is counted in "
                    f"the agent's `skipped`: {error!r}"
                )
            if after_each and core.rows > rows:
                after_each()
        if in_batch:
            core.runtime.flush()
        core.fingerprints.trackers[self._name] = last
        return problems

    def catch_up(self, core: Core, after: int, last: int, changes: int) -> None:
        """Teach a core that no worker has yet those of these decisions that the log still has."""
        problems = []
        for start in range(after, last, READ_AT_ONCE):
            rows = self._store.decisions.finished(start, end := min(start + READ_AT_ONCE, last))
            problems += self.teach(core, list(self.decoded(core, rows, changes, False)), end)
        core.fingerprints.trackers[self._name] = last
        if problems:
            others = f". Nor can {len(problems) - 1:,} more" * (len(problems) > 1)
            warnings.warn(problems[0] + others, stacklevel=1)
