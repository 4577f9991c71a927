"""Made-up visitors whose rewards are rare and noisy, and the loop that plays them."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

DEVICES = ("phone", "tablet", "laptop")
BATCH, VISITORS, _SEGMENTS = 500, "visitors", 30
MEAN_AGE, AGE_SPREAD = 48.5, 17.9
_LOWEST, _HIGHEST = 0.01, 0.05
_SPREAD = 1.5  # of the logarithm of a sale, so that 1% of sales bring a fifth of the revenue


class Case(NamedTuple):
    """A kind of traffic. Its twist is "", "late arm" or "batches"."""

    reward: str  # "clicks", "revenue" or "visitors"
    arms: int
    has_columns: bool
    twist: str = ""

    def __str__(self) -> str:
        parts = (
            self.reward,
            f"{self.arms} arms",
            "columns" * (self.has_columns and self.reward != VISITORS),
            self.twist,
        )
        return ", ".join(filter(None, parts))


def cases(arms: tuple[int, ...], visitor_arms: tuple[int, ...]) -> list[Case]:
    """Return the plain cases for each number of arms, and each twist on clicks without columns.

    The other kinds of traffic get the twists with the middle number of arms. Visitors come last.
    """
    kinds = [(reward, columns) for reward in ("clicks", "revenue") for columns in (False, True)]
    return [
        Case(reward, count, columns, twist)
        for reward, columns in kinds
        for twist in ("", "late arm", "batches")
        for count in arms
        if not twist or (reward, columns) == kinds[0] or count == arms[len(arms) // 2]
    ] + [Case(VISITORS, count, True) for count in visitor_arms]


class Player(Protocol):
    """What plays the traffic. Arms are numbers, and a visitor is a place in `Traffic.contexts`."""

    def choose(self, visitors: range) -> list[int]:
        """Choose for each visitor."""

    def learn(self, visitors: range, arms: list[int], rewards: list[float]) -> None:
        """Learn what the last choices earned."""

    def add_arm(self) -> None:
        """Add the next arm."""


@dataclasses.dataclass(frozen=True)
class Traffic:
    """One run of a case. Of the three columns, only the device matters, except among visitors."""

    case: Case
    contexts: list[dict[str, Any]]
    devices: np.ndarray  # what Thompson sampling is told, which among visitors is nothing
    rates: np.ndarray  # (rounds, arms)
    luck: np.ndarray  # a visitor clicks on the arms whose rate is above this
    worth: np.ndarray  # of a visitor's click, 1 on average

    @classmethod
    def draw(cls, case: Case, rounds: int, seed: int) -> "Traffic":
        """Spread the rates evenly between 1% and 5%. A late arm has 5%, and the others below 4%."""
        rng, is_late = np.random.default_rng(seed), case.twist == "late arm"
        if case.reward == VISITORS:
            return cls._visitors(case, rounds, rng)
        spread = np.linspace(_LOWEST, _HIGHEST - _LOWEST * is_late, case.arms + 2)[1:-1]
        rates = np.array([[*rng.permutation(spread), *[_HIGHEST] * is_late] for _ in DEVICES])
        devices = rng.integers(len(DEVICES) if case.has_columns else 1, size=rounds)
        others = rng.integers(18, 80, rounds).tolist(), rng.integers(10, size=rounds).tolist()
        contexts = [
            {"device": DEVICES[device], "age": age, "city": f"city{city}"}
            if case.has_columns
            else {}
            for device, age, city in zip(devices, *others, strict=True)
        ]
        worth = rng.lognormal(-(_SPREAD**2) / 2, _SPREAD, rounds) ** (case.reward == "revenue")
        return cls(case, contexts, devices, rates[devices], rng.random(rounds), worth)

    @classmethod
    def _visitors(cls, case: Case, rounds: int, rng: np.random.Generator) -> "Traffic":
        """Clicks that depend far more on the visitor's segment and age than on the arm."""
        segments, devices = (
            rng.integers(count, size=rounds) for count in (_SEGMENTS, len(DEVICES))
        )
        ages = rng.integers(18, 80, rounds)
        of_visitor = rng.normal(-2.5, 1, _SEGMENTS)[segments] + 0.5 * (ages - MEAN_AGE) / AGE_SPREAD
        of_arm = rng.normal(0, 0.25, case.arms) + rng.normal(0, 0.15, (len(DEVICES), case.arms))
        contexts = [
            {"device": DEVICES[device], "age": age, "segment": f"segment{segment}"}
            for device, age, segment in zip(devices, ages.tolist(), segments, strict=True)
        ]
        rates = 1 / (1 + np.exp(-of_visitor[:, None] - of_arm[devices]))
        return cls(case, contexts, 0 * devices, rates, rng.random(rounds), np.ones(rounds))

    @property
    def step(self) -> int:
        """The visitors whose rewards come together."""
        return BATCH if self.case.twist == "batches" else 1

    @property
    def offered(self) -> np.ndarray:
        """Which arms there are in each round."""
        rounds, arms = self.rates.shape
        return (np.arange(arms) < self.case.arms) | (np.arange(rounds)[:, None] >= rounds // 2)

    @property
    def rewards(self) -> np.ndarray:
        """What each arm would earn in each round."""
        return np.where(self.luck[:, None] < self.rates, self.worth[:, None], 0)

    def choices(self, player: Player) -> np.ndarray:
        """Play, and return the arm of each round."""
        rounds, rewards, choices = len(self.luck), self.rewards, list[int]()
        for start in range(0, rounds, self.step):
            if self.case.twist == "late arm" and start == rounds // 2:
                player.add_arm()
            chosen = player.choose(visitors := range(start, min(start + self.step, rounds)))
            player.learn(visitors, chosen, list(map(rewards.item, visitors, chosen)))
            choices += chosen
        return np.array(choices)

    def regret(self, choices: np.ndarray) -> float:
        """Return the expected reward of the best arms minus that of the chosen ones."""
        best = self.rates.max(axis=1, where=self.offered, initial=0)
        return float(np.sum(best - self.rates[np.arange(len(best)), choices]))
