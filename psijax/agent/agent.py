"""The agent: ids and columns outside, a learner inside, and one lock."""

import copy
import dataclasses
import functools
import os
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from psijax._host.sqlite_files import is_database
from psijax._inputs import checks
from psijax._tables import NoRowsError, cells
from psijax.agent import building, decision_log, draws, evaluation, storage
from psijax.agent.allowed import ALL, AllowedArms, Offer, column_in, named_arms
from psijax.agent.arm_ids import REMOVED, UNKNOWN, ArmIds, as_column
from psijax.agent.catalogue import arm_table
from psijax.agent.decision_log import DecisionLog
from psijax.agent.evaluation import Evaluation
from psijax.agent.models.interface import Slate
from psijax.agent.settings import AgentSettings, refuse_fixed_setting
from psijax.agent.storage import AgentParts
from psijax.agent.tracking import tracker_log

# So many equal rewards, for at most half of the choices, look like clicks alone.
_MANY_CLICKS = 50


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


def _changeable(name: str) -> Any:
    return property(
        lambda agent: getattr(agent._learner.settings, name),
        lambda agent, value: agent._change_setting(name, value),
        doc="The setting of that name, which can be changed.",
    )


class Agent:
    """Chooses an arm for a context, and learns from rewards of any scale, in any order.

    Any thread may call it. Bad input raises `ValueError` before anything changes. Wherever it takes
    a table, that is a pandas or Polars frame, dicts, a dict of lists, or the path of a file.

    Args:
        arms: The ids of the arms: text, numbers, UUIDs or tuples of those. Or, with `arm_id`, a
            table of the arms and their features.
        sample: A table of typical contexts, which fixes each column's kind and scale.
        seed: The same seed and calls give the same decisions.
        half_life: The rows learnt over which a row's weight halves. By default it never does.
        arm_id: The column of `arms` that has their ids. One model then serves all arms, so an arm
            that was never played is ranked by its features.
        kinds: "number", "category", "boolean", "text", "tags", "vector", "time" or "ignore", for
            any of the columns.
        rank: The directions that a model keeps.
        ridge: Regularisation. A larger one suits noisier rewards.
        alpha: Weight of the confidence width, in standard deviations of the rewards, and of the
            bonus for arms that have had less than their share.
        gamma: How greedy it is: an arm that is g standard deviations behind the best has the
            probability 1/(arms + gamma · g · √(rows learnt)).
        floor: The least probability of an allowed arm. It makes the log better to evaluate with.

    Attributes:
        arms: The ids, in the order of the columns of `probabilities`.
        kinds: The kind of each column.
        arm_kinds: The kind of each column of the arms' features.
        matches: How each column that the context and the arms share is compared.
        rows: The number of rows learnt.
        skipped: The number of rewards left out, since their arm had been removed or a tracker
            could not learn them.
        floor: Can be read and changed at any time.
        alpha: Likewise.
        gamma: Likewise.
        half_life: Likewise. No other setting can change.

    Examples:
        >>> from psijax.agent import Agent
        >>> sample = [{"age": 31, "city": "Oslo"}, {"age": 58, "city": None}]
        >>> Agent(["news", "sport"], sample)
        Agent(2 arms, 0 rows learnt; age: number, city: category)
        >>> shops = [{"id": 1, "city": "Oslo", "stars": 4.5}, {"id": 2, "city": "Rome", "stars": 3}]
        >>> Agent(shops, sample, arm_id="id").matches
        {'city': 'equal'}
    """

    _counts_requests = True  # as it answers them

    def __init__(
        self,
        arms: Any,
        sample: Any = None,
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
    ) -> None:
        settings = AgentSettings(seed, half_life, rank, ridge, alpha, gamma, floor)
        self.__setstate__(building.new_parts(arms, sample, arm_id, kinds, settings))

    def __getstate__(self) -> AgentParts:
        with self._lock:
            learner, fingerprints = copy.copy(self._learner), copy.copy(self._fingerprints)
            return parts_of(self)._replace(learner=learner, fingerprints=fingerprints)

    def _take(self, parts: AgentParts) -> None:
        self._encoder, self._arm_ids, self._learner, self._fingerprints = parts[:4]
        self._draws, self._skipped, self._roles, self._pairs = parts[4:]

    def __setstate__(self, parts: AgentParts) -> None:
        self._take(parts)
        self._has_warned_of_clicks = False
        # Requests wait only for the first. The others order saves, and changes that compile.
        self._lock, self._saving, self._changing = (threading.Lock() for _ in range(3))

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and type(self) is Agent and not callable(value):
            refuse_fixed_setting(name)
        super().__setattr__(name, value)

    def _change_setting(self, name: str, value: Any) -> None:
        with self._changing:
            settings = dataclasses.replace(self._learner.settings, **{name: value})
            self._learner.model.compile(0, settings, only_if_in_use=True)
            with self._lock:
                self._learner = dataclasses.replace(self._learner, settings=settings)

    @property
    def arms(self) -> list[Any]:
        """The ids, in the order of the columns of `probabilities`."""
        return list(self._arm_ids.arms)

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each column."""
        return dict(self._encoder.kinds)

    @property
    def arm_kinds(self) -> dict[str, str]:
        """The kind of each column of the arms' features."""
        return dict(self._pairs.arms.kinds) if self._pairs else {}

    @property
    def matches(self) -> dict[str, str]:
        """How each column that the context and the arms share is compared."""
        return dict(self._pairs.matches) if self._pairs else {}

    @property
    def rows(self) -> int:
        """The number of rows learnt."""
        return self._learner.rewards.rows

    @property
    def skipped(self) -> int:
        """The number of rewards left out, such as those of arms that had been removed."""
        return self._skipped

    floor, alpha, gamma, half_life = map(_changeable, ("floor", "alpha", "gamma", "half_life"))

    def __repr__(self) -> str:
        sizes = f"{len(self._arm_ids):,} arms, {self.rows:,} rows learnt"
        parts = [sizes, _listing(self.kinds) or "no columns"]
        named = ("arms have", self.arm_kinds), ("matched by", self.matches)
        parts += [f"{title} {_listing(own)}" for title, own in named if own]
        return f"Agent({'; '.join(parts)})"

    def choose(
        self,
        context: Any,
        allowed: Iterable[Any] | None = None,
        *,
        candidates: Any = None,
        id: Any = None,
    ) -> Decision:
        """Draw an arm.

        Args:
            context: A dict, or one row of a frame. A column that it lacks is a missing value.
            allowed: The ids of the arms that may be chosen. By default, all.
            candidates: In place of `allowed`, arms for this request only: dicts or a frame, with
                the ids and the features. The agent must have been made with `arm_id`.
            id: Text or a number that no other request has. Give it if copies of one agent serve
                the requests, since they would otherwise draw alike for equal contexts.

        Returns:
            The arm, and the probability with which it was drawn.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport", "film"], sample=[{"age": 31}])
            >>> agent.choose({"age": 40}, allowed=["news", "film"]).probability
            0.5
        """
        return self._draw(context, 1, allowed, candidates, id)[0][0]

    def rank(
        self,
        context: Any,
        k: int = 5,
        allowed: Iterable[Any] | None = None,
        *,
        candidates: Any = None,
        id: Any = None,
    ) -> list[Decision]:
        """Draw k distinct arms, each as `choose` would from those that are left.

        Args:
            context: As for `choose`.
            k: The number of places. There are fewer if fewer arms are allowed.
            allowed: As for `choose`.
            candidates: Likewise.
            id: Likewise.

        Returns:
            The arms in order, each with its probability in its place, given those above it.

        Examples:
            >>> from psijax.agent import Agent
            >>> [each.probability for each in Agent(["news", "sport"]).rank({}, k=3)]
            [0.5, 1.0]
        """
        return self._draw(context, checks.integer("k", k, minimum=0), allowed, candidates, id)[0]

    def _draw(
        self, context: Any, k: int, allowed: Any, candidates: Any, id: Any
    ) -> tuple[list[Decision], Offer]:
        x, key = self._encoder.one(context), draws.request_key(id)
        described = self._candidates(allowed, candidates)
        with self._lock:
            offer = self._offer(allowed, described)
            uniforms = functools.partial(draws.uniform, self._stream(), self._draws, key, x)
            slate = self._learner.slate(x, offer, k, uniforms)
            if self._counts_requests:
                self._learner.count_request(offer)
            self._draws += 1
            return self._decisions(slate, offer), offer

    def _candidates(self, allowed: Any, candidates: Any) -> arm_table.Described | None:
        if candidates is not None and allowed is not None:
            raise ValueError("give either allowed or candidates, and not both")
        return None if candidates is None else arm_table.candidates(candidates, self._pairs)

    def _offer(self, allowed: Any, described: arm_table.Described | None) -> Offer:
        if described is None:
            return Offer.of(self._arm_ids, allowed)
        return Offer.of_candidates(self._arm_ids, described)

    def _decisions(self, slate: Slate, offer: Offer) -> list[Decision]:
        arms = (offer.ids or self._arm_ids).arms
        return [Decision(arms[at], probability) for at, probability in slate]

    def predict(
        self, context: Any, allowed: Iterable[Any] | None = None, *, candidates: Any = None
    ) -> pl.DataFrame:
        """Show what has been learnt. Nothing changes.

        Args:
            context: As for `choose`.
            allowed: Likewise.
            candidates: Likewise.

        Returns:
            A Polars frame with a row for each arm, in the order of `arms` or of the candidates. Its
            columns are `arm`, the `mean` reward that is expected, and the `width`, which is about
            one standard error of that.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"])
            >>> agent.learn_log({"arm": ["news", "sport"] * 50, "reward": [3, 1] * 50})
            >>> arm, mean, width = agent.predict({}).row(0)
            >>> arm, round(mean), round(width, 1)
            ('news', 3, 0.1)
        """
        x, described = self._encoder.one(context), self._candidates(allowed, candidates)
        with self._lock:
            offer = self._offer(allowed, described)
            arms, (means, widths) = (
                (offer.ids or self._arm_ids).arms,
                self._learner.predict(x, offer),
            )
        if offer.places is not None and offer.ids is None:
            arms = tuple(arms[at] for at in offer.places.tolist())
        return pl.DataFrame({"arm": as_column(arms), "mean": means, "width": widths})

    def _stream(self) -> tuple[int, int, int]:
        return self._learner.settings.seed, self._arm_ids.code, self._learner.rewards.rows

    def choose_many(
        self,
        contexts: Any,
        allowed: Iterable[Any] | None = None,
        *,
        ignore: Iterable[str] = (),
        id: str | None = None,
    ) -> list[Decision]:
        """Do `choose` for each row of a table, far faster.

        Args:
            contexts: A table.
            allowed: The ids of the arms that may be chosen, or the name of a column that has them
                for each row. By default, all.
            ignore: Columns of the table that are no part of the context.
            id: The column that has the id of each request.

        Returns:
            One decision for each row.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> [each.probability for each in agent.choose_many({"age": [20, 70]})]
            [0.5, 0.5]
        """
        return [slate[0] for slate in rank_many(self, contexts, 1, allowed, ignore, id)]

    def probabilities(
        self,
        contexts: Any,
        allowed: Iterable[Any] | None = None,
        *,
        ignore: Iterable[str] = (),
        candidates: Any = None,
    ) -> np.ndarray:
        """Return the probabilities with which `choose` would draw. Nothing changes.

        Args:
            contexts: A table, or one dict.
            allowed: The ids of the arms that may be chosen, or the name of a column that has them
                for each row. By default, all.
            ignore: Columns of the table that are no part of the context.
            candidates: As for `choose`, with one context.

        Returns:
            An array of (rows, arms), or (arms,) for one dict, in the order of `arms` or of the
            candidates.

        Examples:
            >>> from psijax.agent import Agent
            >>> Agent(["news", "sport"], sample=[{"age": 31}]).probabilities([{"age": 20}]).tolist()
            [[0.5, 0.5]]
        """
        if (described := self._candidates(allowed, candidates)) is not None:
            return self._probabilities_of_one(contexts, None, described)
        column = column_in(self._arm_ids, allowed)
        if isinstance(contexts, Mapping):
            left_out = [*_names(ignore), *[column] * (column not in self._encoder.used)]
            context = {name: contexts[name] for name in contexts if name not in left_out}
            if self._encoder.is_one_context(context or contexts):
                own = named_arms(self._arm_ids, contexts[column]) if column in contexts else allowed
                return self._probabilities_of_one(context, own, None)
        table, xs = self._encoder.requests(contexts, _names(ignore), [column])
        with self._lock:
            offers = AllowedArms.of(self._arm_ids, self._pairs, allowed, table)
            if offers.has_candidates:
                raise ValueError("probabilities takes candidates for one context at a time")
            found, start = np.zeros((len(xs), offers.arms)), 0
            for probs, _, offer in self._learner.forecasts(xs, offers):
                found[start : (start := start + len(probs)), (offer or ALL).where] = probs
        return found

    def _probabilities_of_one(self, context: Any, allowed: Any, described: Any) -> np.ndarray:
        x = self._encoder.one(context)
        with self._lock:
            offer, found = self._offer(allowed, described), np.zeros(len(self._arm_ids))
            probs = self._learner.model.probabilities(x, offer, self._learner.policy())
        if offer.ids is not None:
            return probs
        found[offer.where] = probs
        return found

    def learn(self, context: Any, arm: Any, reward: float) -> None:
        """Learn what an arm earned. If it has since been removed, that is counted in `skipped`.

        Args:
            context: The context that the arm was chosen for.
            arm: Its id. Or, for arms with features, a dict of its id and the features that it had
                then, which is the only way for a candidate.
            reward: What it earned: more is better, so give a cost as a negative number. Learn the
                choices that earned nothing too, with 0.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> agent.learn({"age": 40}, "news", reward=1)
            >>> agent.learn({"age": 40}, "sport", reward=0)
            >>> agent.choose({"age": 40}).arm
            'news'
        """
        x, reward = self._encoder.one(context), decision_log.one_reward(reward)
        is_row = type(arm) not in (str, int) and arm_table.is_row(arm)
        described = arm_table.one(arm, self._pairs) if is_row else None
        advice = ". For a candidate, give the dict of its id and features" if self._pairs else ""
        with self._lock:
            if described is not None:
                (place,), (features,), _ = Offer.of_candidates(self._arm_ids, described)  # type: ignore[misc]
                self._learner.learn(x, int(place), reward, features)
                self._fingerprints.add(x, described.ids.codes[0], reward)
            elif (place := self._arm_ids.place(arm, advice)) == REMOVED:
                self._skipped += 1
            else:
                self._learner.learn(x, place, reward, None)
                self._fingerprints.add(x, self._arm_ids.codes[place], reward)
        self._warn_of_clicks_alone()

    def _warn_of_clicks_alone(self) -> None:
        rewards = self._learner.rewards
        if rewards.squares or not _MANY_CLICKS <= rewards.rows <= self._draws / 2:
            return
        if rewards.origin > 0 and not self._has_warned_of_clicks:
            self._has_warned_of_clicks = True
            warnings.warn(
                f"all {rewards.rows:,} rewards so far are {rewards.origin:g}, after "
                f"{self._draws:,} choices. If only clicks are learnt, the arms cannot be told "
                "apart: learn each choice that got no click too, with a reward of 0",
                stacklevel=3,
            )

    def learn_log(
        self,
        log: Any,
        arm: str = "arm",
        reward: str = "reward",
        *,
        ignore: Iterable[str] = (),
        allowed: str | None = None,
    ) -> None:
        """Do `learn` for each row of a table, far faster: all of them, or else none.

        It warns if it has learnt some of these rows before, and learns them again.

        Args:
            log: A table of contexts, arms and rewards, oldest first. It may have a probability too.
                Or the log of a `Tracker`, or its file.
            arm: The column of the arms.
            reward: The column of the rewards.
            ignore: Other columns that are no part of the context.
            allowed: The column that has the ids of the arms that could be chosen, if there is one.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"], sample=[{"age": 31}])
            >>> agent.learn_log({"age": [20, 70], "arm": ["sport", "news"], "reward": [1, 0]})
            >>> agent.rows
            2
        """
        try:
            read = self._log(log, ignore, arm=arm, reward=reward, allowed=allowed)
        except NoRowsError as error:
            warnings.warn(f"{error}, so nothing has changed", stacklevel=2)
            return
        xs = self._encoder.many(read.contexts)
        with self._lock:
            whole = read.encoded(xs, self._arm_ids, self._pairs)
            unknown = (whole.places == UNKNOWN) & ~whole.is_known
            read.table.refuse(read.roles["arm"], unknown, self._arm_ids.unknown("{}"))
            if not self._pairs:
                read.warn_of_misspelt_arms(self._arm_ids, self._learner.exposure.rows)
            if len((own := whole.of_known_arms()).places):
                hashed = own.hashed()
                if self.rows and self._fingerprints.has_learnt(
                    own.contexts, hashed, own.rewards, None
                ):
                    problem = f"the agent seems to have learnt rows of {read.table.source} already"
                    warnings.warn(
                        f"{problem}, and they now count twice. Give it only new rows", stacklevel=2
                    )
                masks = own.allowed if "allowed" in read.roles else None
                self._learner = self._learner.learn_batch(
                    own.contexts, own.arms, own.rewards, masks
                )
                self._fingerprints.extend(hashed)
            self._skipped += len(whole.places) - len(own.places)
            self._roles = self._roles | read.roles
        self._warn_of_clicks_alone()

    def _log(self, source: Any, ignore: Any, **roles: str | None) -> DecisionLog:
        asked = {
            role: name for role, name in roles.items() if name is not None or role != "allowed"
        }
        if is_database(source):
            source = tracker_log.as_table(source)
        table = self._encoder.read(source, _names(ignore), [*asked.values(), *self._roles.values()])
        arm_id = self._pairs.arm_id if self._pairs else None
        return DecisionLog.split(table, asked, self._roles, self._encoder.used, arm_id)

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
        allowed: Iterable[Any] | None = None,
    ) -> Evaluation:
        """Estimate what a policy would have earned on logged decisions. Nothing changes.

        Args:
            log: A table of contexts, arms, rewards and probabilities, oldest first. Or the log of a
                `Tracker`, or its file.
            arm: The column of the arms.
            reward: The column of the rewards.
            probability: The column of the probabilities with which the arms were chosen.
            policy: "current" is this agent as it stands, and is refused if it has learnt from this
                log. "learning" is an untrained copy, which learns each row after being judged on
                it. The default is "current" for a trained agent and a new log, and otherwise
                "learning". Or "uniform", or probabilities of shape (rows, arms) or (arms,).
            clip: The largest importance weight.
            ignore: Other columns that are no part of the context.
            allowed: The column that has the ids of the arms that could be chosen in each row, or
                ids for all rows. The policy, whichever it is, chooses only among those.

        Returns:
            Three estimates and the log's own mean. Too few effective rows also get a warning.

        Examples:
            >>> from psijax.agent import Agent
            >>> log = {"arm": ["a", "b"] * 200, "reward": [1, 0] * 200, "probability": [0.5] * 400}
            >>> found = Agent(["a", "b"]).evaluate(log)
            >>> found.policy, round(found.logged.value, 1), round(found.snips.value, 1)
            ('learning', 0.5, 1.0)
        """
        column = column_in(self._arm_ids, allowed)
        read = self._log(
            log, ignore, arm=arm, reward=reward, probability=probability, allowed=column
        )
        _, arm_ids, learner, fingerprints, *_ = self.__getstate__()
        xs, logged = self._encoder.many(read.contexts), read.probabilities()
        offer = ALL if column or allowed is None else Offer.of(arm_ids, allowed)
        decisions = read.encoded(xs, arm_ids, self._pairs, offer, by_place=True)
        decisions = decisions._replace(probabilities=logged)
        read.check_for_lacking_arms(decisions, arm_ids)
        if not self._pairs:
            read.warn_of_misspelt_arms(arm_ids, learner.exposure.rows)
        return evaluation.evaluate(learner, fingerprints, decisions, policy, clip)

    def add_arms(self, arms: Any) -> None:
        """Add arms. One with no features ties with the best arm until it has a reward.

        If the model has to grow, this call compiles, while other threads go on being served.

        Args:
            arms: Their ids, or for arms with features a table like the first. There, a known id
                gets the new features. An arm that was removed starts afresh.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news"])
            >>> agent.add_arms(["sport"])
            >>> agent.arms
            ['news', 'sport']
        """
        self._add(*self._new_arms(arms))

    def _new_arms(self, arms: Any) -> tuple[ArmIds, np.ndarray | None]:
        """Return their ids, and their encoded features if they have any."""
        if self._pairs is None:
            return building.plain_ids(self._arm_ids.as_list(arms), arms), None
        return arm_table.read_more(arms, self._pairs)[:2]

    def _add(self, given: ArmIds, rows: np.ndarray | None) -> None:
        with self._changing:
            old = self._arm_ids
            if rows is None:
                self._rearrange(range(len(old)), given)
                return
            places = np.array([old.find(arm) for arm in given.arms], int)
            new = np.flatnonzero(places < 0)
            places[new] = len(old) + np.arange(len(new))
            added = ArmIds(given.arms[at] for at in new.tolist())
            self._rearrange(range(len(old)), added, Offer(places, rows))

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
        with self._changing:
            old = self._arm_ids
            gone = set(map(old.place, old.as_list(arms)))
            self._rearrange([at for at in range(len(old)) if at not in gone], ArmIds(()))

    def _rearrange(
        self, kept: Sequence[int], new: ArmIds, described: Offer = ALL, room: int = 0
    ) -> None:
        count = len(arm_ids := self._arm_ids.rearranged(kept, new))
        self._learner.model.compile(
            max(count, room), self._learner.settings, only_if_in_use=not room
        )
        with self._lock:
            old = self._learner
            model = old.model.with_arms(kept, count, max(count, room), described)
            exposure = old.exposure.with_arms(kept, count)
            self._arm_ids, self._learner = (
                arm_ids,
                dataclasses.replace(old, model=model, exposure=exposure),
            )

    def warm_up(self, arms: int | None = None) -> None:
        """Compile now, so that no later `choose`, `learn`, `add_arms` or `save` waits for that.

        Args:
            arms: The most arms that it will have. By default, a quarter more, and at least 4 more.

        Examples:
            >>> from psijax.agent import Agent
            >>> agent = Agent(["news", "sport"])
            >>> agent.warm_up(arms=3)
            >>> agent.add_arms(["film"])
            >>> agent.choose({}).arm in agent.arms
            True
        """
        with self._changing:
            count = len(self._arm_ids)
            room = count + max(count // 4, 4) if arms is None else checks.integer("arms", arms)
            self._rearrange(range(count), ArmIds(()), room=room)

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
    parts = agent._encoder, agent._arm_ids, agent._learner, agent._fingerprints
    return AgentParts(*parts, agent._draws, agent._skipped, agent._roles, agent._pairs)


def rank_many(
    agent: Agent, contexts: Any, k: int, allowed: Any, ignore: Any = (), id: str | None = None
) -> list[list[Decision]]:
    """Do `Agent.choose_many` with k places in each row."""
    column = column_in(agent._arm_ids, allowed)
    table, xs = agent._encoder.requests(contexts, _names(ignore), [column, id])
    keys = [""] * len(xs)
    if id is not None and table.rows:
        keys = cells.parse_each(table, table.column(id), draws.request_key)
    with agent._lock:
        offers = AllowedArms.of(agent._arm_ids, agent._pairs, allowed, table)
        stream, first = agent._stream(), agent._draws
        slates = agent._learner.slates(
            xs,
            offers,
            k,
            lambda at, x: functools.partial(draws.uniform, stream, first + at, keys[at], x),
        )
        if agent._counts_requests:
            agent._learner.count_requests(offers)
        agent._draws += len(xs)
        return list(map(agent._decisions, slates, offers))


def _listing(named: dict[str, str]) -> str:
    pairs = [f"{name}: {own}" for name, own in named.items()]
    return ", ".join(pairs[:30]) + f" and {len(pairs) - 30} more" * (len(pairs) > 30)


def _names(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else list(() if given is None else given)
