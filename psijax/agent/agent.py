"""The agent: ids and columns outside, a learner inside, and one lock."""

import copy
import dataclasses
import hashlib
import os
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from psijax._inputs import checks
from psijax._tables import NoRowsError, cells, is_columns, listed, read_table
from psijax.agent import decision_log, evaluation, storage
from psijax.agent.arm_ids import REMOVED, UNKNOWN, ArmIds, in_order
from psijax.agent.decision_log import DecisionLog
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.column_kinds import IGNORE
from psijax.agent.encoding.encoder import EncodedRows
from psijax.agent.evaluation import EncodedLog, Evaluation
from psijax.agent.learner import Learner
from psijax.agent.models.fused_round import FusedModel
from psijax.agent.settings import AgentSettings
from psijax.agent.storage import AgentParts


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
        seed: int = AgentSettings.seed,
        half_life: float | None = None,
        *,
        kinds: Mapping[str, str] | None = None,
        rank: int = AgentSettings.rank,
        ridge: float = AgentSettings.ridge,
        alpha: float = AgentSettings.alpha,
        gamma: float = AgentSettings.gamma,
        floor: float = AgentSettings.floor,
    ) -> None:
        settings = AgentSettings(seed, half_life, rank, ridge, alpha, gamma, floor)
        is_list = isinstance(arms, Iterable) and not isinstance(arms, str | bytes)
        if not is_list or not (given := in_order(arms)):
            raise ValueError(f"arms must be a list of at least one id, got {arms!r:.60}")
        if not isinstance(kinds := {} if kinds is None else kinds, Mapping):
            raise ValueError(f"kinds must be a dict from columns to kinds, got {kinds!r:.60}")
        ignored = [name for name, kind in kinds.items() if kind == IGNORE]
        source = {} if sample is None else sample
        table = read_table(source, "the sample", list(kinds), ignore=ignored)
        arm_ids = ArmIds(given)
        encoder = kind_inference.infer(table, kinds, has_rows=sample is not None)
        learner = Learner(settings, FusedModel.blank(len(arm_ids), settings, encoder))
        self.__setstate__(AgentParts(encoder, arm_ids, learner, 0, 0, {}))

    def __getstate__(self) -> AgentParts:
        with self._lock:
            return parts_of(self)._replace(learner=copy.copy(self._learner))

    def __setstate__(self, parts: AgentParts) -> None:
        self._encoder, self._arm_ids, self._learner, self._draws, self._skipped, self._roles = parts
        self._lock, self._saving = threading.Lock(), threading.Lock()

    @property
    def arms(self) -> list[Any]:
        """The ids, in the order of the columns of `probabilities`."""
        return list(self._arm_ids.arms)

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
        sizes = f"{len(self._arm_ids):,} arms, {self.rows:,} rows learnt"
        return f"Agent({sizes}; {shown or 'no columns'})"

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
            probs, choice = self._choose(x, allowed, self._uniform(self._draws))
            self._draws += 1
            return Decision(self._arm_ids.arms[choice], probs[choice])

    def _choose(self, x: Any, allowed: Any, uniform: float) -> tuple[list[float], int]:
        mask = None if allowed is None and self._arm_ids.arms else self._arm_ids.mask(allowed)
        return self._learner.model.choose(x, mask, uniform, self._learner.policy())

    def _uniform(self, draw: int) -> float:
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
            mask, arms = self._arm_ids.mask(allowed), self._arm_ids.arms
            uniforms = np.array([self._uniform(self._draws + row) for row in range(len(xs))])
            for probs, _, choices in self._learner.forecasts(xs, mask, uniforms):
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
            context = {name: contexts[name] for name in contexts if name not in ignored}
            x = self._encoder.one(context)
            with self._lock:
                return np.array(self._choose(x, allowed, 0)[0][: len(self._arm_ids)])
        xs = self._contexts(contexts, ignore)
        with self._lock:
            mask = self._arm_ids.mask(allowed)
            parts = [each.probabilities for each in self._learner.forecasts(xs, mask)]
        return np.concatenate([np.zeros((0, len(mask))), *parts])

    def _contexts(self, source: Any, ignore: Any) -> EncodedRows:
        try:
            return self._encoder.many(self._encoder.read(source, _names(ignore)))
        except NoRowsError:
            return EncodedRows(self._encoder, [], np.arange(0))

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
            if (place := self._arm_ids.place(arm)) == REMOVED:
                self._skipped += 1
            else:
                self._learner.learn(x, place, self._arm_ids.codes[place], reward)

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
            places = self._arm_ids.places(read.table, name := read.roles["arm"])
            read.table.refuse(name, places == UNKNOWN, self._arm_ids.unknown("{}"))
            if len(own := np.flatnonzero(places >= 0)):
                codes = np.array(self._arm_ids.codes, np.uint64)[places[own]]
                self._learner = self._learner.learn_batch(xs[own], places[own], codes, rewards[own])
            self._skipped += len(places) - len(own)
            self._roles = self._roles | read.roles

    def _log(self, source: Any, asked: dict[str, str], ignore: Any) -> DecisionLog:
        table = self._encoder.read(source, _names(ignore), [*asked.values(), *self._roles.values()])
        return DecisionLog.split(table, asked, self._roles, self._encoder.used)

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
        xs, rewards = self._encoder.many(read.contexts), read.rewards()
        logged = read.probabilities()
        _, arm_ids, learner, *_ = self.__getstate__()
        places = arm_ids.places(read.table, name := read.roles["arm"])
        if (places < 0).all():
            raise ValueError(f"{read.table.source} has none of the arms {listed(arm_ids.arms)}")
        if unknown := int(np.sum(places == UNKNOWN)):
            first = cells.texts(read.table, name)[int(np.argmax(places == UNKNOWN))]
            problem = f"{unknown:,} rows have an arm that the agent would never choose"
            warnings.warn(f"{problem}: {first!r:.60}", stacklevel=2)
        codes = np.array(arm_ids.codes, np.uint64)[np.maximum(places, 0)]
        decisions = EncodedLog(xs, places, codes, rewards, logged)
        return evaluation.evaluate(learner, len(arm_ids), decisions, policy, clip)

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
            old = self._arm_ids
            self._rearrange(ArmIds([*old.arms, *old.as_list(arms)], old.removed), range(len(old)))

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
            old = self._arm_ids
            gone = set(map(old.place, old.as_list(arms)))
            self._rearrange(old.without(gone), [at for at in range(len(old)) if at not in gone])

    def _rearrange(self, arm_ids: ArmIds, kept: Sequence[int]) -> None:
        model = self._learner.model.with_arms(kept, len(arm_ids))
        self._arm_ids, self._learner = arm_ids, dataclasses.replace(self._learner, model=model)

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
        seed = None if seed is None else checks.integer("seed", seed, 0)
        agent = cls.__new__(cls)
        agent.__setstate__(storage.read(path, seed))
        return agent


def parts_of(agent: Agent) -> AgentParts:
    """Return what an agent is made of, for the commands to read."""
    return AgentParts(
        agent._encoder, agent._arm_ids, agent._learner, agent._draws, agent._skipped, agent._roles
    )


def _names(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else list(() if given is None else given)
