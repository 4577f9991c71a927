"""The tracker: tickets and rewards outside, a store and a replica inside, and one lock."""

import copy
import datetime
import math
import threading
import time
from collections.abc import Callable, Iterator
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import polars as pl

from psijax._host.errors import InputError, StorageError, raising
from psijax._inputs import checks
from psijax._tables import TableLike, shown
from psijax.agent import changes, draws
from psijax.agent.agent import Agent, ArmList
from psijax.agent.arm_ids import ArmId
from psijax.agent.core import Core, Decision
from psijax.agent.encoding.encoder import Context
from psijax.agent.offers import Costs, Limits
from psijax.agent.outcomes import REWARD, Quantity
from psijax.agent.settings import checked_budget
from psijax.agent.tracking import (
    creation,
    records,
    replacing,
    requests,
    snapshots,
    stored_changes,
    tracker_log,
)
from psijax.agent.tracking.feature_history import FeatureHistory
from psijax.agent.tracking.replica import Replica
from psijax.agent.tracking.requests import PlainRequest
from psijax.agent.tracking.stores.schema import Position, Progress
from psijax.agent.tracking.stores.store import Address, Store
from psijax.agent.tracking.tracked_agent import TrackedAgent

# A call learns this many decisions, and one more for each that any process has made since the last.
_LEAST_QUOTA, _MOST_QUOTA = 32, 1024
_PATIENCE = 0.01  # the share of its wait for which a request lets a decision wait for a batch
_MOST_ATTEMPTS = 100  # of a request, each of which a change of the agent can overtake
_LAST_SECOND = 253_402_300_799  # of the year 9999
_checking = raising(InputError)


class Ticket(NamedTuple):
    """A decision that waits for its reward.

    Attributes:
        id: What `Tracker.reward` takes.
        arm: The id of the arm.
        probability: The probability with which it was drawn.

    Examples:
        >>> import tempfile
        >>> from psijax.agent import Agent, Tracker
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with Tracker(f"{folder}/shop.db", Agent(["only"])) as tracker:
        ...         tracker.choose({}, id="first")
        Ticket(id='first', arm='only', probability=1.0)
    """

    id: Any
    arm: Any
    probability: float


