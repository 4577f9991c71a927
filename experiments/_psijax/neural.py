"""A neural-linear bandit: an encoder trained with optax, under a PSI head, in one jitted scan."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import psijax as pj
from psijax.envs.environments import Environment

Parameters = dict[str, Array]


class Config(NamedTuple):
    """The sizes and rates. A stretch is `stretch` rounds of play, then `steps` of training."""

    rank: int
    features: int
    alpha: float
    hidden: int = 128
    ridge: float = 1.0
    stretch: int = 100
    steps: int = 50
    batch: int = 64
    replay: int = 5000
    learning_rate: float = 2e-3


class _Learner(NamedTuple):
    parameters: Parameters
    optimiser: Any
    head: pj.State
    contexts: Array  # the replay ring
    rewards: Array


def _initial(key: Array, dim: int, config: Config) -> Parameters:
    first, second = jax.random.split(key)
    return {
        # Contexts have a norm of at most 1, so this layer is not scaled down by their length.
        "w1": jax.random.normal(first, (dim, config.hidden)) * 0.5,
        "b1": jnp.zeros((1, config.hidden)),
        "w2": jax.random.normal(second, (config.hidden, config.features))
        * (2 / config.hidden) ** 0.5,
        "b2": jnp.zeros((1, config.features)),
        "out": jnp.zeros(config.features),
    }


def encode(parameters: Parameters, xs: Array) -> Array:
    """Return the features of each row."""
    hidden = jax.nn.relu(xs @ parameters["w1"] + parameters["b1"])
    return jax.nn.relu(hidden @ parameters["w2"] + parameters["b2"])


def _loss(parameters: Parameters, xs: Array, rewards: Array) -> Array:
    return optax.l2_loss(encode(parameters, xs) @ parameters["out"], rewards).mean()


@partial(jax.jit, static_argnums=(2, 3))
def play(key: Array, env: Environment, stretches: int, config: Config) -> Array:
    """Return the regret of each of `stretches` × `config.stretch` rounds."""
    optimiser = optax.adam(config.learning_rate)
    blank = pj.init(config.features, config.rank, config.ridge)
    dim = jax.eval_shape(env, key, jnp.int32(0)).contexts.shape[-1]
    offsets = jnp.arange(config.stretch)

    def stretch(learner: _Learner, step: tuple[Array, Array]) -> tuple[_Learner, Array]:
        key, played = step
        deal_key, play_key, train_key = jax.random.split(key, 3)
        dealt = jax.vmap(env)(jax.random.split(deal_key, config.stretch), played + offsets)
        encoded = dealt._replace(
            contexts=jax.vmap(encode, (None, 0))(learner.parameters, dealt.contexts)
        )
        _, record = pj.envs.rollout(
            play_key,
            learner.head,
            lambda _, t: jax.tree.map(lambda leaf: leaf[t], encoded),
            config.stretch,
            config.alpha,
        )
        slots = (played + offsets) % config.replay
        contexts = learner.contexts.at[slots].set(dealt.contexts[offsets, record.choice])
        rewards = learner.rewards.at[slots].set(record.reward)
        filled = jnp.minimum(played + config.stretch, config.replay)

        def train(
            carry: tuple[Parameters, Any], rows: Array
        ) -> tuple[tuple[Parameters, Any], None]:
            gradients = jax.grad(_loss)(carry[0], contexts[rows], rewards[rows])
            changes, state = optimiser.update(gradients, carry[1])
            return (optax.apply_updates(carry[0], changes), state), None

        batches = jax.random.randint(train_key, (config.steps, config.batch), 0, filled)
        (parameters, state), _ = lax.scan(train, (learner.parameters, learner.optimiser), batches)
        # The features have moved, so the old head's statistics mean nothing. It is built again.
        head = pj.batch_update(
            blank, encode(parameters, contexts), rewards, jnp.arange(config.replay) < filled
        )
        return _Learner(parameters, state, head, contexts, rewards), record.regret

    start_key, key = jax.random.split(key)
    parameters = _initial(start_key, dim, config)
    empty = jnp.zeros((config.replay, dim)), jnp.zeros(config.replay)
    steps = jax.random.split(key, stretches), jnp.arange(stretches) * config.stretch
    return lax.scan(
        stretch, _Learner(parameters, optimiser.init(parameters), blank, *empty), steps
    )[1].ravel()
