"""The agent: ids and columns outside, a learner inside, and one lock."""

import copy
import hashlib
import os
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from psijax._inputs import checks
from psijax._inputs.padding import padded
from psijax._tables import NoRowsError, cells, is_columns, listed, read_table
from psijax.agent import decision_log, evaluation, storage
from psijax.agent.arm_ids import REMOVED, UNKNOWN, Roster, in_order
from psijax.agent.decision_log import Log
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.column_kinds import IGNORE
from psijax.agent.encoding.encoder import Encoded
from psijax.agent.evaluation import Decisions, Evaluation
from psijax.agent.learner import Learner
from psijax.agent.settings import Settings
from psijax.agent.storage import Contents


class Decision(NamedTuple):
    """A choice. Log both parts with its context, and the log can be evaluated.

    Attributes:
        arm: The id of the arm.
        probability: The probability with which it was drawn.

    Examples:
        >>> from psijax.agent import Agent
        >>> Agent(["only"]).choose({})
        Decision(arm='only', probability=1.0)
    """

    arm: Any
    probability: float


class Agent:
    """Chooses an arm for a context, and learns from rewards of any scale, in any order.

    Any thread may call it. Bad input raises `ValueError` before anything changes. Wherever it takes
    a table, that is a pandas or Polars frame, dicts, a dict of lists, or the path of a file.

    Args:
        arms: The ids of the arms: text, numbers, UUIDs or tuples of those.
        sample: A table of typical contexts, which fixes each column's kind and scale.
        seed: The same seed and calls give the same decisions.
        half_life: The rows learnt over which a row's weight halves. By default it never does.
        kinds: "number", "category", "boolean", "text" or "ignore", for any of the columns.
        rank: The directions that each arm's model keeps.
        ridge: Regularisation. A larger one suits noisier rewards.
        alpha: Weight of the confidence width, in standard deviations of the rewards.
        gamma: How greedy it is: an arm that is g standard deviations behind the best has the
            probability 1/(arms + gamma · g · √(rows learnt)).
        floor: The least probability of an allowed arm. It makes the log better to evaluate with.

    Attributes:
        arms: The ids, in the order of the columns of `probabilities`.
        kinds: The kind of each column.
        rows: The number of rows learnt.
        skipped: The number of rewards left out, since their arm had been removed.

    Examples:
        >>> from psijax.agent import Agent
        >>> sample = [{"age": 31, "city": "Oslo"}, {"age": 58, "city": None}]
        >>> Agent(["news", "sport"], sample)
        Agent(2 arms, 0 rows learnt; age: number, city: category)
    """

    def __init__(
        self,
        arms: Iterable[Any],
        sample: Any = None,
        seed: int = Settings.seed,
        half_life: float | None = None,
        *,
        kinds: Mapping[str, str] | None = None,
        rank: int = Settings.rank,
        ridge: float = Settings.ridge,
        alpha: float = Settings.alpha,
        gamma: float = Settings.gamma,
        floor: float = Settings.floor,
    ) -> None:
        settings = Settings(
            seed=seed,
            half_life=half_life,
            rank=rank,
            ridge=ridge,
            alpha=alpha,
            gamma=gamma,
            floor=floor,
        )
        if (
            isinstance(arms, str | bytes)
            or not isinstance(arms, Iterable)
            or not (ids := in_order(arms))
        ):
            raise ValueError(f"arms must be a list of at least one id, got {arms!r:.60}")
        if not isinstance(kinds := {} if kinds is None else kinds, Mapping):
            raise ValueError(f"kinds must be a dict from columns to kinds, got {kinds!r:.60}")
        ignored = [name for name, kind in kinds.items() if kind == IGNORE]
        table = read_table(
            {} if sample is None else sample, "the sample", list(kinds), ignore=ignored
        )
        roster, encoder = (
            Roster(ids),
            kind_inference.infer(table, kinds, has_rows=sample is not None),
        )
        learner = Learner.blank(settings, encoder.dim, encoder.width, len(roster))
        self.__setstate__(Contents(encoder, roster, learner, 0, 0, {}))

    def __getstate__(self) -> Contents:
        with self._lock:
            return parts_of(self)._replace(learner=copy.copy(self._learner))

    def __setstate__(self, contents: Contents) -> None:
        self._encoder, roster, learner, self._draws, self._skipped, self._roles = contents
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._seat(roster, learner)

    def _seat(self, roster: Roster, learner: Learner) -> None:
        everything = padded(np.ones(len(roster)), learner.stack.capacity, np.float32).tobytes()
        self._roster, self._learner, self._all_allowed = roster, learner, everything

    @property
    def arms(self) -> list[Any]:
        """The ids, in the order of the columns of `probabilities`."""
        return list(self._roster.arms)

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each column."""
        return dict(self._encoder.kinds)

    @property
    def rows(self) -> int:
        """The number of rows learnt."""
        return self._learner.rewards.rows

    @property
    def skipped(self) -> int:
        """The number of rewards left out, since their arm had been removed."""
        return self._skipped

    def __repr__(self) -> str:
        kinds = [f"{name}: {kind}" for name, kind in self.kinds.items()]
        shown = ", ".join(kinds[:30]) + f" and {len(kinds) - 30} more" * (len(kinds) > 30)
        return (
            f"Agent({len(self._roster):,} arms, {self.rows:,} rows learnt; {shown or 'no columns'})"
        )

    def choose(self, context: Any, allowed: Iterable[Any] | None = None) -> Decision:
        """Draw an arm.

        Args:
            context: A dict, or one row of a frame. A column that it lacks is a missing value.
            allowed: The ids of the arms that may be chosen. By default, all.

        Returns:
            The arm, and the probability with which it was drawn.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport", "film"], sample=[{"age": 31}])
            >>> agent.choose({"age": 40}, allowed=["news", "film"]).probability
            0.5
        """
        x = self._encoder.one(context)
        with self._lock:
            answer = self._ask(x, allowed, self._lot(self._draws))
            self._draws += 1
            return Decision(self._roster.arms[int(answer[-1])], answer[int(answer[-1])])

    def _ask(self, x: Any, allowed: Any, lot: float) -> list[float]:
        learner, mask = self._learner, self._all_allowed
        if allowed is not None or not self._roster.arms:
            mask = padded(self._roster.mask(allowed), learner.stack.capacity, np.float32).tobytes()
        return learner.stack.choose(x, mask, lot, learner.policy())

    def _lot(self, draw: int) -> float:
        """A number from [0, 1). It depends on the rows too, so a retrained copy draws anew."""
        counts = b"%d %d %d" % (self._learner.settings.seed, self._learner.rewards.rows, draw)
        return int.from_bytes(hashlib.blake2s(counts, digest_size=3).digest()) / 2**24

    def choose_many(
        self, contexts: Any, allowed: Iterable[Any] | None = None, *, ignore: Iterable[str] = ()
    ) -> list[Decision]:
        """Do `choose` for each row of a table, far faster.

        Args:
            contexts: A table.
            allowed: The ids of the arms that may be chosen. By default, all.
            ignore: Columns of the table that are no part of the context.

        Returns:
            One decision for each row.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> [each.probability for each in agent.choose_many({"age": [20, 70]})]
            [0.5, 0.5]
        """
        xs, decisions = self._contexts(contexts, ignore), list[Decision]()
        with self._lock:
            mask, arms = self._roster.mask(allowed), self._roster.arms
            lots = np.array([self._lot(self._draws + row) for row in range(len(xs))])
            for probs, _, choices in self._learner.forecasts(xs, mask, lots):
                own = probs[np.arange(len(probs)), choices].tolist()
                decisions += map(Decision, (arms[at] for at in choices.tolist()), own)
            self._draws += len(xs)
        return decisions

    def probabilities(
        self, contexts: Any, allowed: Iterable[Any] | None = None, *, ignore: Iterable[str] = ()
    ) -> np.ndarray:
        """Return the probabilities with which `choose` would draw. Nothing changes.

        Args:
            contexts: A table, or one dict.
            allowed: The ids of the arms that may be chosen. By default, all.
            ignore: Columns of the table that are no part of the context.

        Returns:
            An array of (rows, arms), or (arms,) for one dict, in the order of `arms`.

        Examples:
            >>> from psijax.agent import Agent
            >>> Agent(["news", "sport"], sample=[{"age": 31}]).probabilities([{"age": 20}]).tolist()
            [[0.5, 0.5]]
        """
        if isinstance(contexts, Mapping) and not is_columns(contexts):
            ignored = _names(ignore)
            x = self._encoder.one(
                {name: contexts[name] for name in contexts if name not in ignored}
            )
            with self._lock:
                return np.array(self._ask(x, allowed, 0)[: len(self._roster)])
        xs = self._contexts(contexts, ignore)
        with self._lock:
            mask = self._roster.mask(allowed)
            parts = [each.probabilities for each in self._learner.forecasts(xs, mask)]
        return np.concatenate([np.zeros((0, len(mask))), *parts])

    def _contexts(self, source: Any, ignore: Any) -> Encoded:
        try:
            return self._encoder.many(self._encoder.read(source, _names(ignore)))
        except NoRowsError:
            return Encoded(self._encoder, [], np.arange(0))

    def learn(self, context: Any, arm: Any, reward: float) -> None:
        """Learn what an arm earned. If it has since been removed, that is counted in `skipped`.

        Args:
            context: The context that the arm was chosen for.
            arm: Its id.
            reward: What it earned: more is better, so give a cost as a negative number.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> agent.learn({"age": 40}, "news", reward=1)
            >>> agent.learn({"age": 40}, "sport", reward=0)
            >>> agent.choose({"age": 40}).arm
            'news'
        """
        x, reward = self._encoder.one(context), decision_log.one_reward(reward)
        with self._lock:
            if (place := self._roster.place(arm)) == REMOVED:
                self._skipped += 1
            else:
                self._learner.learn(x, place, self._roster.codes[place], reward)

    def learn_log(
        self, log: Any, arm: str = "arm", reward: str = "reward", *, ignore: Iterable[str] = ()
    ) -> None:
        """Do `learn` for each row of a table, far faster: all of them, or else none.

        Args:
            log: A table of contexts, arms and rewards, oldest first. It may have a probability too.
            arm: The column of the arms.
            reward: The column of the rewards.
            ignore: Other columns that are no part of the context.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> agent.learn_log({"age": [20, 70], "arm": ["sport", "news"], "reward": [1, 0]})
            >>> agent.rows
            2
        """
        try:
            read = self._log(log, {"arm": arm, "reward": reward}, ignore)
        except NoRowsError as error:
            warnings.warn(f"{error}, so nothing has changed", stacklevel=2)
            return
        xs, rewards = self._encoder.many(read.contexts), read.rewards()
        with self._lock:
            places = self._roster.places(read.table, name := read.roles["arm"])
            read.table.refuse(name, places == UNKNOWN, self._roster.unknown("{}"))
            if len(own := np.flatnonzero(places >= 0)):
                codes = np.array(self._roster.codes, np.uint64)[places[own]]
                self._learner = self._learner.taught(xs[own], places[own], codes, rewards[own])
            self._skipped += len(places) - len(own)
            self._roles = self._roles | read.roles

    def _log(self, source: Any, asked: dict[str, str], ignore: Any) -> Log:
        table = self._encoder.read(source, _names(ignore), [*asked.values(), *self._roles.values()])
        return Log.split(table, asked, self._roles, self._encoder.used)

    def evaluate(
        self,
        log: Any,
        arm: str = "arm",
        reward: str = "reward",
        probability: str = "probability",
        *,
        policy: Any = None,
        clip: float | None = None,
        ignore: Iterable[str] = (),
    ) -> Evaluation:
        """Estimate what a policy would have earned on logged decisions. Nothing changes.

        Args:
            log: A table of contexts, arms, rewards and probabilities, oldest first.
            arm: The column of the arms.
            reward: The column of the rewards.
            probability: The column of the probabilities with which the arms were chosen.
            policy: "current" is this agent as it stands, and is refused if it has learnt from this
                log. "learning" is an untrained copy, which learns each row after being judged on
                it. The default is "current" for a trained agent and a new log, and otherwise
                "learning". Or "uniform", or probabilities of shape (rows, arms) or (arms,).
            clip: The largest importance weight.
            ignore: Other columns that are no part of the context.

        Returns:
            Three estimates and the log's own mean. Too few effective rows also get a warning.

        Examples:
            >>> from psijax.agent import Agent
            >>> log = {"arm": ["a", "b"] * 200, "reward": [1, 0] * 200, "probability": [0.5] * 400}
            >>> found = Agent(["a", "b"]).evaluate(log)
            >>> found.policy, round(found.logged.value, 1), round(found.snips.value, 1)
            ('learning', 0.5, 1.0)
        """
        read = self._log(log, {"arm": arm, "reward": reward, "probability": probability}, ignore)
        xs, rewards, logged = (
            self._encoder.many(read.contexts),
            read.rewards(),
            read.probabilities(),
        )
        _, roster, learner, *_ = self.__getstate__()
        places = roster.places(read.table, name := read.roles["arm"])
        if (places < 0).all():
            raise ValueError(f"{read.table.source} has none of the arms {listed(roster.arms)}")
        if unknown := int(np.sum(places == UNKNOWN)):
            first = cells.texts(read.table, name)[int(np.argmax(places == UNKNOWN))]
            message = (
                f"{unknown:,} rows have an arm that the agent would never choose: {first!r:.60}"
            )
            warnings.warn(message, stacklevel=2)
        codes = np.array(roster.codes, np.uint64)[np.maximum(places, 0)]
        decisions = Decisions(xs, places, codes, rewards, logged)
        return evaluation.evaluate(learner, len(roster), decisions, policy, clip)

    def add_arms(self, arms: Iterable[Any]) -> None:
        """Add untrained arms. Each ties with the best arm until it has a reward.

        Args:
            arms: Their ids. One that was removed starts afresh.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news"])
            >>> agent.add_arms(["sport"])
            >>> agent.arms
            ['news', 'sport']
        """
        with self._lock:
            old = self._roster
            self._rearrange(Roster([*old.arms, *old.several(arms)], old.removed), range(len(old)))

    def remove_arms(self, arms: Iterable[Any]) -> None:
        """Remove arms, with all that they have learnt. To pause one, leave it out of `allowed`.

        Args:
            arms: Their ids.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"])
            >>> agent.remove_arms(["news"])
            >>> agent.learn({}, "news", reward=1)
            >>> agent.arms, agent.skipped
            (['sport'], 1)
        """
        with self._lock:
            old = self._roster
            gone = set(map(old.place, old.several(arms)))
            self._rearrange(old.without(gone), [at for at in range(len(old)) if at not in gone])

    def _rearrange(self, roster: Roster, kept: Sequence[int]) -> None:
        old = self._learner
        stack = old.stack.rearranged(kept, old.settings.ridge, len(roster))
        self._seat(roster, Learner(old.settings, stack, old.rewards, old.footprint))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one file, atomically, as `psijax.save` does.

        Args:
            path: A local file. One that exists is replaced, and keeps its owner and permissions.

        Examples:
            >>> import os
            >>> import tempfile
            >>> from psijax.agent import Agent
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     Agent(["news", "sport"]).save(f"{folder}/agent.npz")
            ...     os.listdir(folder)
            ['agent.npz']
        """
        # Of two threads that save at once, the later state must be written later.
        with self._saving:
            storage.write(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str], seed: int | None = None) -> Self:
        """Read an agent, which goes on exactly as the saved one would. Nothing is unpickled.

        Args:
            path: A file from `save`, of this release or an earlier one.
            seed: A new seed. Give each process that serves one file its own.

        Returns:
            The agent.

        Examples:
            >>> import tempfile
            >>> from psijax.agent import Agent
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     Agent(["news", "sport"]).save(f"{folder}/agent.npz")
            ...     Agent.load(f"{folder}/agent.npz").arms
            ['news', 'sport']
        """
        agent = cls.__new__(cls)
        agent.__setstate__(
            storage.read(path, None if seed is None else checks.integer("seed", seed, 0))
        )
        return agent


def parts_of(agent: Agent) -> Contents:
    """Return what an agent is made of, for the commands to read."""
    return Contents(
        agent._encoder, agent._roster, agent._learner, agent._draws, agent._skipped, agent._roles
    )


def _names(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else list(() if given is None else given)