class Tracker:
    """Joins rewards to decisions in a database, which is also the log and holds the model.

    A decision is learnt when its wait ends, with its rewards combined or else with the default. Any
    number of threads and processes may use a tracker, and all learn the same model. What a call has
    returned is kept, even if its process is then killed.

    Args:
        path: An SQLite file on a local disk, or a `postgresql://` address.
        agent: What a new tracker starts from. It is copied. A tracker that exists keeps its own.
        wait: The seconds for which a decision takes rewards. A new tracker has 600. One that
            exists keeps its own unless this is given, and so it is with `default` and `combine`.
        default: The reward of a decision that gets none, at first 0. With "skip", such a decision
            is neither learnt nor logged.
        combine: Which reward a decision is learnt with if it gets several: their "sum", as at
            first, or the "first", the "last" or the "max".
        name: Which of the trackers in a PostgreSQL database it is. A file holds only one.
        clock: For tests and simulations, a function that returns the seconds since 1970. All
            processes must have the same one. By default, the time is the database's.

    Raises:
        InputError: If an argument is not valid.
        StorageError: If the tracker is damaged, foreign or newer, or its server cannot be reached.

    Attributes:
        agent: The agent as it stands. Its settings, arms and columns can be changed, for all
            processes. What it chooses by itself is not stored, and takes no reward.

    Examples:
        >>> import tempfile
        >>> from psijax.agent import Agent, Tracker
        >>> folder, now = tempfile.TemporaryDirectory(), 0
        >>> with folder, Tracker(f"{folder.name}/a.db", Agent([7]), clock=lambda: now) as tracker:
        ...     clicked, passed_over = tracker.choose({}), tracker.choose({})
        ...     in_time = tracker.reward(clicked.id, 1)
        ...     now = 600
        ...     in_time, tracker.log()["reward"].to_list(), tracker.agent.rows
        (True, [1.0, 0.0], 2)
    """

    @_checking
    def __init__(
        self,
        path: Address,
        agent: Agent | None = None,
        wait: float | None = None,
        default: float | Literal["skip"] | None = None,
        *,
        combine: Literal["sum", "first", "last", "max"] | None = None,
        name: str | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        if agent is not None:
            _require_agent(agent)
        wait = None if wait is None else _seconds("wait", wait, least=1e-6)
        rules, clock = creation.checked_rules(wait, default, combine), _checked_clock(clock)
        self._lock, self._is_closed = threading.Lock(), False
        self._draws: Iterator[str] | None = None
        # From when to when a request has nothing to learn, by the timer.
        self._timer, self._idle = clock or time.monotonic, (0.0, 0.0)
        self._store = store = Store(path, name, "write" if agent is None else "create", clock)
        self._saver = snapshots.Saver(store)
        try:
            about = creation.open_or_create(store, agent, rules, name)
            # Trackers must draw apart, but a simulation must make the same draws in each run.
            self._salt = f"{name} {Path(store.label).name}" if clock else about.name
            self._replica, self._history = Replica(store, about.name), FeatureHistory(store)
            self._agent = TrackedAgent(self._replica, self._lock, self._publish)
            store.configure(rules)
            self._progress = store.progress()
            self._replica.follow(self._progress, self._progress.finished)
        except BaseException:
            store.close()
            raise

    def __repr__(self) -> str:
        return f"Tracker({self._store.label!r}, {self._agent!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a tracker cannot be copied or pickled: open it in each process")

    @property
    def agent(self) -> Agent:
        """The agent as it stands. What it chooses by itself is not stored, and takes no reward."""
        with self._lock:
            if not self._is_closed:
                self._keep_up()
        return self._agent

    @_checking
    def choose(
        self,
        context: Context,
        allowed: ArmList | None = None,
        id: ArmId = None,
        *,
        candidates: TableLike | None = None,
        exclude: ArmList | None = None,
        costs: Costs | None = None,
        budget: float | None = None,
    ) -> Ticket:
        """Draw an arm, and store the decision.

        Args:
            context: A dict, or one row of a frame.
            allowed: The ids of the arms that may be chosen. By default, all.
            id: Text or a number for this request. The same id again returns the same ticket, so
                that a request can be retried. By default it is made up, and cannot be guessed.
            candidates: In place of `allowed`, arms with their features, as for `Agent.choose`.
            exclude: The ids of arms that must not be chosen.
            costs: What arms cost in this request, by their ids. Others have the agent's costs.
            budget: The budget that this request counts against, in place of the agent's.

        Returns:
            The id, the arm and its probability.

        Raises:
            InputError: If the context or a limit is not valid, an id is unknown, or no arm is
                allowed. Also if the request's `id` has an earlier ticket whose arm is not allowed
                now.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, agent = tempfile.TemporaryDirectory(), Agent(["news", "sport"])
            >>> with folder, Tracker(f"{folder.name}/shop.db", agent) as tracker:
            ...     tracker.choose({}, id=17) == tracker.choose({}, id=17)
            True
        """
        return self._decide(context, 1, Limits(allowed, candidates, exclude, costs), budget, id)[0]

    @_checking
    def rank(
        self,
        context: Context,
        k: int = 5,
        allowed: ArmList | None = None,
        id: ArmId = None,
        *,
        candidates: TableLike | None = None,
        exclude: ArmList | None = None,
        costs: Costs | None = None,
        budget: float | None = None,
    ) -> list[Ticket]:
        """Draw k distinct arms, each of which is a decision that gets its own reward.

        Args:
            context: A dict, or one row of a frame.
            k: The number of places. All are learnt, with how much each of them is seen.
            allowed: The ids of the arms that may be chosen. By default, all.
            id: Text or a number for this request, with which it can be retried. It is the first
                ticket's id, and the others end in #2, #3 and so on.
            candidates: In place of `allowed`, arms with their features, as for `Agent.choose`.
            exclude: The ids of arms that must not be chosen.
            costs: What arms cost in this request, by their ids.
            budget: What each place may cost on average, in place of the agent's budget.

        Returns:
            A ticket for each place.

        Raises:
            InputError: If the context, `k`, `id` or a limit is not valid, or an arm's id is
                unknown.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, agent = tempfile.TemporaryDirectory(), Agent(["news", "sport"])
            >>> with folder, Tracker(f"{folder.name}/shop.db", agent) as tracker:
            ...     [ticket.id for ticket in tracker.rank({}, k=2, id="page")]
            ['page', 'page#2']
        """
        k = checks.integer("k", k, minimum=0)
        return self._decide(context, k, Limits(allowed, candidates, exclude, costs), budget, id)

    def _decide(
        self, context: Context, k: int, limits: Limits, budget: float | None, id: ArmId
    ) -> list[Ticket]:
        key, budget = requests.new_key() if id is None else requests.key(id), checked_budget(budget)

        def attempt() -> list[Ticket] | None:
            """Return None if another process has changed the agent, so that nothing was stored."""
            request = PlainRequest.of(core := self._replica.core, context, limits)
            if id is not None and (tickets := self._retried(request, key, id)):
                return tickets
            x, offer = core.encoder.one(request.context), core.roster.offer(request.limits)
            draw = draws.request_key(f"{self._salt} {self._next_draw() if id is None else key}")
            decisions = core.draw(x, offer, k, budget, draw, waits=False)
            slate = request.stored(core, key, offer, decisions, has_id=id is not None)
            if not self._store.decisions.add(self._replica.position.changes, slate, self._range):
                return self._retried(request, key, id) or None
            return _tickets([row.id for row in slate], id, decisions)

        with self._lock:
            self._require_open()
            try:
                is_idle = self._idle[0] <= self._timer() < self._idle[1]
                if is_idle and (tickets := attempt()) is not None:  # with one trip to the database
                    return tickets
            except StorageError:
                raise
            except ValueError:
                pass  # it may name an arm or a column that this process has yet to hear of
            for _ in range(_MOST_ATTEMPTS):
                self._keep_up(is_patient=True)
                if (tickets := attempt()) is not None:
                    return tickets
        raise self._store.damaged("its count of changes is not that of its model")

    def _next_draw(self) -> str:
        """Workers must draw apart, and one alone must make the same draws in each run."""
        if self._draws is None:
            worker = self._store.new_worker()
            self._draws = (f"worker {worker}, draw {count}" for count in range(2**63))
        return next(self._draws)

    def _retried(self, request: PlainRequest, key: str, id: ArmId) -> list[Ticket]:
        if not (rows := self._store.decisions.slate(key)):
            return []
        with self._store.decoding(f"the decision {key!r}"):
            decisions = [Decision(records.load_arm(row.arm), row.probability) for row in rows]
            context = records.load_row(rows[0].context or "")
        request.check_retry(self._replica.core, rows[0], context, decisions)
        return _tickets([row.id for row in rows], id, decisions)

    @property
    def _range(self) -> Quantity:
        return REWARD.within(self._agent.reward_range)

    @_checking
    def reward(self, id: ArmId, reward: float, *, event_id: ArmId = None) -> bool:
        """Give a decision a reward. Without an `event_id`, one that is sent twice counts twice.

        Args:
            id: The id of the decision's ticket.
            reward: What it earned: more is better.
            event_id: Text or a number that no other reward of this decision has. The same event
                again changes nothing, and gets the same answer, so that the call can be retried.

        Returns:
            Whether it counts. It does not if the wait is over, or the decision was cancelled. For
            an unknown id it is false too, but the reward does count if that decision soon comes.

        Raises:
            InputError: If the reward is not a finite number, or would take the decision outside the
                agent's `reward_range`.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder = tempfile.TemporaryDirectory()
            >>> with folder, Tracker(f"{folder.name}/shop.db", Agent(["news"])) as tracker:
            ...     tracker.reward(tracker.choose({}).id, 1), tracker.reward("made up", 1)
            (True, False)
        """
        keys, reward = _spellings(id), REWARD.one(reward)
        event = None if event_id is None else requests.spellings(event_id, "event_id")[-1]
        with self._lock:
            self._require_open()
            try:
                return self._store.decisions.reward(keys, reward, event, self._range)
            except InputError:
                self._keep_up()  # since the range may have changed
                return self._store.decisions.reward(keys, reward, event, self._range)

    @_checking
    def cancel(self, id: ArmId, served: ArmId | Context = None) -> bool:
        """Say that a decision was never shown, so that it is neither learnt nor logged.

        Args:
            id: The id of the decision's ticket. Each place of a slate has its own.
            served: The arm that was shown in its place, if any: an id, or a dict with features.
                That arm is then learnt with this id's rewards, and `evaluate` leaves the row out.

        Returns:
            Whether it stands. It does not if the wait is over. For an unknown id it is false too,
            but that decision is cancelled if it soon comes. The call can be retried.

        Raises:
            InputError: If `id` is not text or a number, or `served` is an unknown arm.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, now = tempfile.TemporaryDirectory(), 0
            >>> with folder, Tracker(f"{folder.name}/a", Agent([7, 8]), clock=lambda: now) as own:
            ...     own.cancel(own.choose({}).id), own.cancel(own.choose({}, [7]).id, served=8)
            ...     now = 600
            ...     own.log().select("arm", "probability").rows()
            (True, True)
            [(8, None)]
        """
        keys = _spellings(id)
        with self._lock:
            self._keep_up(is_patient=True)
            arm = None if served is None else records.dump_served(self._replica.core, served)
            return self._store.decisions.cancel(keys, arm)

    def flush(self) -> None:
        """Learn all decisions whose wait is over. Every other call learns only a few.

        Raises:
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, now = tempfile.TemporaryDirectory(), 0
            >>> with folder, Tracker(f"{folder.name}/a", Agent([7]), clock=lambda: now) as tracker:
            ...     tickets, now = [tracker.choose({}) for _ in range(200)], 600
            ...     tracker.flush()
            ...     tracker.agent.rows
            200
        """
        end = math.inf
        while True:
            with self._lock:
                progress = self._keep_up()
                learnt, end = self._replica.position.decisions, min(end, progress.last)
            if learnt >= end or (learnt >= progress.finished and progress.now < progress.next_due):
                return
            time.sleep(0)  # lets other threads take the lock

    def _require_open(self) -> None:
        if self._is_closed:
            raise ValueError(f"{self._store.label} is closed")

    def _keep_up(self, is_patient: bool = False) -> Progress:
        """Finish and learn a few decisions, and begin a snapshot if it is time."""
        self._require_open()
        self._idle = (began := self._timer()), began
        seen, progress = self._progress, self._store.progress()
        quota = int(min(_LEAST_QUOTA + max(progress.last - seen.last, 0), _MOST_QUOTA))
        if progress.now >= progress.next_due:
            if not (is_patient and _time_to_spare(progress) > 0):
                self._store.decisions.finish(quota)
                progress = self._store.progress()
        elif progress.has_jumped_back:
            self._store.decisions.restart_waits()
            progress = self._store.progress()
        self._progress = progress
        self._replica.follow(progress, quota)
        self._saver.begin_if_due(progress, self._replica.core, self._replica.position)
        if self._replica.position.decisions >= progress.finished:
            self._idle = began, began + _time_to_spare(progress)
        return progress

    def add_arms(self, arms: ArmList | TableLike, *, costs: Costs | None = None) -> None:
        """Add arms. Every process has them from its next call on.

        Args:
            arms: Their ids, or for arms with features a table. There, a known id gets the new
                features, and its decisions that still wait are learnt with the old ones.
            costs: What these arms cost, by their ids.

        Raises:
            InputError: If an id is repeated, an arm without features exists already, or the table
                lacks a column.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder = tempfile.TemporaryDirectory()
            >>> with folder, Tracker(f"{folder.name}/shop.db", Agent(["news"])) as tracker:
            ...     tracker.add_arms(["sport"])
            ...     tracker.agent.arms
            ['news', 'sport']
        """
        self._agent.add_arms(arms, costs=costs)

    def remove_arms(self, arms: ArmList) -> None:
        """Remove arms. Their decisions that still wait are logged, and learnt if they had features.

        Args:
            arms: Their ids.

        Raises:
            InputError: If an id is unknown.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder = tempfile.TemporaryDirectory()
            >>> with folder, Tracker(f"{folder.name}/shop.db", Agent([1, 2])) as tracker:
            ...     tracker.remove_arms([1])
            ...     tracker.choose({}).arm
            2
        """
        self._agent.remove_arms(arms)

    def _publish(self, step: Callable[[Core], changes.Change]) -> None:
        """Every process must be able to make a change, so it is first tried on a copy."""
        while True:
            self.flush()
            with self._lock:
                twin, position = copy.copy(self._replica.core), self._replica.position
            change, compiled, number = step(twin), twin.runtime.compiled, position.changes + 1
            if not (reshapes := change.reshapes(twin)) and isinstance(change, changes.MakeRoom):
                return
            if isinstance(change, changes.AddColumns) and not change.more.kinds:
                return
            with self._lock:
                history = self._history.record(change, twin, number)
            changes.make(change, twin)
            if reshapes:
                twin.runtime.warm_up(compiled)
            if isinstance(change, changes.AddColumns):
                with self._store.another().writing() as store:
                    is_done, _ = replacing.switch(store, twin, position, None)
            else:
                stored = stored_changes.stored(change, twin)._replace(history=history)
                with self._lock:
                    self._keep_up()
                    is_done = self._store.add_change(number, stored, creation.listed_arms(twin))
            if is_done:
                with self._lock:
                    self._replica.follow(self._store.progress(), 0)
                return

    @_checking
    def replace(self, agent: Agent, *, since: float | datetime.datetime | None = None) -> None:
        """Give every process another agent, with its arms, columns and settings.

        Requests are served meanwhile, and decisions go on waiting. The agent first learns what has
        finished after the last of this tracker's rows that it has seen.

        Args:
            agent: Any agent, such as an earlier save, or one that has learnt a part of `log()`. It
                is copied. Columns that it lacks are ignored from now on.
            since: A time, as a `datetime` with a zone or in seconds since 1970. The agent does not
                learn the finished decisions that were made before it.

        Raises:
            InputError: If `agent` is not an `Agent`, or `since` is not a time with a zone.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, now = tempfile.TemporaryDirectory(), 0
            >>> with folder, Tracker(f"{folder.name}/a", Agent([7]), clock=lambda: now) as tracker:
            ...     ticket, now = tracker.choose({}), 600
            ...     tracker.replace(Agent([7, 8], floor=0.1))
            ...     tracker.agent.arms, tracker.agent.floor, tracker.agent.rows
            ([7, 8], 0.1, 1)
        """
        _require_agent(agent)
        if isinstance(since, datetime.datetime) and since.tzinfo is None:
            raise ValueError("since needs a time zone, such as tzinfo=datetime.UTC")
        since = since.timestamp() if isinstance(since, datetime.datetime) else since
        since, core = None if since is None else _seconds("since", since), agent.__getstate__()
        self.flush()
        with self._store.another().writing() as store:
            outline, is_done = creation.outline(core), False
            learnt = replacing.first_unseen(store, core, since)
            while not is_done:
                with self._lock:
                    self._keep_up()
                    replacing.adapt(core, self._replica.core)
                    made, compiled = (
                        self._replica.position.changes,
                        self._replica.core.runtime.compiled,
                    )
                core.runtime.warm_up(compiled)
                is_done, learnt = replacing.switch(store, core, Position(learnt, made), outline)
        self.flush()

    def log(self) -> pl.DataFrame:
        """Do `flush`, and return the finished decisions, for `Agent.evaluate` and `learn_log`.

        Returns:
            A Polars frame, oldest first. It has the context's columns, and then `allowed`,
            `arms_above`, `arm`, `place`, `probability`, `reward`, `time` and `id`. If some row has
            them, `decision_excluded`, `decision_cost` and `decision_features` follow.

        Raises:
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, now = tempfile.TemporaryDirectory(), 0
            >>> with folder, Tracker(f"{folder.name}/a", Agent([7]), clock=lambda: now) as tracker:
            ...     ticket, now = tracker.choose({}), 600
            ...     tracker.log().select("arm", "place", "probability", "reward").rows()
            [(7, 1, 1.0, 0.0)]
        """
        self.flush()
        with self._store.another().reading() as store:
            return tracker_log.as_frame(store, store.log.span()[0], store.progress().finished)

    @_checking
    def prune(self, older_than: float) -> int:
        """Drop old decisions from the log, so that new ones take their room. The model keeps them.

        Args:
            older_than: An age in seconds. A decision that still waits is never dropped.

        Returns:
            The number of decisions that were dropped.

        Raises:
            InputError: If `older_than` is negative, or is not a number.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, now = tempfile.TemporaryDirectory(), 0
            >>> with folder, Tracker(f"{folder.name}/a", Agent([7]), clock=lambda: now) as tracker:
            ...     ticket, now = tracker.choose({}), 86_400
            ...     tracker.prune(older_than=3600), len(tracker.log()), tracker.agent.rows
            (1, 0, 1)
        """
        age = _seconds("older_than", older_than)
        self.flush()
        with self._lock:
            core, position = copy.copy(self._replica.core), self._replica.position
            number, now = self._store.claim_snapshot(position, 0), self._progress.now
        with self._store.another().writing() as store:
            assert number is not None
            snapshots.write(store, number, core, position)
            return store.log.prune(now - age)

    @_checking
    def copy_to(self, path: Address, *, name: str | None = None) -> None:
        """Copy all of it as it is at one moment, with the decisions that wait. Requests go on.

        Args:
            path: An SQLite file or a `postgresql://` address, which has no such tracker yet.
            name: The copy's name.

        Raises:
            InputError: If there is such a tracker at `path` already.
            StorageError: If the tracker is damaged, or its server cannot be used.
            OSError: If the disk is full, or another program holds a lock for 10 seconds.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     with Tracker(f"{folder}/shop.db", Agent(["news"])) as tracker:
            ...         ticket = tracker.choose({})
            ...         tracker.copy_to(f"{folder}/copy.db")
            ...     with Tracker(f"{folder}/copy.db") as copied:
            ...         copied.reward(ticket.id, 1)
            True
        """
        self._require_open()
        creation.copy(self._store.another(), path, name)

    def close(self) -> None:
        """Close the connection. Decisions that wait go on waiting. A `with` block does this too.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     tracker = Tracker(f"{folder}/shop.db", Agent(["news"]))
            ...     ticket = tracker.choose({})
            ...     tracker.close()
            ...     with Tracker(f"{folder}/shop.db") as again:
            ...         again.reward(ticket.id, 1)
            True
        """
        with self._lock:
            self._is_closed = True
            self._saver.wait()
            self._store.close()


