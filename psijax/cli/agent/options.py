"""The options that the agent's commands share."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from tyro.conf import Positional, UseAppendAction, arg

from psijax._host.fingerprints import Fingerprints
from psijax._tables import Table, cells, find, listed, read_table
from psijax.agent import Agent
from psijax.agent.agent import agent_of, core_of
from psijax.agent.arm_ids import UNKNOWN, could_be_arms
from psijax.agent.catalogue import arm_table
from psijax.agent.decision_log import OPTIONAL, DecisionLog
from psijax.agent.encoding.encoder import IGNORE
from psijax.agent.settings import CHANGEABLE, AgentSettings
from psijax.agent.tracking import replica, tracker_log
from psijax.agent.tracking.stores.store import Store
from psijax.cli.output import report


def split_words(groups: list[list[str]], whole: Collection[object] = ()) -> list[str]:
    """Return the words of a flag that may be repeated, split at commas unless they are `whole`."""
    split = ([word] if word in whole else word.split(",") for group in groups for word in group)
    return [part.strip() for parts in split for part in parts if part.strip()]


def _pairs(flag: str, form: str, groups: list[list[str]]) -> dict[str, str]:
    pairs = [entry.rpartition("=") for entry in split_words(groups)]
    if wrong := [value for name, _, value in pairs if not name]:
        raise ValueError(f"{flag} takes {form}, got {wrong[0]!r}")
    return {name.strip(): value.strip() for name, _, value in pairs}


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read a table, and how to answer."""

    ignore: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """Columns that are no part of the context. A new agent remembers them."""
    arms: Annotated[Path | None, arg(metavar="TABLE")] = None
    """The arms and their features. A trained model gets the new arms, and new features."""
    arm_id: Annotated[str | None, arg(metavar="COLUMN")] = None
    """The column of --arms that has the ids. A model remembers it."""
    encoding: str | None = None
    """The code page of a file that is neither UTF-8 nor UTF-16, as in cp1251."""
    json: bool = False
    """Print JSON in place of CSV."""

    def ignored(self) -> list[str]:
        """Return the columns to leave out."""
        return split_words(self.ignore)

    @functools.cached_property
    def arms_table(self) -> Table | None:
        """The table of --arms, if there is one."""
        expected = [self.arm_id] if self.arm_id else []
        if not self.arms:
            return None
        table = read_table(self.arms, "", expected, ignore=self.ignored(), encoding=self.encoding)
        report(f"Read {table.rows:,} arms from {table.source}")
        return table

    def give_arms(self, agent: Agent) -> list[Any] | None:
        """Add the arms of --arms to a trained agent, and return their ids."""
        if not (self.arms or self.arm_id):
            return None
        if (pairs := core_of(agent).arm_columns) is None:
            raise ValueError("the model was made without --arms, so its arms have no features")
        if self.arm_id and not find(self.arm_id, [pairs.arm_id]):
            raise ValueError(
                f"the model was made with --arm-id {pairs.arm_id}, which cannot change"
            )
        if self.arms_table is None:
            return None
        before = len(agent.arms)
        agent.add_arms(self.arms_table)
        report(f"{len(agent.arms) - before:,} of them are new")
        return list(arm_table.read(self.arms_table, pairs.arm_id, [])[0])

    def read(
        self, path: Path | Table, roles: Sequence[str], agent: Agent | None, is_log: bool = True
    ) -> Table:
        """Read a table, in which `roles` are columns beside the context."""
        if agent:
            table = core_of(agent).encoder.read(path, self.ignored(), roles, self.encoding, is_log)
        else:
            table = read_table(path, "", roles, ignore=self.ignored(), encoding=self.encoding)
        pairs = core_of(agent).arm_columns if agent else None
        names = [*table.labels, *(pairs.encoder.kinds if pairs else ())]
        names += self.arms_table.labels if self.arms_table else ()
        if wrong := [name for name in self.ignored() if find(name, [*{*names}]) is None]:
            found = f"{table.source} has the columns {listed(table.labels)}"
            raise ValueError(f"cannot ignore {listed(wrong)}: {found}")
        report(f"Read {table.rows:,} rows from {table.source}")
        return table


