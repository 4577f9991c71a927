"""Those who play a task with a catalogue. Each is given the places of contexts and arms."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import polars as pl

from experiments._psijax.labelled_tables import plain_scale
from experiments.bakeoff.tasks import ID, Task
from psijax.agent import Agent
from psijax.agent.encoding import values

_LARGE = "--large_action_space --max_actions 20"
_EXPLORERS = {
    "large squarecb": f"--squarecb --gamma_scale 1000 {_LARGE}",
    "large epsilon": f"--epsilon 0.05 {_LARGE}",
    "squarecb": "--squarecb --gamma_scale 20000",
}
SETTINGS = {
    f"{name}, rate {rate}": f"{flags} -l {rate}"
    for name, flags in _EXPLORERS.items()
    for rate in (0.5, 0.05)
}


class Player(Protocol):
    """It is made for a task, and the arms that there are at first."""

    def round(self, context: int) -> int:
        """Choose an arm, learn its reward, and return that."""

    def replace(self, gone: Sequence[int], new: Sequence[int]) -> None:
        """Remove some arms, and add others."""


class WithFeatures:
    """The agent, given the table of the arms."""

    def __init__(self, task: Task, arms: Sequence[int], seed: int) -> None:
        self.task, self.contexts = task, task.context_rows()
        sample = task.contexts if task.contexts.width else None
        self.agent = Agent(task.arms[list(arms)], sample, seed, arm_id=ID)
        self.offered = [task.arms[own].to_dicts() for own in task.candidates or []]
        if self.offered:
            # The table is then only a sample of the arms, and no candidate is known by its id.
            self.agent.remove_arms(self.agent.arms)

    def round(self, context: int) -> int:
        """Choose an arm, learn its reward, and return that."""
        row, offered = self.contexts[context], self.offered[context] if self.offered else None
        arm = self.agent.choose(row, candidates=offered).arm
        chosen = next(each for each in offered if each[ID] == arm) if offered else arm
        self.agent.learn(row, chosen, reward := self.task.reward(context, arm))
        return reward

    def replace(self, gone: Sequence[int], new: Sequence[int]) -> None:
        """Remove some arms, and add others."""
        self.agent.remove_arms(gone)
        self.agent.add_arms(self.task.arms[list(new)])


class Unmatched(WithFeatures):
    """The agent with other names for the context's columns, so that it has no match."""

    def __init__(self, task: Task, arms: Sequence[int], seed: int) -> None:
        renamed = task.contexts.rename(lambda name: f"own {name}")
        super().__init__(task._replace(contexts=renamed), arms, seed)


class IdsOnly(WithFeatures):
    """The agent, given only the arms' ids, so that each arm has its own model."""

    def __init__(self, task: Task, arms: Sequence[int], seed: int) -> None:
        self.task, self.contexts, self.offered = task, task.context_rows(), []
        self.agent = Agent(arms, task.contexts, seed)

    def replace(self, gone: Sequence[int], new: Sequence[int]) -> None:
        """Remove some arms, and add others."""
        self.agent.remove_arms(gone)
        self.agent.add_arms(new)


class Wabbit:
    """Vowpal Wabbit, with the products of a context's features and an arm's, and the arm's id.

    Each arm's line is parsed once. It learns from the chosen arm's line alone, which on the films
    takes half the time of giving it all lines again, and earns more.
    """

    def __init__(self, task: Task, arms: Sequence[int], seed: int, setting: str) -> None:
        from vowpalwabbit import Workspace

        self.task, self.arms, self.rng = task, list(arms), np.random.default_rng(seed)
        self.workspace = Workspace(
            f"--cb_explore_adf --cb_type mtr -q UA -b 22 {SETTINGS[setting]} "
            f"--random_seed {seed} --quiet"
        )
        self.contexts = [f"shared |U {each}" for each in _spelt(task.contexts, len(task.pays))]
        features = _spelt(task.arms.drop(ID), len(task.arms))
        named = task.candidates is None
        self.lines = [f"|A {each}" + f" |I i{at}" * named for at, each in enumerate(features)]
        self.parsed = [self.workspace.example(line) for line in self.lines]

    def round(self, context: int) -> int:
        """Choose an arm, learn its reward, and return that."""
        arms = self.arms if self.task.candidates is None else self.task.candidates[context].tolist()
        examples = [self.workspace.example(self.contexts[context])]
        examples += [self.parsed[arm] for arm in arms]
        probs = np.array(self.workspace.predict(examples))
        at = self.rng.choice(len(arms), p=probs / probs.sum())
        reward = self.task.reward(context, arms[at])
        label = f"0:{-reward}:{probs[at]} {self.lines[arms[at]]}"
        self.workspace.learn([examples[0], self.workspace.example(label)])
        return reward

    def replace(self, gone: Sequence[int], new: Sequence[int]) -> None:
        """Remove some arms, and add others."""
        self.arms = sorted({*self.arms, *new}.difference(gone))


def _spelt(table: pl.DataFrame, rows: int) -> list[str]:
    """Return each row's features: standardised numbers, vectors as they are, tags and words."""
    columns: list[list[Any]] = [[""] * rows]
    for at, cells in enumerate(table):
        if cells.dtype.is_numeric():
            centre, scale = plain_scale(cells)
            pairs = [[] if cell is None else [("", (cell - centre) / scale)] for cell in cells]
        elif isinstance(cells.dtype, pl.Array):
            pairs = [[(str(n), x) for n, x in enumerate(cell)] for cell in cells.to_list()]
        else:
            pairs = [[(word, 1) for word in _words(cell)] for cell in cells.to_list()]
        columns.append([" ".join(f"{at}_{name}:{x:.6g}" for name, x in own) for own in pairs])
    return [" ".join(row) for row in zip(*columns, strict=True)]


def _words(cell: str | list[str]) -> list[str]:
    return (
        values.words(cell) if isinstance(cell, str) else ["_".join(values.words(t)) for t in cell]
    )


def play(player: Player, rounds: np.ndarray) -> np.ndarray:
    """Return the reward of each round."""
    return np.array([player.round(context) for context in rounds.tolist()])
