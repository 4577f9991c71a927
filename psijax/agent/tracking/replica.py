"""One process's copy of a tracker's agent, which follows the file."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from psijax._tables import ids
from psijax.agent.agent import Agent, parts_of
from psijax.agent.allowed import ALL, Offer
from psijax.agent.arm_ids import UNKNOWN, ArmIds, from_json, to_json
from psijax.agent.decision_log import one_reward
from psijax.agent.fingerprints import Fingerprints
from psijax.agent.settings import refuse_fixed_setting
from psijax.agent.storage import AgentParts
from psijax.agent.tracking import records, schema, snapshots
from psijax.agent.tracking.ledger import Change, Ledger, Progress
from psijax.agent.tracking.snapshots import Position

T = TypeVar("T")

_READ_AT_ONCE = 256


def agent_of(parts: AgentParts) -> Agent:
    """Return an ordinary agent."""
    (agent := Agent.__new__(Agent)).__setstate__(parts)
    return agent


def apply(agent: Agent, change: Change) -> None:
    """Make a change in this agent alone."""
    value = json.loads(change.value)
    if change.kind == "settings":
        for name, setting in value.items():
            Agent._change_setting(agent, name, setting)
    elif change.kind == "remove":
        Agent.remove_arms(agent, value)
    elif change.kind == "add":
        rows = None
        if change.features is not None:
            rows = np.frombuffer(change.features, "<f4").reshape(len(value), -1)
        agent._add(ArmIds(from_json(value)), rows)
    else:
        raise ValueError(f"its kind is {change.kind!r:.60}")


def untrained(path: Path, settings: dict[str, Any]) -> Agent:
    """Return a file's agent with its latest arms, these settings, and nothing learnt."""
    with schema.reading(path) as (database, _):
        (parts, position), ledger = snapshots.read(database), Ledger(database)
        agent = agent_of(parts)
        for number in range(position.changes + 1, ledger.progress().changes + 1):
            with schema.decoding(database, f"change {number}"):
                apply(agent, ledger.change(number)[1])  # type: ignore[index]
    parts = parts_of(agent)
    own = dataclasses.replace(parts.learner.settings, **settings)
    learner = dataclasses.replace(parts.learner, settings=own).untrained()
    fingerprints = Fingerprints(parts.encoder.nnz)
    return agent_of(parts._replace(learner=learner, fingerprints=fingerprints, draws=0, skipped=0))