@dataclass(frozen=True, kw_only=True)
class ChangeableSettings:
    """The settings that a trained agent can take."""

    floor: float | None = None
    """The least probability of an arm. A new agent has 0."""
    alpha: float | None = None
    """The weight of uncertainty in an arm's score. A new agent has 0.6."""
    gamma: float | None = None
    """How greedy the agent is. A new agent has 100, and 0 is uniform."""
    half_life: float | None = None
    """The rows over which a row's weight halves. A new agent has inf, which is never."""
    costs: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """What arms cost, as in big=0.015. The others keep their costs, which are 0 at first."""
    budget: float | None = None
    """The most that a choice may cost on average. A new agent has inf, with which costs are in the
    rewards' units."""
    unknown: Literal["raise", "ignore"] | None = None
    """Whether a column that it does not know is an error, as for a new agent, or is left out."""
    reward_range: Annotated[tuple[float, float] | None, arg(metavar="LOW HIGH")] = None
    """The lowest and the highest reward. Any other is an error."""

    def give_costs(self, agent: Agent) -> bool:
        """Give an agent's arms the costs that were asked for. Return whether there are any."""
        given = _pairs("--costs", "ARM=COST, as in big=0.015", self.costs)
        if given:
            agent.costs = {**agent.costs, **given}  # type: ignore[dict-item]
        return bool(given)

    def change(self, agent: Agent) -> bool:
        """Give an agent the settings that were asked for. Return whether any has changed."""
        before = core_of(agent).settings
        for name in CHANGEABLE:
            if (value := getattr(self, name)) is not None:
                setattr(agent, name, value)
            if (new := getattr(agent, name)) != (old := getattr(before, name)):
                report(f"{name} goes from {old} to {new}")
        return core_of(agent).settings != before


@dataclass(frozen=True, kw_only=True)
class AgentOptions(ChangeableSettings, TableOptions):
    """The settings of a new agent."""

    kinds: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """The kinds of columns, as in zip=category: number, category, boolean, text, tags, vector,
    time or ignore."""
    seed: int | None = None
    """The same seed gives the same decisions. By default 0."""
    rank: int | None = None
    """The directions that each arm's model keeps. By default 8."""
    ridge: float | None = None
    """Where the priors start, by default 6. A larger one is more cautious."""

    def _settings(self) -> dict[str, Any]:
        given = {each.name: getattr(self, each.name) for each in dataclasses.fields(AgentSettings)}
        return {name: value for name, value in given.items() if value is not None}

    def _kinds(self) -> dict[str, str]:
        return _pairs("--kinds", "COLUMN=KIND, as in zip=category", self.kinds)

    def ignored(self) -> list[str]:
        """Return the columns to leave out."""
        by_kind = [name for name, kind in self._kinds().items() if kind == IGNORE]
        return super().ignored() + by_kind

    def create(
        self, table: Table, name: str, role: str, sample: Table, ignore: Sequence[str] = ()
    ) -> Agent:
        """Make an agent for --arms, or else for the arms in a column. Show what it inferred."""
        if bool(self.arms) != bool(self.arm_id):
            raise ValueError("a new agent needs both --arms and --arm-id, or neither")
        arms = self.arms_table or new_arms(None, table, name, role)
        kinds = self._kinds() | dict.fromkeys([*self.ignored(), *ignore], IGNORE)
        agent = Agent(arms, sample, arm_id=self.arm_id, kinds=kinds, **self._settings())
        for title, found in (
            ("", agent.kinds),
            ("arms' ", agent.arm_kinds),
            ("match, ", agent.matches),
        ):
            for kind in dict.fromkeys(found.values()):
                report(
                    f"{title}{kind}: {listed(name for name, own in found.items() if own == kind)}"
                )
        return agent

    def load(self, model: Path, adds_columns: bool = False) -> Agent:
        """Load an agent and change its settings. Those that cannot change must be its own."""
        agent = Agent.load(model)
        own = core_of(agent).settings
        asked = dataclasses.replace(own, **self._settings())
        differing = [
            f"--{name.replace('_', '-')}"
            for name, value in vars(asked).items()
            if value != getattr(own, name) and name not in CHANGEABLE
        ]
        kinds = agent.arm_kinds | agent.kinds
        for name, kind in self._kinds().items():
            had = kinds.get(find(name, list(kinds)) or "", IGNORE)
            if had != kind and not (adds_columns and had == IGNORE):
                differing.append("--kinds")
        if differing:
            raise ValueError(f"{model} was made with another {differing[0]}, which cannot change")
        self.change(agent)
        self.give_arms(agent)
        return agent


