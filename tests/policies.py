"""Policies of a few sizes that the tests share, so that few programs are compiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import psijax as pj

KEY, ROWS = jax.random.key(0), 512
RNG = np.random.default_rng(0)
XS = RNG.normal(size=(ROWS, 4)).astype(np.float32)
FILMS = RNG.normal(size=(601, 4)).astype(np.float32)


def small(**settings):
    """Three arms, each with an exact model."""
    return pj.policy.init(3, XS, **settings)


def films(**settings):
    """So many arms with features that they are shortlisted, and a shared model that is cut."""
    return pj.policy.init(FILMS, XS, rank=2, **settings)


def log_for(state, seed=0):
    """Rewards depend on the second coordinate and the arm."""
    rng = np.random.default_rng(seed)
    arms = rng.integers(state.plan.arms, size=ROWS)
    slopes = FILMS[arms, 1] if state.plan.arm_dim else arms - 1
    return XS, arms, XS[:, 0] + slopes * XS[:, 1] + 0.5 * rng.normal(size=ROWS)


@functools.cache
def trained(make, **settings):
    return pj.policy.batch_update(state := make(**settings), *log_for(state))


@functools.partial(jax.jit, static_argnames=("k", "delay"))
def play(key, state, xs, rewards, masks=None, costs=None, k=1, delay=1):
    """Return the policy and the first arm of each round. Place j is seen one time in j."""
    places = jnp.arange(1, k + 1, dtype=jnp.int32)

    def choose(state, dealt):
        key, x, rewards, mask = dealt
        arms, _ = pj.policy.rank(key, state, x, k, mask, costs)
        is_seen = jax.random.uniform(jax.random.fold_in(key, 9), (k,)) * places.astype("f") < 1
        state = pj.policy.record(state, arms[0], 0.0 if costs is None else costs[arms[0]])
        return state, (jnp.tile(x, (k, 1)), arms, jnp.where(is_seen, rewards[arms], 0), places)

    def step(state, dealt):
        state, shown = jax.lax.scan(choose, state, dealt)
        *log, own_places = (jax.lax.collapse(each, 0, 2) for each in shown)
        return pj.policy.batch_update(state, *log, places=own_places), shown[1][:, 0]

    dealt = jax.random.split(key, len(xs)), xs, rewards, masks
    dealt = jax.tree.map(lambda part: part.reshape(len(xs) // delay, delay, *part.shape[1:]), dealt)
    state, arms = jax.lax.scan(step, state, dealt)
    return state, arms.ravel()


def clicks(seed, rates, rounds):
    """Return what each arm would earn. `rates` has one for each arm, or a row for each round."""
    rates = np.broadcast_to(rates, (rounds, np.shape(rates)[-1]))
    return (np.random.default_rng(seed).random(rates.shape) < rates).astype(np.float32)


def play_plain(seed, rewards, state=None, **more):
    """Do `play` with no context."""
    state = pj.policy.init(rewards.shape[1], None) if state is None else state
    state, arms = play(
        jax.random.key(seed), state, np.zeros((len(rewards), 0), "f"), rewards, **more
    )
    return state, np.asarray(arms)
