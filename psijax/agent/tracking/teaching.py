"""Teaching finished decisions to a model, in the same way in every process."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from psijax.agent.arm_ids import UNKNOWN
from psijax.agent.core import Core
from psijax.agent.outcomes import PLACE, REWARD
from psijax.agent.tracking import records
from psijax.agent.tracking.feature_history import FeatureHistory
from psijax.agent.tracking.stores.schema import Finished
from psijax.agent.tracking.stores.store import INVALID, Store

_MOST_ROWS, _MOST_FLOATS = 1024, 2**22  # that are read at once
_FEW_ROWS = 24  # so few are quicker one by one


class Outcome(NamedTuple):
    """A finished decision as `Core.learn` takes it."""

    number: int
    context: dict[str, object]
    arm: object  # an id, or a candidate
    reward: float
    place: float
    features: np.ndarray | None  # if the arm has others now


class Batch(NamedTuple):
    """Finished decisions as `Core.learn_held` takes them."""

    xs: np.ndarray
    slots: list[int]
    rewards: np.ndarray
    places: np.ndarray


def rows_at_once(core: Core) -> int:
    """Return how many decisions to read and learn in one step."""
    return min(_MOST_FLOATS // core.encoder.dim + 1, _MOST_ROWS)


class Teacher:
    """Decoding comes first, so that a damaged row changes nothing."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name, self._history = store, name, FeatureHistory(store)

    def batch(self, core: Core, rows: Sequence[Finished], changes: int) -> Batch | None:
        """Decode a column at a time, which is quicker and teaches the same as `decoded`.

        Return None if a row is damaged, or is not of an arm as the core now holds it.
        """
        rows = [row for row in rows if row.counts]
        if len(rows) < _FEW_ROWS or not core.rows or core.only_reward is not None:
            return None
        own: Any = Finished._make(zip(*rows, strict=True))
        if any(own.candidate) or any(own.served):
            return None
        try:
            arms = {text: records.load_arm(text) for text in set(own.arm)}
            held = {text: core.ids.find(arm) for text, arm in arms.items()}
            slots = [held[text] for text in own.arm]
            ages = set(zip(own.arm, own.changes, strict=True)) if core.arm_columns else ()
            if min(slots) < 0 or any(
                self._history.of(arms[text], age, changes) for text, age in ages
            ):
                return None
            for quantity, values in (REWARD, own.reward), (PLACE, own.place):
                list(map(quantity.one, set(values)))
            outcomes = np.array([own.reward, own.place], float)
            return Batch(core.encoder.flat_many(records.load_rows(own.context)), slots, *outcomes)
        except (*INVALID, ArithmeticError):
            return None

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
        outcomes: Batch | list[Outcome],
        last: int,
        after_each: Callable[[], None] | None = None,
    ) -> list[str]:
        """Learn up to the decision `last`. Return a message for each that is passed over."""
        # The default reward may lie outside the range, or the range may have changed since.
        low, high = core.settings.reward_range or (-math.inf, math.inf)
        if isinstance(outcomes, Batch):
            core.learn_held(*outcomes._replace(rewards=outcomes.rewards.clip(low, high)))
            outcomes = []
        problems, in_batch = [], len(outcomes) > 1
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
        for start in range(after, last, step := rows_at_once(core)):
            rows = self._store.decisions.finished(start, end := min(start + step, last))
            batch = self.batch(core, rows, changes)
            problems += self.teach(core, batch or [*self.decoded(core, rows, changes, False)], end)
        core.fingerprints.trackers[self._name] = last
        if problems:
            others = f". Nor can {len(problems) - 1:,} more" * (len(problems) > 1)
            warnings.warn(problems[0] + others, stacklevel=1)
