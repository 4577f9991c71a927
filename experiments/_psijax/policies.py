"""Playing `psijax.policy` in a scan, on columns that are encoded as the agent encodes them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array, lax

import psijax as pj
from psijax._tables import read_table
from psijax.agent.encoding import kind_inference
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.encoding.list_kinds import Vector
from psijax.agent.simulation import LabelledTable

NAME = "policy"


class Encoded(NamedTuple):
    """Rows of numbers, and the column of each coordinate."""

    rows: np.ndarray
    groups: np.ndarray

    @classmethod
    def by(cls, encoder: Encoder, frame: pl.DataFrame, count: int) -> "Encoded":
        """Encode so many rows, without the intercept. Vectors stay as they are."""
        if not frame.width:
            return cls(np.zeros((count, 0), np.float32), np.zeros(0, int))
        rows = encoder.many(read_table(frame, "the table", list(encoder.kinds))).dense()
        groups = np.full(encoder.dim, len(encoder.columns))  # the hashed words and rare values
        for at, column in enumerate(encoder.columns):
            groups[column.span] = at
            if isinstance(column, Vector):
                rows[:, column.span][:, 1:] = frame[column.name].to_numpy()
        return cls(rows[:, 1:], groups[1:])


def encoder_for(sample: pl.DataFrame, kinds: dict[str, str]) -> Encoder:
    """Return the encoder that an agent with this sample has."""
    table = read_table(sample if sample.width else {}, "the sample", list(kinds))
    return kind_inference.infer(table, kinds, has_rows=bool(sample.width))


class Rounds(NamedTuple):
    """All that is dealt, with one row a round."""

    xs: Any
    rewards: Any  # of each arm on offer
    masks: Any = None
    features: Any = None  # of the arms on offer, if they are not the policy's own


def for_table(game: LabelledTable) -> tuple[pj.policy.Policy, Rounds]:
    """Return an untrained policy whose sample is the game's contexts, and the game's rounds."""
    frame, kinds = (
        pl.DataFrame(game.contexts),
        {each.name: game.kinds[each.name] for each in game.contexts},
    )
    xs, groups = Encoded.by(encoder_for(frame, kinds), frame, len(game))
    rewards = np.eye(len(game.arms), dtype=np.float32)[game.labels]
    return pj.policy.init(len(game.arms), xs, groups), Rounds(xs, rewards)


def _play(key: Array, state: pj.policy.Policy, rounds: Rounds, costs: Any = None) -> Array:
    """Choose and learn in turn, and return the choices."""

    def step(state: pj.policy.Policy, dealt: tuple[Array, Rounds]) -> tuple[Any, Array]:
        key, (x, rewards, mask, offered) = dealt
        at, _ = pj.policy.choose(key, state, x, mask, costs, features=offered)
        if costs is not None:
            state = pj.policy.record(state, at, costs[at])
        arm, features = (at, None) if offered is None else (-1, offered[at])
        return pj.policy.update(state, x, arm, rewards[at], features=features), at

    return lax.scan(step, state, (jax.random.split(key, len(rounds.xs)), rounds))[1]


play = jax.jit(_play)


@partial(jax.jit, static_argnums=3)
def play_in_batches(key: Array, state: pj.policy.Policy, rounds: Rounds, size: int) -> Array:
    """Record so many choices before their rewards come, and return all choices."""

    def choose(state: pj.policy.Policy, dealt: tuple[Array, Rounds]) -> tuple[Any, Array]:
        arm, _ = pj.policy.choose(dealt[0], state, dealt[1].xs, dealt[1].masks)
        return pj.policy.record(state, arm), arm

    def step(state: pj.policy.Policy, dealt: tuple[Array, Rounds]) -> tuple[Any, Array]:
        state, arms = lax.scan(choose, state, dealt)
        rewards = dealt[1].rewards[jnp.arange(size, dtype=arms.dtype), arms]
        return pj.policy.batch_update(state, dealt[1].xs, arms, rewards), arms

    count = len(rounds.xs)
    rows = np.arange(-(-count // size) * size).reshape(-1, size) % count  # the last is filled up
    dealt = jax.tree.map(lambda part: part[rows], (jax.random.split(key, count), rounds))
    return lax.scan(step, state, dealt)[1].ravel()[:count]
