"""The tracker: tickets and rewards outside, a file and a replica inside, and one lock."""

import contextlib
import copy
import math
import os
import secrets
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple, Self

import polars as pl

from psijax._host.errors import InputError, raising
from psijax._inputs import checks
from psijax._tables import TableLike, ids, shown
from psijax.agent import changes, draws
from psijax.agent.agent import Agent, ArmList
from psijax.agent.arm_ids import ArmId
from psijax.agent.core import Core, Decision
from psijax.agent.encoding.encoder import Context
from psijax.agent.offers import Limits
from psijax.agent.outcomes import REWARD
from psijax.agent.tracking import creation, records, schema, snapshots, stored_changes, tracker_log
from psijax.agent.tracking.database import Database
from psijax.agent.tracking.ledger import Ledger, Progress
from psijax.agent.tracking.replica import Replica
from psijax.agent.tracking.snapshots import Position
from psijax.agent.tracking.tracked_agent import TrackedAgent

# A call learns this many decisions, and one more for each that any process has made since the last.
_LEAST_QUOTA, _MOST_QUOTA = 32, 1024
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
    """Joins rewards to decisions in one SQLite file, which is also the log and holds the model.

    A decision is learnt when its wait ends, with the sum of its rewards or else the default. Any
    number of threads, and of processes on one machine, may use a file, and all learn the same
    model. What a call has returned is kept, even if its process is then killed.

    Args:
        path: A file on a local disk.
        agent: What a new file starts from. It is copied. A file that exists keeps its own.
        wait: The seconds for which a decision takes rewards. A new file has 600, and one that
            exists keeps its own unless this is given.
        default: The reward of a decision that gets none. Likewise, and 0 for a new file.
        clock: Returns the seconds since 1970. All processes must have the same one.

    Attributes:
        agent: The agent as it stands. Its settings and arms can be changed, for all processes.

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
        path: str | os.PathLike[str],
        agent: Agent | None = None,
        wait: float | None = None,
        default: float | None = None,
        *,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if agent is not None and not isinstance(agent, Agent):
            raise ValueError(f"agent must be an Agent, got {shown(agent)}")
        wait = None if wait is None else _seconds("wait", wait, least=1e-6)
        default = None if default is None else REWARD._replace(name="default").one(default)
        if not callable(clock):
            raise ValueError(f"clock must be a function such as time.time, got {shown(clock)}")
        self._clock = clock
        self._now()
        self._lock, self._is_closed = threading.Lock(), False
        self._saver: threading.Thread | None = None
        self._draws: Iterator[str] | None = None
        database = Database(path, create=agent is not None)
        self._path = database.path
        try:
            about = creation.open_or_create(database, agent, wait, default)
            self._ledger = Ledger(database)
            self._replica = Replica(self._ledger, about.name)
            self._agent = TrackedAgent(self._replica, self._lock, self._publish)
            self._ledger.configure(wait, default)
            self._progress, self._quota = self._ledger.progress(), _LEAST_QUOTA
            self._replica.follow(self._progress, self._progress.finished)
        except BaseException:
            database.close()
            raise

    def __repr__(self) -> str:
        return f"Tracker({str(self._path)!r}, {self._agent!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a tracker cannot be copied or pickled: open its file in each process")

    def _now(self) -> float:
        return _seconds("the clock's time", self._clock())

    @property
    def agent(self) -> Agent:
        """The agent as it stands. Its settings and arms can be changed, for all processes."""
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
    ) -> Ticket:
        """Draw an arm, and store the decision.

        Args:
            context: As for `Agent.choose`.
            allowed: Likewise.
            id: Text or a number for this request. The same id again returns the same ticket, so
                that a request can be retried. By default it is made up, and cannot be guessed.
            candidates: As for `Agent.choose`.

        Returns:
            The id, the arm and its probability.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, agent = tempfile.TemporaryDirectory(), Agent(["news", "sport"])
            >>> with folder, Tracker(f"{folder.name}/shop.db", agent) as tracker:
            ...     tracker.choose({}, id=17) == tracker.choose({}, id=17)
            True
        """
        return self._decide(context, 1, Limits(allowed, candidates), id)[0]

    @_checking
    def rank(
        self,
        context: Context,
        k: int = 5,
        allowed: ArmList | None = None,
        id: ArmId = None,
        *,
        candidates: TableLike | None = None,
    ) -> list[Ticket]:
        """Draw k distinct arms, each of which is a decision that gets its own reward.

        Args:
            context: As for `Agent.rank`.
            k: The number of places. All are learnt, with how much each of them is seen.
            allowed: As for `Agent.rank`.
            id: As for `choose`. It is the first ticket's, and the others end in #2, #3 and so on.
            candidates: As for `Agent.rank`.

        Returns:
            A ticket for each place.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, agent = tempfile.TemporaryDirectory(), Agent(["news", "sport"])
            >>> with folder, Tracker(f"{folder.name}/shop.db", agent) as tracker:
            ...     [ticket.id for ticket in tracker.rank({}, k=2, id="page")]
            ['page', 'page#2']
        """
        return self._decide(
            context, checks.integer("k", k, minimum=0), Limits(allowed, candidates), id
        )

    def _decide(self, context: Context, k: int, limits: Limits, id: ArmId) -> list[Ticket]:
        # Ids that begin with the time are neighbours in the index, so few of its pages are written.
        key = f"{time.time_ns() >> 20:011x}{secrets.token_hex(10)}" if id is None else _key(id)
        with self._lock:
            self._keep_up()
            core, candidates = self._replica.core, None
            simple = records.simplified(core.encoder, context)
            if limits.candidates is not None:
                candidates = records.simplified_candidates(core.arm_columns, limits.candidates)
            if id is not None and (tickets := self._stored(key, id)):
                return tickets
            x, offer = (
                core.encoder.one(simple),
                core.roster.offer(limits._replace(candidates=candidates)),
            )
            draw = draws.request_key(self._next_draw() if id is None else key)
            decisions = core.draw(x, offer, k, None, draw, waits=False)
            slate = records.slate_rows(core, key, simple, offer, candidates, decisions)
            if not self._ledger.add(self._now(), self._replica.position.changes, slate):
                return self._stored(key, id)
        return _tickets([row.id for row in slate], id, decisions)

    def _next_draw(self) -> str:
        """Workers must draw apart, and one alone must make the same draws in each run."""
        if self._draws is None:
            worker = self._ledger.new_worker()
            self._draws = (f"worker {worker}, draw {count}" for count in range(2**63))
        return next(self._draws)

    def _stored(self, key: str, id: ArmId) -> list[Ticket]:
        rows = self._ledger.slate(key)
        with schema.decoding(self._ledger.database, f"the decision {key!r}"):
            decisions = [Decision(records.load_arm(arm), chance) for _, arm, chance in rows]
        return _tickets([row[0] for row in rows], id, decisions)

    @_checking
    def reward(self, id: ArmId, reward: float) -> bool:
        """Add to the reward of a decision. A reward that is sent twice counts twice.

        Args:
            id: That of its ticket.
            reward: What it earned: more is better.

        Returns:
            Whether it counts. It does not if the id is unknown, or if its wait is over.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder = tempfile.TemporaryDirectory()
            >>> with folder, Tracker(f"{folder.name}/shop.db", Agent(["news"])) as tracker:
            ...     tracker.reward(tracker.choose({}).id, 1), tracker.reward("made up", 1)
            (True, False)
        """
        if isinstance(id, Ticket):
            raise ValueError("reward takes the ticket's id, and not the ticket")
        key, reward = _key(id, may_be_empty=True), REWARD.one(reward)
        with self._lock:
            now = self._now()
            if self._is_closed or self._progress.next_due <= now:
                self._keep_up()
            return self._ledger.reward(now, key, reward, REWARD.within(self._agent.reward_range))

    def flush(self) -> None:
        """Learn all decisions whose wait is over. Every other call learns only a few.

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
                is_due = progress.next_due <= self._now()
            if learnt >= end or (learnt >= progress.finished and not is_due):
                return
            time.sleep(0)  # lets other threads take the lock

    def _keep_up(self) -> Progress:
        """Finish and learn a few decisions, and begin a snapshot if it is time."""
        if self._is_closed:
            raise ValueError(f"the tracker of {self._path} is closed")
        # If the last look shows that some are due, one read after finishing them is enough.
        seen, finishes = self._progress, self._progress.next_due <= self._now()
        if finishes:
            self._ledger.finish(self._now(), self._quota)
        progress, now = self._ledger.progress(), self._now()
        self._quota = quota = min(_LEAST_QUOTA + progress.last - seen.last, _MOST_QUOTA)
        if progress.next_due <= now and not finishes:
            self._ledger.finish(now, quota)
            progress = self._ledger.progress()
        elif now < progress.earliest:
            self._ledger.restart_waits(now)
            progress = self._ledger.progress()
        self._progress = progress
        self._replica.follow(progress, quota)
        interval = snapshots.interval(progress.snapshot_bytes)
        if self._replica.position.work >= progress.claimed_work + interval:
            self._begin_snapshot(interval)
        return progress

    def _begin_snapshot(self, least_work: int) -> None:
        if self._saver is not None and self._saver.is_alive():
            return
        if (claimed := self._claim_snapshot(least_work)) is not None:
            self._saver = threading.Thread(
                None, self._save_or_warn, "psijax snapshot", claimed, daemon=False
            )
            self._saver.start()

    def _claim_snapshot(self, least_work: int) -> tuple[int, Core, Position] | None:
        position = self._replica.position
        number = snapshots.claim(self._ledger.database, position, least_work)
        return None if number is None else (number, copy.copy(self._replica.core), position)

    @contextlib.contextmanager
    def _another_connection(self) -> Iterator[Database]:
        """Long work has its own, so that requests go on."""
        with contextlib.closing(Database(self._path)) as database:
            database.use_wal()
            yield database

    def _save_or_warn(self, number: int, core: Core, position: Position) -> None:
        try:
            with self._another_connection() as database:
                snapshots.write(database, number, core, position)
        except (OSError, ValueError, MemoryError) as error:
            message = f"no snapshot was written, so opening will take longer: {error}"
            warnings.warn(message, stacklevel=1)

    def add_arms(self, arms: ArmList | TableLike) -> None:
        """Add arms. Every process has them from its next call on.

        Args:
            arms: As for `Agent.add_arms`.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder = tempfile.TemporaryDirectory()
            >>> with folder, Tracker(f"{folder.name}/shop.db", Agent(["news"])) as tracker:
            ...     tracker.add_arms(["sport"])
            ...     tracker.agent.arms
            ['news', 'sport']
        """
        self._agent.add_arms(arms)

    def remove_arms(self, arms: ArmList) -> None:
        """Remove arms, likewise. Their decisions that still wait are logged, and are not learnt.

        Args:
            arms: Their ids.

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
        change = None
        while True:
            self.flush()
            with self._lock:
                twin, number = copy.copy(self._replica.core), self._replica.position.changes + 1
            change, compiled = change or step(twin), twin.runtime.compiled
            if not (reshapes := change.reshapes(twin)) and isinstance(change, changes.MakeRoom):
                return
            changes.make(change, twin)
            stored = stored_changes.stored(change, twin)
            if reshapes:
                twin.runtime.warm_up(compiled)
            with self._lock:
                self._keep_up()
                if self._ledger.add_change(number, stored, creation.listed_arms(twin)):
                    self._replica.follow(self._ledger.progress(), 0)
                    return

    def log(self) -> pl.DataFrame:
        """Do `flush`, and return the finished decisions, for `Agent.evaluate` and `learn_log`.

        Returns:
            A Polars frame, oldest first. It has the context's columns, and then `allowed`,
            `arms_above`, `arm`, `place`, `probability`, `reward`, `time` and `id`.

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
        with schema.reading(self._path) as (database, about):
            return tracker_log.as_frame(database, about, 0, Ledger(database).progress().finished)

    @_checking
    def prune(self, older_than: float) -> int:
        """Drop old decisions from the log, so that new ones take their room. The model keeps them.

        Args:
            older_than: An age in seconds. A decision that still waits is never dropped.

        Returns:
            The number of decisions that were dropped.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent, Tracker
            >>> folder, now = tempfile.TemporaryDirectory(), 0
            >>> with folder, Tracker(f"{folder.name}/a", Agent([7]), clock=lambda: now) as tracker:
            ...     ticket, now = tracker.choose({}), 86_400
            ...     tracker.prune(older_than=3600), len(tracker.log()), tracker.agent.rows
            (1, 0, 1)
        """
        before = self._now() - _seconds("older_than", older_than)
        self.flush()
        with self._lock:
            claimed = self._claim_snapshot(0)
        with self._another_connection() as database:
            assert claimed
            snapshots.write(database, *claimed)
            return Ledger(database).drop(before)

    def close(self) -> None:
        """Close the file. Decisions that wait go on waiting in it. A `with` block does this too.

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
            if self._saver is not None:
                self._saver.join()
            self._ledger.database.close()


def _seconds(name: str, value: Any, least: float = 0) -> float:
    is_number = type(value) is float or (isinstance(value, Real) and type(value) is not bool)
    if not (is_number and least <= value <= _LAST_SECOND):
        bound = "above" if least else "from"
        raise ValueError(
            f"{name} must be seconds, {bound} 0 and up to {_LAST_SECOND:.1e}, got {shown(value)}"
        )
    return float(value)


def _key(id: ArmId, may_be_empty: bool = False) -> str:
    """An id is found by its text, so the 7 of a request is the "7" of a URL."""
    key = "" if ids.is_missing(id) else ids.spell(id)
    if ids.is_many(id) or not (key.strip() or may_be_empty):
        raise ValueError(f"id must be one text or number that is not empty, got {shown(id)}")
    return key


def _tickets(keys: list[str], id: ArmId, decisions: list[Decision]) -> list[Ticket]:
    own = keys if id is None else [id, *keys[1:]]
    return [Ticket(key, *decision) for key, decision in zip(own, decisions, strict=False)]
