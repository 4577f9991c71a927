"""An agent without its lock, which `Agent` and `Tracker` both wrap. Contexts are encoded."""

import copy
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from psijax._host.fingerprints import Fingerprints
from psijax._runtime.programs import Arms
from psijax._runtime.runtime import Question, Runtime, Slate
from psijax.agent import draws
from psijax.agent.arm_ids import REMOVED, ArmIds, code_of
from psijax.agent.catalogue import arm_table
from psijax.agent.catalogue.arm_columns import ArmColumns
from psijax.agent.decision_log import EncodedLog
from psijax.agent.encoding.encoder import EncodedRows, Encoder
from psijax.agent.offers import Offer, Roster, RowOffers
from psijax.agent.settings import AgentSettings
from psijax.policy import reshaping
from psijax.policy.parts import rewards as reward_scales

# So many equal rewards, for at most half of the choices, look like clicks alone.
_MANY_CLICKS = 50
_CHUNK_FLOATS = 2**20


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


@dataclasses.dataclass
class Core:
    """All that an agent is."""

    settings: AgentSettings
    encoder: Encoder
    arm_columns: ArmColumns | None  # if the arms have features
    ids: ArmIds
    costs: np.ndarray  # of each slot, and infinite in one that is free. It is replaced, not changed
    runtime: Runtime
    fingerprints: Fingerprints
    rows: int = 0
    draws: int = 0
    skipped: int = 0
    room: int = 0  # the arms that it was told to expect
    roles: dict[str, str] = dataclasses.field(default_factory=dict)  # the names of a log's columns
    only_reward: float | None = None  # while all have been equal
    offset: float = 0.0  # which is taken off each reward, so that float32 can tell them apart

    def __post_init__(self) -> None:
        self._outliers, self._has_warned_of_clicks = self.runtime.outliers, False
        self.refresh()

    def refresh(self) -> None:
        """Follow a change of any part."""
        ignores = self.settings.unknown == "ignore"
        self.encoder = self.encoder.ignoring_unknown(ignores)
        if self.arm_columns:
            encoder = self.arm_columns.encoder.ignoring_unknown(ignores)
            self.arm_columns = dataclasses.replace(self.arm_columns, encoder=encoder)
        self.roster = Roster(self.ids, self.costs, self.arm_columns, self.runtime, ignores)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), tuple(getattr(self, each.name) for each in dataclasses.fields(self))

    def __copy__(self) -> Self:
        changing = {
            name: copy.copy(getattr(self, name)) for name in ("ids", "runtime", "fingerprints")
        }
        return dataclasses.replace(self, **changing)

    def untrained(self, settings: AgentSettings) -> "Core":
        """Return one of the same arms and columns that has learnt nothing."""
        start = settings.start(len(self.ids))
        runtime = copy.copy(self.runtime).changed(
            lambda own: reshaping.restarted(own, settings.rank, start)
        )
        parts = self.encoder, self.arm_columns, copy.copy(self.ids), self.costs, runtime
        return Core(settings, *parts, Fingerprints(self.encoder.nnz), roles=self.roles)

    # Choosing.

    def question(self, x: np.ndarray, offer: Offer, budget: float | None = None) -> Question:
        """Return a request as the runtime takes it. Without a budget, it has the agent's."""
        budget = self.settings.budget if budget is None else budget
        return Question(x, offer.arms, offer.costs, math.inf if budget is None else budget)

    def _next_draw(self, question: Question, k: int, key: str, waits: bool) -> Question:
        bits = draws.bits(
            (self.settings.seed, self.ids.code, self.rows), self.draws, key, question.x
        )
        self.draws += 1
        return Question(*question[:4], min(k, len(question.costs)), bits, waits)

    def draw(
        self, x: np.ndarray, offer: Offer, k: int, budget: float | None, key: str, waits: bool
    ) -> list[Decision]:
        """Draw up to k arms. If it `waits`, they count as rows until they are learnt."""
        question = self._next_draw(self.question(x, offer, budget), k, key, waits)
        return _decisions(self.runtime.draw(question), offer)

    def draw_many(
        self,
        xs: EncodedRows,
        offers: RowOffers,
        k: int,
        budget: float | None,
        keys: Iterable[str],
        waits: bool,
    ) -> list[list[Decision]]:
        """Do `draw` for each row."""
        mine, theirs = itertools.tee(offers)
        k = min(k, max((len(each.costs) for each in offers.offers), default=0))
        rows = zip(xs.each(), theirs, keys, strict=False)
        questions = (
            self._next_draw(self.question(x, offer, budget), k, key, waits)
            for x, offer, key in rows
        )
        return list(map(_decisions, self.runtime.draw_many(questions, k), mine))

    def forecasts(
        self,
        xs: Iterable[np.ndarray],
        offers: Iterable[Offer],
        wanted: Sequence[str],
        budget: float | None = None,
    ) -> Iterator[tuple[Offer, np.ndarray]]:
        """Yield each offer, and the `wanted` of "probabilities", "means" and "widths" as rows."""
        mine, theirs = itertools.tee(offers)
        questions = map(functools.partial(self.question, budget=budget), xs, theirs)
        offsets = np.array([[self.offset * (name == "means")] for name in wanted])
        for found, offer in zip(self.runtime.forecasts(questions, *wanted), mine, strict=True):
            yield offer, found[:, : len(offer.costs)] + offsets

    # Learning.

    def learn(
        self,
        x: np.ndarray,
        arm: object,
        reward: float,
        weight: float,
        place: float,
        features: np.ndarray | None = None,
        in_batch: bool = False,
    ) -> None:
        """Learn a row whose numbers are checked. The arm is an id, or a dict with features.

        An id may come with the `features` that it had, as a row of the catalogue. After rows that
        are `in_batch`, the runtime must be flushed.
        """
        if features is not None:
            slot = self.ids.find(arm)
        elif type(arm) not in (str, int) and arm_table.is_row(arm):
            offer = self.roster.of_described(arm_table.one(arm, self.arm_columns))
            arm, slot = offer.arm(0), offer.arms.slots[0]
            features = offer.arms.features[0] if offer.arms.has_features[0] else None
        else:
            advice = ". For a candidate, give the dict of its id and features"
            if (slot := self.ids.slot(arm, advice if self.arm_columns else "")) == REMOVED:
                self.skipped += 1
                return
        if not weight:
            return
        if self.only_reward is not None or not self.rows:
            self._watch_level([reward])
        own = float(np.float32(reward - self.offset))
        self.runtime.learn(x, slot, features, own, weight, int(place), in_batch)
        self.fingerprints.add(
            x[: self.encoder.first_dim], code_of(self.ids[slot] if slot >= 0 else arm), reward
        )
        self.rows += 1
        if not self.runtime.ends[0] <= own <= self.runtime.ends[1]:
            self.runtime.flush()  # to see at once if it is an outlier

    def learn_held(
        self, xs: np.ndarray, slots: list[int], rewards: np.ndarray, places: np.ndarray
    ) -> None:
        """Do `learn` for rows of weight 1, whose arms it holds, once two rewards have differed."""
        arms = Arms.held(np.array(slots), self.runtime.plan.row_dim)
        self.runtime.learn_rows(xs, arms, rewards - self.offset, np.ones(len(xs)), places)
        codes = {slot: code_of(self.ids[slot]) for slot in set(slots)}
        first = xs[:, : self.encoder.first_dim]
        self.fingerprints.add_many(first, [codes[slot] for slot in slots], rewards)
        self.rows += len(xs)

    def _watch_level(self, rewards: Sequence[float]) -> None:
        """Choose the offset, once two rewards have differed."""
        first = self.only_reward = rewards[0] if self.only_reward is None else self.only_reward
        if (other := next((each for each in rewards if each != first), None)) is not None:
            self.only_reward = None
            if reward_scales.needs_offset(first, other - first):
                self.offset = first
                self.runtime = self.runtime.changed(
                    lambda own: own._replace(rewards=own.rewards.counted_from(first))
                )
                self.refresh()

    def learn_rows(self, log: EncodedLog) -> None:
        """Learn a log whose rows can all be learnt. Its fingerprints are left to the caller."""
        if len(log.rewards) and (self.only_reward is not None or not self.rows):
            self._watch_level(log.rewards.tolist())
        for rows, xs in log.contexts.chunks(_CHUNK_FLOATS // self.encoder.dim + 1):
            outcomes = log.rewards[rows] - self.offset, log.weights[rows], log.places[rows]
            self.runtime.learn_rows(xs, log.arms.take(rows), *outcomes)
        self.rows += len(log.rewards)

    def warn_of_rewards(self, counts_choices: bool = True) -> None:
        """Warn of new outliers, and once if only clicks seem to be learnt."""
        if (new := self.runtime.outliers - self._outliers) > 0:
            self._outliers += new
            warnings.warn(
                f"{'a reward lies' if new == 1 else f'{new:,} rewards lie'} over a hundred times "
                "outside the range of the others, and will count as less. If such rewards are "
                "real, give their reward_range",
                stacklevel=4,
            )
        is_suspect = (self.only_reward or 0) > 0 and _MANY_CLICKS <= self.rows <= self.draws / 2
        if is_suspect and counts_choices and not self._has_warned_of_clicks:
            self._has_warned_of_clicks = True
            warnings.warn(
                f"all {self.rows:,} rewards so far are {self.only_reward:g}, after "
                f"{self.draws:,} choices. If only clicks are learnt, the arms cannot be told "
                "apart: learn each choice that got no click too, with a reward of 0",
                stacklevel=4,
            )


def _decisions(slate: Slate, offer: Offer) -> list[Decision]:
    return [Decision(offer.arm(at), probability) for at, probability in slate]
