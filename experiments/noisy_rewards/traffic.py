"""Made-up visitors whose rewards are rare and noisy, and the loop that plays them."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

DEVICES = ("phone", "tablet", "laptop")
BATCH = 500
_LOWEST, _HIGHEST = 0.01, 0.05
_SPREAD = 1.5  # of the logarithm of a sale, so that 1% of sales bring a fifth of the revenue


class Case(NamedTuple):
    """A kind of traffic. Its twist is "", "late arm" or "batches"."""

    reward: str  # "clicks" or "revenue"
    arms: int
    has_columns: bool
    twist: str = ""

    def __str__(self) -> str:
        parts = self.reward, f"{self.arms} arms", "columns" * self.has_columns, self.twist
        return ", ".join(filter(None, parts))


def cases(arms: tuple[int, ...]) -> list[Case]:
    """Return the plain cases for each number of arms, and each twist on clicks without columns.

    The other kinds of traffic get the twists with the middle number of arms.
    """
    kinds = [(reward, columns) for reward in ("clicks", "revenue") for columns in (False, True)]
    return [
        Case(reward, count, columns, twist)
        for reward, columns in kinds
        for twist in ("", "late arm", "batches")
        for count in arms
        if not twist or (reward, columns) == kinds[0] or count == arms[len(arms) // 2]
    ]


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
    """One run of a case. Of the three columns, only the device matters."""

    case: Case
    contexts: list[dict[str, Any]]
    devices: np.ndarray
    rates: np.ndarray  # (devices, arms)
    luck: np.ndarray  # a visitor clicks on the arms whose rate is above this
    worth: np.ndarray  # of a visitor's click, 1 on average

    @classmethod
    def draw(cls, case: Case, rounds: int, seed: int) -> "Traffic":
        """Spread the rates evenly between 1% and 5%. A late arm has 5%, and the others below 4%."""
        rng, is_late = np.random.default_rng(seed), case.twist == "late arm"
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
        return cls(case, contexts, devices, rates, rng.random(rounds), worth)

    def regret(self, player: Player) -> float:
        """Play, and return the expected reward of the best arms minus that of the chosen ones."""
        rounds, arms, regret = len(self.luck), self.case.arms, 0.0
        step = BATCH if self.case.twist == "batches" else 1
        rates, devices = self.rates.tolist(), self.devices.tolist()
        best = [max(each[:arms]) for each in rates]
        for start in range(0, rounds, step):
            if self.case.twist == "late arm" and start == rounds // 2:
                player.add_arm()
                best = [max(each) for each in rates]
            chosen = player.choose(visitors := range(start, min(start + step, rounds)))
            rewards = []
            for at, arm in zip(visitors, chosen, strict=True):
                rate = rates[devices[at]][arm]
                rewards.append(float(self.worth[at]) if self.luck[at] < rate else 0.0)
                regret += best[devices[at]] - rate
            player.learn(visitors, chosen, rewards)
        return regret