class TrackedAgent(Agent):
    """An agent that learns only from its tracker. Changes go through the file, to all processes.

    A copy of it, or a file that it saves, is an ordinary agent.
    """

    # Requests are counted as they are learnt, since the others' would be missed.
    _counts_requests = False

    def __init__(self, parts: AgentParts, publish: Callable[[Change], None]) -> None:
        self.__setstate__(parts)
        self._publish = publish

    def __reduce__(self) -> tuple[Any, ...]:
        return agent_of, (self.__getstate__(),)

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_":
            refuse_fixed_setting(name)
        super().__setattr__(name, value)

    def _change_setting(self, name: str, value: Any) -> None:
        checked = dataclasses.replace(self._learner.settings, **{name: value})
        self._publish(Change("settings", records.dumps({name: getattr(checked, name)})))

    def add_arms(self, arms: Any) -> None:
        """Add arms in all processes."""
        given, rows = self._new_arms(arms)
        if len(given):
            features = None if rows is None else rows.astype("<f4").tobytes()
            self._publish(Change("add", records.dumps(to_json(given.arms)), features))

    def remove_arms(self, arms: Iterable[Any]) -> None:
        """Remove arms in all processes."""
        if keys := [ids.cell_key(arm) for arm in self._arm_ids.as_list(arms)]:
            self._publish(Change("remove", records.dumps(keys)))

    def learn(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse, since the other processes would not learn it."""
        raise ValueError(
            "a tracker's agent learns only from the tracker: call its reward(). To start from a "
            "log, teach that to the agent before you make the tracker"
        )

    learn_log = learn

    def _warn_of_clicks_alone(self) -> None:
        """A tracker learns the other decisions too."""


class _Lesson(NamedTuple):
    """A finished decision, as `Agent.learn` takes it."""

    context: dict[str, Any]
    arm: Any
    reward: float
    offer: Offer


class Replica:
    """The agent and its position. It takes no lock."""

    def __init__(self, ledger: Ledger, name: str, publish: Callable[[Change], None]) -> None:
        self._ledger, self._database, self._name = ledger, ledger.database, name
        parts, self.position = self._snapshot()
        self.agent, self._is_sound = TrackedAgent(parts, publish), True

    def _snapshot(self) -> tuple[AgentParts, Position]:
        with self._database.transaction(writes=False):
            return snapshots.read(self._database)

    def _reload(self) -> None:
        self._is_sound = False
        parts, self.position = self._snapshot()
        with self.agent._changing, self.agent._lock:
            self.agent._take(parts._replace(draws=self.agent._draws))
        self._is_sound = True

    def follow(self, progress: Progress, most: int) -> None:
        """Make all the changes that are new, and learn up to so many decisions after them."""
        lag = progress.snapshot.work - self.position.work
        if not self._is_sound or lag > snapshots.interval(progress.snapshot_bytes):
            self._reload()
        while self.position.changes < progress.changes:
            number = self.position.changes + 1
            if (found := self._ledger.change(number)) is None:
                self._skip_dropped(f"change {number}")
                continue
            with schema.decoding(self._database, f"change {number}"):
                self._learn_up_to(found[0])
                if self.position.changes < number:
                    self._step(apply, self.agent, found[1], to=(self.position.decisions, number))
        self._learn_up_to(min(progress.finished, self.position.decisions + most))

    def _learn_up_to(self, last: int) -> None:
        while (done := self.position.decisions) < last:
            lessons = self._ledger.lessons(done, end := min(last, done + _READ_AT_ONCE))
            if len(lessons) < end - done:
                self._skip_dropped(f"a decision from {done + 1} to {end}")
                continue
            for number, *stored in lessons:
                with schema.decoding(self._database, f"decision {number}"):
                    lesson = _decoded(self.agent, *stored)
                problem = self._step(
                    self._learn, number, lesson, to=(number, self.position.changes)
                )
                if problem:
                    warnings.warn(
                        f"{self._database.path}: decision {number} cannot be learnt, and is "
                        f"counted in the agent's `skipped`: {problem}",
                        stacklevel=1,
                    )

    def _skip_dropped(self, what: str) -> None:
        """Only what the snapshot holds is ever dropped."""
        if self._ledger.progress().snapshot.work <= self.position.work:
            raise self._database.damaged(f"{what} is missing")
        self._reload()

    def _step(self, work: Callable[..., T], *arguments: Any, to: tuple[int, int]) -> T:
        """After an error or Ctrl-C it is not known if the step was taken, so the model reloads."""
        self._is_sound = False
        result = work(*arguments)
        self.position, self._is_sound = Position(*to), True
        return result

    def _learn(self, number: int, lesson: _Lesson) -> str | None:
        """Return why a decision is passed over, if it is. Every process does the same with it."""
        agent = self.agent
        agent._fingerprints.trackers[self._name] = number
        try:
            if agent._learner.model.needs_shares:
                with agent._lock:
                    agent._learner.count_request(lesson.offer)
            Agent.learn(agent, lesson.context, lesson.arm, lesson.reward)
        except (*schema.INVALID, ArithmeticError) as error:
            agent._skipped += 1
            return repr(error)
        return None


def _decoded(
    agent: Agent, arm: str, reward: Any, candidate: str | None, context: str, allowed: str | None
) -> _Lesson:
    """Raise only for what no tracker can have written."""
    arm_ids, chosen, offer = agent._arm_ids, records.load_arm(arm), ALL
    if candidate is None:
        arm_ids.place(chosen)
    elif len(row := records.load_row(candidate)) > 1 or arm_ids.find(chosen) == UNKNOWN:
        chosen = row  # One that has only its id stands for that arm of the catalogue.
    if allowed is not None and agent._learner.model.needs_shares:
        places = map(arm_ids.find, json.loads(allowed))
        offer = Offer(np.array([at for at in places if at >= 0], int))
    return _Lesson(records.load_row(context), chosen, one_reward(reward), offer)
