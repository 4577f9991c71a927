"""A task with a catalogue as arrays, for `psijax.policy` to play in a scan."""

from typing import Any

import jax
import numpy as np

import psijax as pj
from experiments._psijax import policies
from experiments._psijax.policies import Encoded, Rounds
from experiments.bakeoff.tasks import ID, Task
from psijax.agent.catalogue import arm_table, matching


def prepared(task: Task) -> tuple[dict[str, Any], Rounds]:
    """Return the arguments of `policy.init`, with the agent's matches, and the rounds."""
    sample = task.contexts if task.contexts.width else None
    _, _, columns, contexts, _ = arm_table.read_first(task.arms, ID, sample, {})
    xs = Encoded.by(contexts, task.contexts, len(task.pays))
    zs = Encoded.by(columns.encoder, task.arms.drop(ID), len(task.arms))
    matched = matching.for_policy(contexts, columns.encoder)[0]
    # Most of the coordinates for hashed words are 0 in every arm.
    kept = np.union1d(
        np.flatnonzero(zs.rows.any(axis=0)), [at for each in matched for at in each.arm]
    ).astype(int)
    matches = [each._replace(arm=np.searchsorted(kept, each.arm).tolist()) for each in matched]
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
