"""One process's copy of a tracker's agent, which follows the file."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from psijax.agent import changes
from psijax.agent.arm_ids import UNKNOWN
from psijax.agent.core import Core
from psijax.agent.files import storage
from psijax.agent.outcomes import PLACE, REWARD
from psijax.agent.tracking import records, schema, snapshots, stored_changes
from psijax.agent.tracking.ledger import UPGRADE, Ledger, Progress, StoredChange
from psijax.agent.tracking.snapshots import Position
from psijax.policy import Policy, upgrading

T = TypeVar("T")

_READ_AT_ONCE = 256


def untrained(path: Path, settings: dict[str, object]) -> Core:
    """Return a file's agent with its latest arms, these settings, and nothing learnt."""
    with schema.reading(path) as (database, _):
        (core, position, _), ledger = snapshots.read(database), Ledger(database)
        for number in range(position.changes + 1, ledger.progress().changes + 1):
            with schema.decoding(database, f"change {number}"):
                if (change := ledger.change(number)[1]).kind != UPGRADE:  # type: ignore[index]
                    changes.make(stored_changes.loaded(change, core), core)
    return core.untrained(dataclasses.replace(core.settings, **settings))  # type: ignore[arg-type]


class _Finished(NamedTuple):
    """A decision whose wait is over, as `Agent.learn` takes it."""

    context: dict[str, object]
    arm: object
    reward: float
    place: float


class Replica:
    """The core and its position. It takes no lock.

    What was finished before a file's `UPGRADE` is learnt with the fixed priors of that time, so
    that the agent then predicts what it did.
    """

    def __init__(self, ledger: Ledger, name: str) -> None:
        self._ledger, self._database, self._name = ledger, ledger.database, name
        self._reload(None)

    def _reload(self, draws: int | None) -> None:
        self._is_sound = False
        with self._database.transaction(writes=False):
            self.core, self.position, version = snapshots.read(self._database)
        self.core.draws = self.core.draws if draws is None else draws
        self._is_old = version < storage.FIRST_WITH_POLICY
        if self._is_old:
            self._edit(upgrading.held)
        self._is_sound = True

    def _edit(self, change: Callable[[Policy], Policy]) -> None:
        self.core.runtime = self.core.runtime.changed(change)
        self.core.refresh()

    def follow(self, progress: Progress, most: int) -> None:
        """Make all the changes that are new, and learn up to so many decisions after them."""
        lag = progress.snapshot.work - self.position.work
        if not self._is_sound or lag > snapshots.interval(progress.snapshot_bytes):
            self._reload(self.core.draws)
        while self.position.changes < progress.changes:
            number = self.position.changes + 1
            if (found := self._ledger.change(number)) is None:
                self._skip_dropped(f"change {number}")
                continue
            with schema.decoding(self._database, f"change {number}"):
                self._learn_up_to(found[0])
                if self.position.changes < number:
                    self._step(self._apply, found[1], to=(self.position.decisions, number))
        self._learn_up_to(min(progress.finished, self.position.decisions + most))

    def _apply(self, change: StoredChange) -> None:
        if change.kind != UPGRADE:
            changes.make(stored_changes.loaded(change, self.core), self.core)
        elif self._is_old:
            self._edit(upgrading.released)
            self._is_old = False

    def _learn_up_to(self, last: int) -> None:
        while (done := self.position.decisions) < last:
            rows = self._ledger.finished(done, end := min(last, done + _READ_AT_ONCE))
            if len(rows) < end - done:
                self._skip_dropped(f"a decision from {done + 1} to {end}")
                continue
            for number, *stored in rows:
                with schema.decoding(self._database, f"decision {number}"):
                    decision = _decoded(self.core, *stored)
                problem = self._step(
                    self._learn, number, decision, to=(number, self.position.changes)
                )
                if problem:
                    warnings.warn(
                        f"{self._database.path}: decision {number} cannot be learnt, and is "
                        f"counted in the agent's `skipped`: {problem}",
                        stacklevel=1,
                    )
            self.core.warn_of_rewards(counts_choices=False)

    def _skip_dropped(self, what: str) -> None:
        """Only what the snapshot holds is ever dropped."""
        if self._ledger.progress().snapshot.work <= self.position.work:
            raise self._database.damaged(f"{what} is missing")
        self._reload(self.core.draws)

    def _step(self, work: Callable[..., T], *arguments: object, to: tuple[int, int]) -> T:
        """After an error or Ctrl-C it is not known if the step was taken, so the model reloads."""
        self._is_sound = False
        result = work(*arguments)
        self.position, self._is_sound = Position(*to), True
        return result

    def _learn(self, number: int, decision: _Finished) -> str | None:
        """Return why a decision is passed over, if it is. Every process does the same with it."""
        core, (context, arm, reward, place) = self.core, decision
        core.fingerprints.trackers[self._name], rows = number, core.rows
        # The default reward may lie outside the range, or the range may have changed since.
        low, high = core.settings.reward_range or (reward, reward)
        try:
            x = core.encoder.one(context)
            core.learn(x, arm, min(max(reward, low), high), 1, 1 if self._is_old else place)
        except (*schema.INVALID, ArithmeticError) as error:
            core.skipped += 1
            return repr(error)
        if self._is_old and core.settings.half_life and core.rows > rows:
            every, factor = upgrading.forgetting(core.settings.half_life)
            if not core.rows % every:
                self._edit(lambda state: upgrading.forgotten(state, factor))
        return None


def _decoded(
    core: Core, arm: str, reward: object, place: object, candidate: str | None, context: str
) -> _Finished:
    """Raise only for what no tracker can have written."""
    chosen = records.load_arm(arm)
    if candidate is None:
        core.ids.slot(chosen)
    elif len(row := records.load_row(candidate)) > 1 or core.ids.find(chosen) == UNKNOWN:
        chosen = row  # One that has only its id stands for that arm of the catalogue.
    return _Finished(records.load_row(context), chosen, REWARD.one(reward), PLACE.one(place))
