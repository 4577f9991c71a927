"""Drawing from a catalogue: the best few arms share all but the floor of the others.

It works in float64, since one arm of a million needs more digits than float32 has.
"""

import bisect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psijax.agent.models.interface import Slate, Uniforms

LENGTH = 32


def shares(floor: float, count: int) -> tuple[float, float]:
    """Return the probability of the whole shortlist, and that of any one other arm."""
    floor = min(floor, 1 / count)
    return 1 - floor * max(count - LENGTH, 0), floor


def inner_floor(floor: float, count: int) -> float:
    """Return the least probability of an arm, given that it is drawn from the shortlist."""
    inside, floor = shares(floor, count)
    return floor / inside


class BestArms(NamedTuple):
    """The best of the arms that are `offered`, in order, and the odds of the first `LENGTH`."""

    scores: list[float]
    arms: list[int]
    odds: list[float]
    offered: int
    floor: float

    def probabilities(self) -> np.ndarray:
        """Return those of all arms."""
        inside, floor = shares(self.floor, self.offered)
        probs = np.full(self.offered, floor)
        probs[self.arms[:LENGTH]] = inside * np.array(self.odds) / sum(self.odds)
        return probs

    def draw(
        self, k: int, uniforms: Uniforms, odds_of: Callable[[list[float], float], list[float]]
    ) -> Slate:
        """Fill k places. Each has a shortlist of the best arms that are left, and uses it up."""
        (scores, arms, odds, *_), slate = self, Slate()
        for place in range(min(k, self.offered)):
            left, uniform = self.offered - place, uniforms(place + 1)
            inside, floor = shares(self.floor, left)
            if uniform < inside:
                odds = odds_of(scores[:LENGTH], floor / inside) if place else odds
                sums = list(itertools.accumulate(odds))
                at = bisect.bisect_right(sums, uniform / inside * sums[-1], hi=len(sums) - 1)
                arm, probability = arms[at], inside * odds[at] / sums[-1]
            else:
                arm, probability = min(int((uniform - inside) / floor), left - LENGTH - 1), floor
                for other in sorted([*arms[:LENGTH], *(taken for taken, _ in slate)]):
                    arm += other <= arm
            slate.append((arm, probability))
            if arm in arms:
                del scores[arms.index(arm)], arms[arms.index(arm)]
        return slate
