"""The agent's public methods: a core behind a lock."""

import copy
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from psijax._host.errors import InputError, raising
from psijax._inputs import checks
from psijax._tables import NoRowsError, TableLike, cells, read_table
from psijax.agent import building, changes, draws, evaluation, log_reading, reports
from psijax.agent.arm_ids import ArmId
from psijax.agent.changes import Change
from psijax.agent.core import Core, Decision
from psijax.agent.encoding.encoder import Context
from psijax.agent.evaluation import Evaluation, Rule
from psijax.agent.files import storage
from psijax.agent.offers import Costs, Limits, RowOffers, checked_costs
from psijax.agent.outcomes import PLACE, REWARD, WEIGHT
from psijax.agent.settings import AgentSettings, checked_budget, refuse_fixed_setting

ArmList = Iterable[ArmId] | ArmId
_checking = raising(InputError)


def _changeable(name: str) -> Any:
    def change(agent: "Agent", value: object) -> None:
        agent._change(lambda _: changes.ChangeSettings({name: value}))

    return property(
        lambda agent: getattr(agent._core.settings, name),
        _checking(change),
        doc="The setting of that name, which can be changed.",
    )


class Agent:
    """Chooses an arm for a context, and learns from rewards of any scale, in any order.

    Any thread may call it. Bad input raises `InputError` before anything changes. Wherever it takes
    a table, that is a pandas or Polars frame, dicts, a dict of lists, or the path of a file.

    Args:
        arms: The ids of the arms: text, numbers, UUIDs or tuples of those. Or, with `arm_id`, a
            table of the arms and their features.
        sample: A table of typical contexts, which fixes each column's kind and scale.
        seed: The same seed and calls give the same decisions.
        half_life: The rows learnt over which a row's weight halves. By default it never does.
        arm_id: The column of `arms` that has their ids. All arms then learn from each other, so one
            that was never played is ranked by its features.
        kinds: "number", "category", "boolean", "text", "tags", "vector", "time" or "ignore", for
            any of the columns.
        rank: The directions that a model keeps.
        ridge: Where the priors start, before they are learnt. A larger one is more cautious.
        alpha: The weight of uncertainty in an arm's score. With 0, scores are the means.
        gamma: How strongly the probabilities favour the best score. With 0, they are uniform.
        floor: The least probability of an allowed arm. It makes the log better to evaluate with.
        costs: What choosing an arm costs, by its id. Others cost 0. Without a budget, a cost is in
            the rewards' units and is taken off the arm's score.
        budget: The most that a choice may cost on average, in the costs' units.
        unknown: "ignore" leaves out a column that it does not know, and an unknown id in a
            request's `exclude` or `costs`. "raise" refuses them.
        reward_range: The lowest and the highest reward. Any other is refused, and none within it is
            taken for an outlier.

    Raises:
        InputError: If an arm's id is repeated, a setting is out of range, or the sample cannot be
            read.

    Attributes:
        arms: The ids, in the order of the columns of `probabilities`.
        kinds: The kind of each column.
        arm_kinds: The kind of each column of the arms' features.
        matches: How each column that the context and the arms share is compared.
        rows: The number of rows learnt.
        skipped: The number of rewards left out, since their arm had been removed or a tracker
            could not learn them.
        costs: The cost of each arm that has one. Assign a dict to replace them all.
        floor: This setting and those below can be read and changed at any time. No other can.
        alpha: The weight of uncertainty in an arm's score.
        gamma: How strongly the probabilities favour the best score.
        half_life: The rows learnt over which a row's weight halves, or None.
        budget: The most that a choice may cost on average, or None.
        unknown: "raise" or "ignore", for a column that it does not know.
        reward_range: The lowest and the highest reward, or None.

    Examples:
        >>> from psijax.agent import Agent
        >>> sample = [{"age": 31, "city": "Oslo"}, {"age": 58, "city": None}]
        >>> Agent(["news", "sport"], sample)
        Agent(2 arms, 0 rows learnt; age: number, city: category)
        >>> shops = [{"id": 1, "city": "Oslo", "stars": 4.5}, {"id": 2, "city": "Rome", "stars": 3}]
        >>> Agent(shops, sample, arm_id="id").matches
        {'city': 'equal'}
    """

    _choices_wait = True  # whether one counts towards its arm's share until it is learnt

    @_checking
    def __init__(
        self,
        arms: Iterable[ArmId] | TableLike,
        sample: TableLike | None = None,
        seed: int = AgentSettings.seed,
        half_life: float | None = None,
        *,
        arm_id: str | None = None,
        kinds: Mapping[str, str] | None = None,
        rank: int = AgentSettings.rank,
        ridge: float = AgentSettings.ridge,
        alpha: float = AgentSettings.alpha,
        gamma: float = AgentSettings.gamma,
        floor: float = AgentSettings.floor,
        costs: Costs | None = None,
        budget: float | None = None,
        unknown: str = AgentSettings.unknown,
        reward_range: Sequence[float] | None = None,
    ) -> None:
        own = rank, ridge, alpha, gamma, floor, budget, unknown, reward_range
        settings, kinds = AgentSettings(seed, half_life, *own), building.checked_kinds(kinds)
        self.__setstate__(building.new_core(arms, sample, arm_id, kinds, settings))
        if costs is not None:
            self.costs = costs

    def __getstate__(self) -> Core:
        with self._lock:
            return copy.copy(self._core)

    def __setstate__(self, core: Core) -> None:
        self._core = core
        # Requests wait only for the first. The others order saves, and changes that compile.
        self._lock, self._saving, self._changing = (threading.Lock() for _ in range(3))

    def __setattr__(self, name: str, value: object) -> None:
        if name[0] != "_" and type(self) is Agent and not callable(value):
            refuse_fixed_setting(name)
        super().__setattr__(name, value)

    def _change(self, *steps: Callable[[Core], Change]) -> None:
        """Work out each change and make it. What it needs is compiled while requests go on."""
        with self._changing:
            for step in steps:
                change, compiled = step(self._core), self._core.runtime.compiled
                if compiled and change.reshapes(self._core):
                    changes.make(change, twin := self.__getstate__())
                    twin.runtime.warm_up(compiled)
                with self._lock:
                    changes.make(change, self._core)

    @property
    def arms(self) -> list[Any]:
        """The ids, in the order of the columns of `probabilities`."""
        with self._lock:
            return list(self._core.ids)

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each column."""
        return dict(self._core.encoder.kinds)

    @property
    def arm_kinds(self) -> dict[str, str]:
        """The kind of each column of the arms' features."""
        return dict(own.encoder.kinds) if (own := self._core.arm_columns) else {}

    @property
    def matches(self) -> dict[str, str]:
        """How each column that the context and the arms share is compared."""
        return dict(own.matches) if (own := self._core.arm_columns) else {}

    @property
    def rows(self) -> int:
        """The number of rows learnt."""
        return self._core.rows

    @property
    def skipped(self) -> int:
        """The number of rewards left out, such as those of arms that had been removed."""
        return self._core.skipped

    @property
    def costs(self) -> Costs:
        """The cost of each arm that has one. It is a copy: assign a dict to replace them all."""
        with self._lock:
            ids, costs = self._core.ids, self._core.costs
            return {ids[slot]: float(str(costs[slot])) for slot in ids.slots[costs[ids.slots] != 0]}

    @costs.setter
    @_checking
    def costs(self, costs: Costs | None) -> None:
        self._change(lambda _: changes.SetCosts(checked_costs({} if costs is None else costs)))

    floor, alpha, gamma, half_life = map(_changeable, ("floor", "alpha", "gamma", "half_life"))
    budget, unknown, reward_range = map(_changeable, ("budget", "unknown", "reward_range"))

    def __repr__(self) -> str:
        sizes = f"{len(self._core.ids):,} arms, {self.rows:,} rows learnt"
        parts = [sizes, _listing(self.kinds) or "no columns"]
        named = ("arms have", self.arm_kinds), ("matched by", self.matches)
        parts += [f"{title} {_listing(own)}" for title, own in named if own]
        return f"Agent({'; '.join(parts)})"

    @_checking
    def choose(
        self,
        context: Context,
        allowed: ArmList | None = None,
        *,
        candidates: TableLike | None = None,
        id: ArmId = None,
        exclude: ArmList | None = None,
        costs: Costs | None = None,
        budget: float | None = None,
    ) -> Decision:
        """Draw an arm.

        Args:
            context: A dict, or one row of a frame. A column that it lacks is a missing value.
            allowed: The ids of the arms that may be chosen. By default, all.
            candidates: In place of `allowed`, arms for this request only: dicts or a frame, with
                the ids and the features. The agent must have been made with `arm_id`.
            id: Text or a number that no other request has. Give it if copies of one agent serve
                the requests, since they would otherwise draw alike for equal contexts.
            exclude: The ids of arms that must not be chosen.
            costs: What arms cost in this request, by their ids. Others have the agent's costs.
            budget: The budget that this request counts against, in place of the agent's. It is a
                mean over requests too, and no limit on this one.

        Returns:
            The arm, and the probability with which it was drawn.

        Raises:
            InputError: If the context or a limit is not valid, an id is unknown, or no arm is
                allowed.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport", "film"], sample=[{"age": 31}])
            >>> agent.choose({"age": 40}, allowed=["news", "film"]).probability
            0.5
        """
        return self._draw(context, 1, Limits(allowed, candidates, exclude, costs), budget, id)[0]

    @_checking
    def rank(
        self,
        context: Context,
        k: int = 5,
        allowed: ArmList | None = None,
        *,
        candidates: TableLike | None = None,
        id: ArmId = None,
        exclude: ArmList | None = None,
        costs: Costs | None = None,
        budget: float | None = None,
    ) -> list[Decision]:
        """Draw k distinct arms, each as `choose` would from those that are left.

        Args:
            context: A dict, or one row of a frame.
            k: The number of places. There are fewer if fewer arms are allowed.
            allowed: The ids of the arms that may be chosen. By default, all.
            candidates: In place of `allowed`, arms with their features, as for `choose`.
            id: Text or a number that no other request has, so that copies of an agent draw apart.
            exclude: The ids of arms that must not be chosen.
            costs: What arms cost in this request, by their ids.
            budget: What each place may cost on average, in place of the agent's budget.

        Returns:
            The arms in order, each with its probability in its place, given those above it.

        Raises:
            InputError: If the context, `k` or a limit is not valid, or an id is unknown.

        Examples:
            >>> from psijax.agent import Agent
            >>> [each.probability for each in Agent(["news", "sport"]).rank({}, k=3)]
            [0.5, 1.0]
        """
        k = checks.integer("k", k, minimum=0)
        return self._draw(context, k, Limits(allowed, candidates, exclude, costs), budget, id)

    def _draw(
        self, context: Context, k: int, limits: Limits, budget: float | None, id: ArmId
    ) -> list[Decision]:
        key, budget = draws.request_key(id), checked_budget(budget)
        with self._lock:
            x, offer = self._core.encoder.one(context), self._core.roster.offer(limits)
            return self._core.draw(x, offer, k, budget, key, self._choices_wait)

    @_checking
    def predict(
        self,
        context: Context,
        allowed: ArmList | None = None,
        *,
        candidates: TableLike | None = None,
        exclude: ArmList | None = None,
    ) -> pl.DataFrame:
        """Show what has been learnt. Nothing changes.

        Args:
            context: A dict, or one row of a frame.
            allowed: The ids of the arms to show. By default, all.
            candidates: In place of `allowed`, arms with their features, as for `choose`.
            exclude: The ids of arms to leave out.

        Returns:
            A Polars frame with a row for each arm, in the order of `arms` or of the candidates. Its
            columns are `arm`, the `mean` reward that is expected in the first place, and the
            `width`, which is about one standard error of that. Costs are not taken off.

        Raises:
            InputError: If the context or a candidate is not valid, or an id is unknown.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"])
            >>> agent.learn_log({"arm": ["news", "sport"] * 50, "reward": [3, 1] * 50})
            >>> arm, mean, width = agent.predict({}).row(0)
            >>> arm, round(mean), width < 0.1
            ('news', 3, True)
        """
        with self._lock:
            x = self._core.encoder.one(context)
            offer = self._core.roster.offer(Limits(allowed, candidates, exclude))
            return reports.predictions(self._core, x, offer)

    @_checking
    def explain(self, context: Context, arm: ArmId | Context) -> pl.DataFrame:
        """Split the mean that `predict` shows for an arm between the columns. Nothing changes.

        Args:
            context: A dict, or one row of a frame.
            arm: Its id or, for arms with features, a dict of its id and features.

        Returns:
            A Polars frame of `column` and `contribution`, which adds up to the mean. The first row,
            "(base)", is the arm's mean where all columns are typical. The others say what a column
            adds to that, largest first. Those of the arms' features begin with "arm.", and those of
            matches with "match.".

        Raises:
            InputError: If the context is not valid, or the arm is unknown.

        Examples:
            >>> from psijax.agent import Agent
            >>> log = {"age": [20, 70] * 50, "arm": ["news"] * 100, "reward": [0, 4] * 50}
            >>> agent = Agent(["news"], sample={"age": log["age"]})
            >>> agent.learn_log(log)
            >>> [(name, round(part)) for name, part in agent.explain({"age": 70}, "news").rows()]
            [('(base)', 2), ('age', 2)]
        """
        with self._lock:
            return reports.explanation(self._core, context, arm)

    def effects(self) -> pl.DataFrame:
        """Show which columns it has found to matter, as the typical size of their effects.

        These are the priors that it has learnt. With few rows they are near their starts, which are
        the same for all columns.

        Returns:
            A Polars frame with a row for each `column`, named as by `explain`. `choice` is how much
            it changes the differences between arms, and the largest comes first. `level` is how
            much it changes the reward of all arms alike.

        Examples:
            >>> from psijax.agent import Agent
            >>> sample = {"age": [20, 20, 70, 70] * 50, "member": [True, False] * 100}
            >>> agent = Agent(["news", "sport"], sample)
            >>> agent.learn_log(sample | {"arm": ["news"] * 200, "reward": [0, 0, 1, 1] * 50})
            >>> agent.learn_log(sample | {"arm": ["sport"] * 200, "reward": [1, 1, 0, 0] * 50})
            >>> agent.effects()["column"].to_list()
            ['age', 'member']
        """
        with self._lock:
            return reports.effects(self._core)

    @_checking
    def choose_many(
        self,
        contexts: TableLike,
        allowed: ArmList | None = None,
        *,
        ignore: Iterable[str] = (),
        id: str | None = None,
        exclude: ArmList | None = None,
        costs: Costs | None = None,
        budget: float | None = None,
    ) -> list[Decision]:
        """Do `choose` for each row of a table, far faster.

        Args:
            contexts: A table.
            allowed: The ids of the arms that may be chosen, or the name of a column that has them
                for each row. By default, all.
            ignore: Columns of the table that are no part of the context.
            id: The column that has the id of each request.
            exclude: The ids of arms that must not be chosen, or the name of a column that has them.
            costs: What arms cost in all of these requests, by their ids.
            budget: The budget that these requests count against, in place of the agent's.

        Returns:
            One decision for each row.

        Raises:
            InputError: If a row or a limit is not valid, or a row has no arm that is allowed.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> [each.arm for each in agent.choose_many({"age": [20, 70]}, exclude=["news"])]
            ['sport', 'sport']
        """
        limits = Limits(allowed, None, exclude, costs)
        return [slate[0] for slate in rank_many(self, contexts, 1, limits, budget, ignore, id)]

    @_checking
    def probabilities(
        self,
        contexts: TableLike,
        allowed: ArmList | None = None,
        *,
        ignore: Iterable[str] = (),
        candidates: TableLike | None = None,
        exclude: ArmList | None = None,
        costs: Costs | None = None,
        budget: float | None = None,
    ) -> np.ndarray:
        """Return the probabilities with which `choose` would draw now. Nothing changes.

        Args:
            contexts: A table, or one dict.
            allowed: The ids of the arms that may be chosen, or the name of a column that has them
                for each row. By default, all.
            ignore: Columns of the table that are no part of the context.
            candidates: For one context, arms with their features, as for `choose`.
            exclude: The ids of arms that must not be chosen, or the name of a column that has them.
            costs: What arms cost in all of these requests, by their ids.
            budget: The budget that these requests count against, in place of the agent's.

        Returns:
            An array of (rows, arms), or (arms,) for one dict, in the order of `arms` or of the
            candidates.

        Raises:
            InputError: If a row or a limit is not valid, or an id is unknown.

        Examples:
            >>> from psijax.agent import Agent
            >>> Agent(["news", "sport"], sample=[{"age": 31}]).probabilities([{"age": 20}]).tolist()
            [[0.5, 0.5]]
        """
        limits, budget = Limits(allowed, candidates, exclude, costs), checked_budget(budget)
        with self._lock:
            return reports.probabilities(self._core, contexts, limits, budget, _names(ignore))

    @_checking
    def learn(
        self,
        context: Context,
        arm: ArmId | Context,
        reward: float,
        *,
        place: int = 1,
        weight: float = 1.0,
    ) -> None:
        """Learn what an arm earned. If it has since been removed, that is counted in `skipped`.

        Args:
            context: The context that the arm was chosen for.
            arm: Its id. Or, for arms with features, a dict of its id and the features that it had
                then, which is the only way for a candidate.
            reward: What it earned: more is better, so give a loss as a negative number. Learn the
                choices that earned nothing too, with 0.
            place: Its place in a slate, from 1. The agent learns how much each place is seen.
            weight: How many rows it counts as, such as 10 if one such row in ten is kept.

        Raises:
            InputError: If the context, the reward, the place or the weight is not valid, or the
                agent has never had this arm.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> agent.learn({"age": 40}, "news", reward=1)
            >>> agent.learn({"age": 40}, "sport", reward=0)
            >>> agent.choose({"age": 40}).arm
            'news'
        """
        weight, at = WEIGHT.one(weight), PLACE.one(place)
        with self._lock:
            core = self._core
            x, reward = core.encoder.one(context), REWARD.within(self.reward_range).one(reward)
            core.learn(x, arm, reward, weight, at)
        core.warn_of_rewards()

    @_checking
    def learn_log(
        self,
        log: TableLike,
        arm: str = "arm",
        reward: str = "reward",
        *,
        ignore: Iterable[str] = (),
        allowed: str | None = None,
        place: str | None = None,
        weight: str | None = None,
        cost: str | None = None,
    ) -> None:
        """Do `learn` for each row of a table, far faster: all of them, or else none.

        It warns if it has learnt some of these rows before, and learns them again. It remembers the
        names of the columns, and finds them in later logs.

        Args:
            log: A table of contexts, arms and rewards, oldest first. It may have a probability too.
                Or the log of a `Tracker`. Or its file or address, from which only the decisions
                that are new to this agent are learnt.
            arm: The column of the arms.
            reward: The column of the rewards.
            ignore: Other columns that are no part of the context.
            allowed: The column that has the ids of the arms that could be chosen, if there is one.
            place: The column of the places in their slates, if there is one.
            weight: The column of the rows' weights, if there is one.
            cost: The column of what each choice cost, if there is one. Each arm in the log gets its
                mean there as its cost.

        Raises:
            InputError: If a column is missing, or a cell is not valid. The message names its row.
            StorageError: If the log is a tracker that cannot be read.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> agent.learn_log({"age": [20, 70], "arm": ["sport", "news"], "reward": [1, 0]})
            >>> agent.rows
            2
        """
        named = {"allowed": allowed, "place": place, "weight": weight, "cost": cost}
        try:
            read = log_reading.read(
                self._core, log, _names(ignore), True, arm=arm, reward=reward, **named
            )
        except NoRowsError as error:
            warnings.warn(f"{error}, so nothing has changed", stacklevel=3)
            return
        with self._lock:
            log_reading.learn(self._core, read)
        self._core.warn_of_rewards()

    @_checking
    def evaluate(
        self,
        log: TableLike,
        arm: str = "arm",
        reward: str = "reward",
        probability: str = "probability",
        *,
        policy: str | Rule | ArrayLike | None = None,
        clip: float | None = None,
        ignore: Iterable[str] = (),
        allowed: ArmList | None = None,
    ) -> Evaluation:
        """Estimate what a policy would have earned on logged decisions. Nothing changes.

        Args:
            log: A table of contexts, arms, rewards and probabilities, oldest first. Or the log of a
                `Tracker`, or its file or address.
            arm: The column of the arms.
            reward: The column of the rewards.
            probability: The column of the probabilities with which the arms were chosen.
            policy: "current" is this agent as it stands, and is refused if it has learnt from this
                log. "learning" is an untrained copy, which learns each row after being judged on
                it. The default is "current" for a trained agent and a new log, and otherwise
                "learning". Or "uniform", or probabilities of shape (rows, arms) or (arms,). Or any
                rule, as a function from a dict of the context to an arm, or to a dict of arms and
                their probabilities.
            clip: The largest importance weight.
            ignore: Other columns that are no part of the context.
            allowed: The column that has the ids of the arms that could be chosen in each row, or
                ids for all rows. The policy, whichever it is, chooses only among those.

        Returns:
            Three estimates and the log's own mean. Too few effective rows also get a warning.

        Raises:
            InputError: If a column is missing, a cell or `policy` is not valid, or "current" is
                asked for on a log that the agent has learnt.
            StorageError: If the log is a tracker that cannot be read.

        Examples:
            >>> from psijax.agent import Agent
            >>> log = {"arm": ["a", "b"] * 200, "reward": [1, 0] * 200, "probability": [0.5] * 400}
            >>> found = Agent(["a", "b"]).evaluate(log)
            >>> found.policy, round(found.logged.value, 1), round(found.snips.value, 1)
            ('learning', 0.5, 1.0)
            >>> Agent(["a", "b"]).evaluate(log, policy=lambda context: "b").snips.value
            0.0
        """
        core = self.__getstate__()
        roles = {"arm": arm, "reward": reward, "probability": probability}
        column = core.roster.column_in(allowed)
        read = log_reading.read(core, log, _names(ignore), False, **roles, allowed=column)
        return evaluation.evaluate(core, read, None if column else allowed, policy, clip)

    @_checking
    def add_arms(
        self,
        arms: ArmList | TableLike,
        *,
        costs: Costs | None = None,
        kinds: Mapping[str, str] | None = None,
    ) -> None:
        """Add arms. A new one starts from what the others have in common, and is soon tried.

        If the model has to grow, this call compiles, while other threads go on being served.

        Args:
            arms: Their ids, or for arms with features a table like the first. There, a known id
                gets the new features. An arm that was removed starts afresh. A column that is new
                is added, and is missing in the other arms.
            costs: What these arms cost, by their ids. By default a new one costs 0.
            kinds: The kinds of the new columns, if they are not to be inferred.

        Raises:
            InputError: If an id is repeated, an arm without features exists already, or the table
                lacks a column.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news"])
            >>> agent.add_arms(["sport"])
            >>> agent.arms
            ['news', 'sport']
        """
        own = checked_costs({} if costs is None else costs)
        self._change(*changes.adding(self._core, arms, own, building.checked_kinds(kinds)))

    @_checking
    def add_columns(self, sample: TableLike, *, kinds: Mapping[str, str] | None = None) -> None:
        """Give the context more columns. It keeps all that it has learnt, and predicts as before.

        This call compiles, while other threads go on being served.

        Args:
            sample: A table of typical values of the new columns. Those that the agent has already
                are left as they are.
            kinds: The kinds of the new columns, if they are not to be inferred. To use a column
                that was ignored so far, name it here.

        Raises:
            InputError: If the sample cannot be read, or a kind is unknown.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> agent.add_columns({"device": ["phone", "laptop"]})
            >>> agent.kinds
            {'age': 'number', 'device': 'category'}
        """
        table, named = read_table(sample, "the sample"), building.checked_kinds(kinds)
        self._change(lambda core: changes.AddColumns.of(core, table, named, are_the_arms=False))

    @_checking
    def remove_arms(self, arms: ArmList) -> None:
        """Remove arms, with all that they have learnt. To pause one, give it to `exclude`.

        Args:
            arms: Their ids.

        Raises:
            InputError: If an id is unknown.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"])
            >>> agent.remove_arms(["news"])
            >>> agent.learn({}, "news", reward=1)
            >>> agent.arms, agent.skipped
            (['sport'], 1)
        """
        self._change(lambda core: changes.RemoveArms(core.ids.as_list(arms)))

    @_checking
    def warm_up(self, arms: int | None = None) -> None:
        """Compile now, so that no later `choose`, `learn`, `add_arms` or `save` waits for that.

        Three things still compile once for each size: more than 512 `candidates`, a `rank` of more
        than 16 places, and new columns.

        Args:
            arms: The most arms that it will have. By default, a quarter more, and at least 4 more.

        Raises:
            InputError: If `arms` is not a positive integer.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"])
            >>> agent.warm_up(arms=3)
            >>> agent.add_arms(["film"])
            >>> agent.choose({}).arm in agent.arms
            True
        """
        room = None if arms is None else checks.integer("arms", arms)
        self._change(lambda core: changes.MakeRoom(room or changes.with_spare(len(core.ids))))
        with self._changing:
            with self._lock:
                draft = self._core.runtime.draft()
            draft.warm_up()
            with self._lock:
                self._core.runtime.warm_up_changes()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one file, atomically, as `psijax.save` does.

        Args:
            path: A local file. One that exists is replaced, and keeps its owner and permissions.

        Raises:
            OSError: If the file cannot be written. An older one is then still whole.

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
    @_checking
    def load(cls, path: str | os.PathLike[str], seed: int | None = None) -> Self:
        """Read an agent, which goes on exactly as the saved one would. Nothing is unpickled.

        Args:
            path: A file from `save`, of this release or an earlier one.
            seed: A new seed. Give each process that serves one file its own.

        Returns:
            The agent.

        Raises:
            StorageError: If the file is damaged, foreign or newer.
            InputError: If `seed` is not valid.
            OSError: If the file does not exist, or cannot be read.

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
        agent.__setstate__(storage.read(path, seed)[0])
        return agent


def core_of(agent: Agent) -> Core:
    """Return what an agent is made of, for the commands to read."""
    return agent._core


def agent_of(core: Core) -> Agent:
    """Return an ordinary agent around a core."""
    (agent := Agent.__new__(Agent)).__setstate__(core)
    return agent


def rank_many(
    agent: Agent,
    contexts: TableLike,
    k: int,
    limits: Limits,
    budget: float | None = None,
    ignore: Iterable[str] = (),
    id: str | None = None,
) -> list[list[Decision]]:
    """Do `Agent.choose_many` with k places in each row."""
    with agent._lock:
        core, budget = agent._core, checked_budget(budget)
        columns = [*map(core.roster.column_in, (limits.allowed, limits.exclude)), id]
        table, xs = core.encoder.requests(contexts, _names(ignore), columns)
        keys, offers = [""] * len(xs), RowOffers.of(core.roster, table, limits)
        if id is not None and table.rows:
            keys = cells.parse_each(table, table.column(id), draws.request_key)
        return core.draw_many(xs, offers, k, budget, keys, agent._choices_wait)


def _listing(named: dict[str, str]) -> str:
    pairs = [f"{name}: {own}" for name, own in named.items()]
    return ", ".join(pairs[:30]) + f" and {len(pairs) - 30} more" * (len(pairs) > 30)


def _names(given: Iterable[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(() if given is None else given)
