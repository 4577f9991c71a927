"""The agent, Thompson sampling and Vowpal Wabbit, as players of the traffic."""

import bisect
import itertools
from typing import Any

import numpy as np

from experiments._psijax import vowpal_wabbit
from experiments.noisy_rewards.traffic import DEVICES, Player, Traffic
from psijax.agent import Agent

OURS, THOMPSON = "psijax", "Thompson"
# The bake-off's four, and the two that did best on this traffic in a trial of nine others.
EXPLORERS = vowpal_wabbit.EXPLORERS | {
    "squarecb-20": "--squarecb --gamma_scale 20 --cb_type mtr",
    "regcbopt-slow": vowpal_wabbit.EXPLORERS["regcbopt"] + " --learning_rate 0.05",
}
_SAMPLE_ROWS = 500


class AgentPlayer:
    """The agent with its defaults."""

    def __init__(self, traffic: Traffic, seed: int) -> None:
        self.contexts = traffic.contexts
        self.agent = Agent(range(traffic.case.arms), self.contexts[:_SAMPLE_ROWS], seed)

    def choose(self, visitors: range) -> list[int]:
        """Choose for each visitor."""
        if len(visitors) == 1:
            return [self.agent.choose(self.contexts[visitors[0]]).arm]
        return [each.arm for each in self.agent.choose_many([self.contexts[at] for at in visitors])]

    def learn(self, visitors: range, arms: list[int], rewards: list[float]) -> None:
        """Learn row by row."""
        for at, arm, reward in zip(visitors, arms, rewards, strict=True):
            self.agent.learn(self.contexts[at], arm, reward)

    def add_arm(self) -> None:
        """Add the next arm."""
        self.agent.add_arms([len(self.agent.arms)])


class Thompson:
    """Thompson sampling for each device apart, so it is told which column matters.

    Click rates have a uniform prior. Revenue is taken as normal, with the variance of all rewards.
    """

    def __init__(self, traffic: Traffic, seed: int) -> None:
        self.traffic, self.arms = traffic, traffic.case.arms
        self.rng = np.random.default_rng([seed, 1])
        self.rows, self.sums = np.zeros((2, len(DEVICES), self.arms + 1))
        self.count = self.total = self.squares = 0.0

    def choose(self, visitors: range) -> list[int]:
        """Choose the best of a draw for each visitor."""
        own = self.traffic.devices[visitors.start : visitors.stop], slice(self.arms)
        rows, sums = self.rows[own], self.sums[own]
        if self.traffic.case.reward == "clicks":
            return self.rng.beta(1 + sums, 1 + rows - sums).argmax(axis=1).tolist()
        variance = (1 + self.squares - self.total**2 / max(self.count, 1)) / (1 + self.count)
        return self.rng.normal(sums / (rows + 1), np.sqrt(variance / (rows + 1))).argmax(1).tolist()

    def learn(self, visitors: range, arms: list[int], rewards: list[float]) -> None:
        """Count."""
        for at, arm, reward in zip(visitors, arms, rewards, strict=True):
            self.rows[self.traffic.devices[at], arm] += 1
            self.sums[self.traffic.devices[at], arm] += reward
            self.count, self.total = self.count + 1, self.total + reward
            self.squares += reward**2

    def add_arm(self) -> None:
        """Add the next arm."""
        self.arms += 1


class VowpalWabbit:
    """One of `EXPLORERS`, with the products of the columns and the arm's id."""

    def __init__(self, traffic: Traffic, seed: int, explorer: str) -> None:
        from vowpalwabbit import Workspace

        options = f"--cb_explore_adf -q UA {EXPLORERS[explorer]} --random_seed {seed} --quiet"
        self.workspace, self.contexts = Workspace(options), traffic.contexts
        self.rng, self.arms = np.random.default_rng([seed, 2]), list[Any]()
        self.shared: dict[str, Any] = {}
        self.probabilities: list[float] = []
        for _ in range(traffic.case.arms):
            self.add_arm()

    def _examples(self, visitor: int) -> list[Any]:
        """Each distinct line is parsed once."""
        context = self.contexts[visitor]
        age = (context.get("age", 0) - 48.5) / 17.9  # standardised
        line = "shared |U " + (
            f"{context['device']} {context['city']} age:{age:.4f}" if context else ""
        )
        if line not in self.shared:
            self.shared[line] = self.workspace.example(line)
        return [self.shared[line], *self.arms]

    def choose(self, visitors: range) -> list[int]:
        """Draw from the probabilities that it predicts."""
        chosen, self.probabilities = [], []
        for visitor in visitors:
            probs = self.workspace.predict(self._examples(visitor))
            sums = list(itertools.accumulate(probs))
            chosen.append(bisect.bisect(sums, self.rng.random() * sums[-1]))
            self.probabilities.append(probs[chosen[-1]])
        return chosen

    def learn(self, visitors: range, arms: list[int], rewards: list[float]) -> None:
        """Its costs are minus the rewards."""
        for at, arm, reward, probability in zip(
            visitors, arms, rewards, self.probabilities, strict=True
        ):
            examples = self._examples(at)
            examples[1 + arm] = self.workspace.example(f"0:{-reward}:{probability} |A arm{arm}")
            self.workspace.learn(examples)
            self.workspace.finish_example([examples[1 + arm]])

    def add_arm(self) -> None:
        """Add the next arm."""
        self.arms.append(self.workspace.example(f"|A arm{len(self.arms)}"))


def make(name: str, traffic: Traffic, seed: int) -> Player:
    """Return an untrained player: ours, Thompson sampling, or one of `EXPLORERS`."""
    if name in EXPLORERS:
        return VowpalWabbit(traffic, seed, name)
    return AgentPlayer(traffic, seed) if name == OURS else Thompson(traffic, seed)
