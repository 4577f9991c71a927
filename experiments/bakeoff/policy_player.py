"""A task with a catalogue as arrays, for `psijax.policy` to play in a scan."""

from typing import Any

import jax
import numpy as np

import psijax as pj
from experiments._psijax import policies
from experiments._psijax.policies import Encoded, Rounds
from experiments.bakeoff.tasks import ID, Task
from psijax.agent.catalogue import arm_table, matching
from psijax.agent.encoding.list_kinds import Tokens


def prepared(task: Task) -> tuple[dict[str, Any], Rounds]:
    """Return the arguments of `policy.init`, with the agent's matches, and the rounds."""
    sample = task.contexts if task.contexts.width else None
    pairs = arm_table.read_first(task.arms, ID, sample, {})[2]
    xs = Encoded.by(pairs.contexts, task.contexts, len(task.pays))
    zs = Encoded.by(pairs.arms, task.arms.drop(ID), len(task.arms))
    products = matching.products_of(matching.matches_of(pairs.contexts, pairs.arms, warns=False))
    sets = (
        [np.r_[each.span] for each in side.columns if isinstance(each, Tokens)]
        for side in (pairs.contexts, pairs.arms)
    )
    matched = [(each.mine, each.theirs, False) for each in products]
    matched += [(mine, theirs, True) for mine, theirs in zip(*sets, strict=True)]
    # Most of the coordinates for hashed words are 0 in every arm.
    kept = np.union1d(
        np.flatnonzero(zs.rows.any(axis=0)), [at - 1 for each in matched for at in each[1]]
    ).astype(int)
    matches = [
        pj.policy.Match(mine - 1, np.searchsorted(kept, theirs - 1), tokens)
        for mine, theirs, tokens in matched
    ]
    features = zs.rows[:, kept]
    settings = {"arms": features, "sample": xs.rows, "groups": xs.groups}
    return settings | {"arm_groups": zs.groups[kept], "matches": matches}, _dealt(
        task, xs.rows, features
    )


def _dealt(task: Task, xs: np.ndarray, features: np.ndarray) -> Rounds:
    users = task.rounds
    if task.candidates is None:
        is_table = task.pays.ndim == 2
        pays = task.pays[users] if is_table else task.pays[users, None] == np.arange(len(features))
        return Rounds(xs[users], pays.astype(np.float32))
    most = max(map(len, task.candidates))
    arms = np.array(
        [np.pad(own, (0, most - len(own)), constant_values=-1) for own in task.candidates]
    )[users]
    pays = task.pays[users[:, None], arms].astype(np.float32)
    return Rounds(xs[users], pays, arms >= 0, features[arms])


def play(task: Task, seed: int) -> np.ndarray:
    """Return the reward of each round."""
    settings, rounds = prepared(task)
    choices = policies.play(jax.random.key(seed), pj.policy.init(**settings), rounds)
    return rounds.rewards[np.arange(len(choices)), np.asarray(choices)].astype(int)
