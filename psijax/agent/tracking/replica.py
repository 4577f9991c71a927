"""One process's copy of a tracker's agent, which follows the store."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TypeVar

from psijax.agent import changes
from psijax.agent.core import Core
from psijax.agent.files import storage
from psijax.agent.tracking import snapshots, stored_changes
from psijax.agent.tracking.silence import SilenceWatch
from psijax.agent.tracking.stores.schema import UPGRADE, Position, Progress, StoredChange
from psijax.agent.tracking.stores.store import Store
from psijax.agent.tracking.teaching import Teacher, rows_at_once
from psijax.policy import Policy, upgrading

T = TypeVar("T")


def untrained(store: Store, settings: dict[str, object]) -> Core:
    """Return the agent of a store that is being read, with these settings, and nothing learnt."""
    core, position, _ = snapshots.read(store)
    for number in range(position.changes + 1, store.progress().changes + 1):
        with store.decoding(f"change {number}"):
            if (change := store.change(number)[1]).kind != UPGRADE:  # type: ignore[index]
                changes.make(stored_changes.loaded(change, core), core)
    return core.untrained(dataclasses.replace(core.settings, **settings))  # type: ignore[arg-type]


class Replica:
    """The core and its position. It takes no lock.

    What was finished before a file's `UPGRADE` is learnt with the fixed priors of that time, so
    that the agent then predicts what it did.
    """

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name, self._watch = store, name, SilenceWatch(store)
        self._reload(None)

    def _reload(self, draws: int | None) -> None:
        self._is_sound, self._teacher = False, Teacher(self._store, self._name)
        with self._store.one_state():
            self.core, self.position, version = snapshots.read(self._store)
            progress = self._store.progress()
        self._server_start, self._has_all_arms = progress.server_start, not progress.replaced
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
        if (
            not self._is_sound
            or lag > snapshots.interval(progress.snapshot_bytes)
            or progress.replaced > self.position.changes
            # A standby that has taken over, or a backup, may lack what this process has learnt.
            or progress.server_start != self._server_start
        ):
            self._reload(self.core.draws)
        while self.position.changes < progress.changes:
            number = self.position.changes + 1
            if (found := self._store.change(number)) is None:
                self._skip_pruned(f"change {number}")
                continue
            with self._store.decoding(f"change {number}"):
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
            end = min(last, done + rows_at_once(self.core))
            rows = self._store.decisions.finished(done, end)
            if len(rows) < end - done:
                self._skip_pruned(f"a decision from {done + 1} to {end}")
                continue
            core, made = self.core, self.position.changes
            outcomes = self._teacher.decoded(core, rows, made, self._has_all_arms)
            if self._is_old:
                outcomes = (each._replace(place=1) for each in outcomes)
            batch = None if self._is_old else self._teacher.batch(core, rows, made)
            given = core, batch or list(outcomes), end, self._forget if self._is_old else None
            for problem in self._step(self._teacher.teach, *given, to=(end, made)):
                warnings.warn(problem, stacklevel=1)
            core.warn_of_rewards(counts_choices=False)
            self._watch.see(rows)

    def _forget(self) -> None:
        """Do so as the release of an old file did."""
        if half_life := self.core.settings.half_life:
            every, factor = upgrading.forgetting(half_life)
            if not self.core.rows % every:
                self._edit(lambda state: upgrading.forgotten(state, factor))

    def _skip_pruned(self, what: str) -> None:
        """Only what the snapshot holds is ever pruned."""
        if self._store.progress().snapshot.work <= self.position.work:
            raise self._store.damaged(f"{what} is missing")
        self._reload(self.core.draws)

    def _step(self, work: Callable[..., T], *arguments: object, to: tuple[int, int]) -> T:
        """After an error or Ctrl-C it is not known if the step was taken, so the model reloads."""
        self._is_sound = False
        result = work(*arguments)
        self.position, self._is_sound = Position(*to), True
        return result
