"""The policy, the agent and their rivals, as players of the traffic."""

import bisect
import itertools
from functools import partial
from typing import Any

import jax
import numpy as np
import polars as pl

import psijax as pj
from experiments._psijax import policies, vowpal_wabbit
from experiments.noisy_rewards.traffic import AGE_SPREAD, DEVICES, MEAN_AGE, Player, Traffic
from psijax.agent import Agent

POLICY, AGENT, THOMPSON, BAYESIAN = policies.NAME, "agent", "Thompson", "bayesianbandits"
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
        if self.traffic.case.reward != "revenue":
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
        age = (context.get("age", 0) - MEAN_AGE) / AGE_SPREAD
        words = (each for each in context.values() if isinstance(each, str))
        line = "shared |U " + (f"{' '.join(words)} age:{age:.4f}" if context else "")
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


class BayesianBandits:
    """Its Thompson sampling, with a linear model for each arm that learns its prior and noise."""

    def __init__(self, traffic: Traffic, seed: int) -> None:
        import bayesianbandits

        self.library, self.xs = bayesianbandits, np.ones((len(traffic.luck), 1))
        if traffic.case.has_columns:
            frame = pl.DataFrame(traffic.contexts).with_columns(
                (pl.col("age") - MEAN_AGE) / AGE_SPREAD
            )
            self.xs = np.hstack([self.xs, frame.to_dummies(pl.selectors.string()).to_numpy()])
        arms = [self._arm(at) for at in range(traffic.case.arms)]
        self.agent = bayesianbandits.ContextualAgent(arms, bayesianbandits.ThompsonSampling(), seed)

    def _arm(self, at: int) -> Any:
        return self.library.Arm(at, learner=self.library.EmpiricalBayesNormalRegressor())

    def choose(self, visitors: range) -> list[int]:
        """Choose for each visitor."""
        return self.agent.pull(self.xs[visitors.start : visitors.stop])

    def learn(self, visitors: range, arms: list[int], rewards: list[float]) -> None:
        """Learn row by row."""
        for at, arm, reward in zip(visitors, arms, rewards, strict=True):
            self.agent.select_for_update(arm).update(self.xs[at : at + 1], np.array([reward]))

    def add_arm(self) -> None:
        """Add the next arm."""
        self.agent.add_arm(self._arm(len(self.agent.arms)))


def _policy_choices(traffic: Traffic, seed: int) -> np.ndarray:
    """The policy plays in one scan, with the agent's sample and encoding. A late arm is masked."""
    frame = pl.DataFrame(traffic.contexts if traffic.case.has_columns else {})
    encoder = policies.encoder_for(frame[:_SAMPLE_ROWS], {})
    xs, groups = policies.Encoded.by(encoder, frame, len(traffic.luck))
    state = pj.policy.init(traffic.rates.shape[1], xs[:_SAMPLE_ROWS], groups)
    rounds = policies.Rounds(xs, traffic.rewards.astype(np.float32), traffic.offered)
    key, step = jax.random.key(seed), traffic.step
    return np.asarray(
        policies.play(key, state, rounds)
        if step == 1
        else policies.play_in_batches(key, state, rounds, step)
    )


def regret(name: str, traffic: Traffic, seed: int) -> float:
    """Let one of the four that are named above play, or one of `EXPLORERS`."""
    if name == POLICY:
        return traffic.regret(_policy_choices(traffic, seed))
    makers: dict[str, Any] = {AGENT: AgentPlayer, THOMPSON: Thompson, BAYESIAN: BayesianBandits}
    player: Player = makers.get(name, partial(VowpalWabbit, explorer=name))(traffic, seed)
    return traffic.regret(traffic.choices(player))