@dataclass(frozen=True, kw_only=True)
class DecisionLogOptions(AgentOptions):
    """A log of decisions."""

    log: Annotated[Positional[str], arg(metavar="LOG")]
    """A table of contexts, each with its arm and its reward, oldest first. Or a tracker's file or
    address."""
    name: str | None = None
    """The tracker's name, if its database has several."""
    arm: str = "arm"
    """The column of the arms. A model remembers it."""
    reward: str = "reward"
    """The column of the rewards. A model remembers it."""
    probability: str = "probability"
    """The column of the probabilities with which the arms were chosen."""
    allowed: str | None = None
    """The column of the arms that could be chosen in each row, as in a|b. A model remembers it."""
    place: str | None = None
    """The column of the places in their slates, from 1. A model remembers it."""
    weight: str | None = None
    """The column of how many rows each counts as. A model remembers it."""
    cost: str | None = None
    """The column of what each choice cost, whose mean each arm gets. A model remembers it."""

    def optional_roles(self) -> dict[str, str]:
        """Return the names that were given for the columns that a log need not have."""
        return {role: name for role in OPTIONAL if (name := getattr(self, role))}

    def _untrained_agent_of(self, store: Store) -> Agent | None:
        """Return None if the flags ask for other columns or arms."""
        if self.arms:
            return None
        agent = agent_of(replica.untrained(store, self._settings()))
        if not (self.ignored() or self.kinds):
            return agent
        if core_of(agent).arm_columns:
            raise ValueError(
                f"--kinds and --ignore need --arms, as the arms of {store.label} have features"
            )
        return None

    def open(
        self, agent: Agent | None, needs_probability: bool, learnt: Fingerprints | None = None
    ) -> tuple[Agent, DecisionLog]:
        """Read the log, and make an agent for it if there is none.

        `learnt` is as for `tracker_log.as_table`.
        """
        source: Path | Table = Path(self.log)
        trackers: dict[str, int] = {}
        if tracker_log.is_tracker(self.log):
            with Store(self.log, self.name).reading() as store:
                source, trackers = tracker_log.as_table(store, learnt)
                agent = agent or self._untrained_agent_of(store)
        elif self.name is not None:
            raise ValueError(f"--name is for a tracker, and {self.log} is not one")
        asked = {"arm": self.arm, "reward": self.reward, "probability": self.probability}
        asked |= self.optional_roles()
        remembered = core_of(agent).roles if agent else {}
        table = self.read(source, [*asked.values(), *remembered.values()], agent)
        if not needs_probability and self.probability == "probability":
            del asked["probability"]
        taken = core_of(agent).encoder.used if agent else []
        pairs = core_of(agent).arm_columns if agent else None
        log = DecisionLog.split(
            table, asked, remembered, taken, pairs.arm_id if pairs else self.arm_id
        )._replace(trackers=trackers)
        labels = (f"{role} = column {table.labels[name]}" for role, name in log.roles.items())
        report(", ".join(labels))
        if agent:
            return agent, log._replace(table=table)
        # A probability that has a name of its own must not pass for a context in the next log.
        ignore = [log.roles["probability"]] if self.probability != "probability" else []
        ignore += [log.roles[role] for role in self.optional_roles()]
        agent = self.create(table, log.roles["arm"], "arm", log.contexts, ignore)
        return agent, log._replace(table=table)


def new_arms(agent: Agent | None, table: Table, name: str, role: str = "arm") -> list[str]:
    """Return the ids in a column that the agent has never had, numbers first and in order."""
    keys = cells.distinct_keys(table, name, role)[0]
    keys = [key for key in keys if not agent or core_of(agent).ids.find(key) == UNKNOWN]
    if not could_be_arms(len(keys), table.rows):
        found = f"{len(keys):,} values in {table.rows:,} rows"
        raise ValueError(f"the column {name!r} has {found}, so it cannot be the {role}")
    return sorted(keys, key=lambda key: (0, len(key), key) if key.isdigit() else (1, 0, key))