def _time_to_spare(progress: Progress) -> float:
    """Return for how long requests can leave the waiting decisions alone."""
    if progress.next_due == math.inf:
        return 0.0
    patience = _PATIENCE * (progress.next_due - progress.next_time)
    return min(min(progress.next_due + patience, progress.batch_due) - progress.now, patience)


def _seconds(name: str, value: Any, least: float = 0) -> float:
    is_number = type(value) is float or (isinstance(value, Real) and type(value) is not bool)
    if not (is_number and least <= value <= _LAST_SECOND):
        bound = "above" if least else "from"
        raise ValueError(
            f"{name} must be seconds, {bound} 0 and up to {_LAST_SECOND:.1e}, got {shown(value)}"
        )
    return float(value)


def _require_agent(agent: object) -> None:
    if not isinstance(agent, Agent):
        raise ValueError(f"agent must be an Agent, got {shown(agent)}")


def _checked_clock(clock: Callable[[], float] | None) -> Callable[[], float] | None:
    if clock is None or clock is time.time:
        return None
    if not callable(clock):
        raise ValueError(f"clock must be a function such as time.time, got {shown(clock)}")
    _seconds("the clock's time", clock())
    return lambda: _seconds("the clock's time", clock())


def _spellings(id: ArmId) -> list[str]:
    if isinstance(id, Ticket):
        raise ValueError("give the ticket's id, and not the ticket")
    return requests.spellings(id)


def _tickets(keys: list[str], id: ArmId, decisions: list[Decision]) -> list[Ticket]:
    own = keys if id is None else [id, *keys[1:]]
    return [Ticket(key, *decision) for key, decision in zip(own, decisions, strict=False)]
