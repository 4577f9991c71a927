"""The rollout: one `lax.scan` that plays any algorithm in any environment."""

import math
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.tree_util import Partial
from jax.typing import ArrayLike

from psijax._inputs import checks, host_arrays
from psijax._xla.sparse_rows import KroneckerRows
from psijax._xla.vmap import sequential_vmap_on_cpu
from psijax.envs import policy_rounds
from psijax.envs.environments import Environment
from psijax.envs.rounds import DealtRound, check_round, play, play_bilinear
from psijax.policy import Policy
from psijax.state import State, require_state

S = TypeVar("S", bound=State | Policy)

# Rounds are dealt in blocks, which spreads the fixed cost of drawing random numbers.
_BLOCK_ROUNDS = 32
_BLOCK_FLOATS = 2**20


class Record(NamedTuple):
    """What happened in each round. A round with nothing allowed has choice −1 and zeros.

    Attributes:
        choice: The candidate that was picked, (rounds,).
        reward: What it paid, (rounds,).
        regret: The best expected reward on offer, less that of the choice, (rounds,).

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> env = pj.envs.linear(jax.random.key(0), dim=3)
        >>> _, record = pj.envs.rollout(jax.random.key(1), pj.baselines.diagonal(3), env, rounds=9)
        >>> isinstance(record, pj.envs.Record), record.regret.shape
        (True, (9,))
    """

    choice: Array
    reward: Array
    regret: Array


def rollout(
    key: Array,
    state: S,
    env: Environment,
    rounds: int,
    alpha: ArrayLike = 1.0,
    *,
    thompson: bool = False,
    start: ArrayLike = 0,
) -> tuple[S, Record]:
    """Play `rounds` rounds of score, select and update, in one `lax.scan`.

    It can be vmapped over the key, the state, the environment's data and alpha. With one key, every
    algorithm is dealt the same rounds.

    Args:
        key: The source of all randomness.
        state: One model, which scores all candidates, a stack with one arm a candidate, or a
            `psijax.policy`. `Round` says what each is dealt.
        env: A pure function `(key, t) -> Round`.
        rounds: How many rounds to play. Static.
        alpha: The weight of the width, or the scale of the draws under Thompson sampling: a
            scalar, or one for each round of this call, (rounds,). It multiplies a policy's own.
        thompson: Use Thompson sampling in place of UCB. Not for a policy.
        start: The number of the first round, to go on from an earlier call with the same key.

    Returns:
        The final state, and the `Record` of the rounds.

    Raises:
        ValueError: If `env` is not a function, its rounds do not fit the state, or a policy is
            given `thompson`.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> env = pj.envs.linear(jax.random.key(0), dim=8)
        >>> key, state = jax.random.key(1), pj.init(dim=8, rank=4)
        >>> state, record = pj.envs.rollout(key, state, env, rounds=200, alpha=0.1)
        >>> bool(record.regret[100:].sum() < record.regret[:100].sum())
        True
    """
    if not isinstance(state, Policy):
        require_state(state)
    elif thompson:
        raise ValueError("a policy explores by its own rule, so it takes no thompson=True")
    if not callable(env):
        raise ValueError(f"env must be a function (key, t) -> Round, got {type(env).__name__}")
    if jax.tree_util.all_leaves([env]):
        env = Partial(env)
    rounds = checks.integer("rounds", rounds, minimum=0)
    alpha = checks.numeric("alpha", alpha)
    key, env, start = jax.tree.map(host_arrays.private_copy, (key, env, start))
    return _rollout(key, state, env, alpha, start, rounds, bool(thompson))


@partial(jax.jit, static_argnums=(5, 6))
def _rollout(
    key: Array,
    state: Any,
    env: Environment,
    alpha: Array,
    start: Array,
    rounds: int,
    thompson: bool,
) -> tuple[Any, Record]:
    alpha = checks.floats("alpha", alpha, state.dtype, (), (rounds,))
    checks.shape("start", start, ())
    start = jnp.asarray(start).astype(jnp.int32)
    # Tracing the environment turns whatever it closes over into arguments, which the rule for
    # vmap must be able to see.
    is_policy = isinstance(state, Policy)
    check = partial(policy_rounds.check_round if is_policy else check_round, state)
    traced, shapes = jax.make_jaxpr(lambda key, t: check(env(key, t)), return_shape=True)(
        key, start
    )
    floats = sum(math.prod(part.shape) for part in jax.tree.leaves(shapes.contexts))
    block = max(min(_BLOCK_ROUNDS, rounds, _BLOCK_FLOATS // max(floats, 1)), 1)
    is_bilinear = isinstance(shapes.contexts, KroneckerRows)

    def run(
        data: list[Any], key: Array, state: Any, alpha: Array, start: Array
    ) -> tuple[Any, Record]:
        def draw(t: Array) -> tuple[Array, ...]:
            env_key, tie_key, draw_key = jax.random.split(jax.random.fold_in(key, t), 3)
            return t, env_key, jax.random.bits(tie_key, (), jnp.uint32), draw_key

        def deal(t: Array, env_key: Array, tie_bits: Array, draw_key: Array) -> DealtRound:
            leaves = eval_jaxpr(traced.jaxpr, data, env_key, t)
            dealt = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
            own = alpha.at[t - start].get(mode="clip") if alpha.size > 1 else jnp.sum(alpha)
            return DealtRound(dealt, tie_bits, draw_key, own)

        def step(state: Any, draws: tuple[Array, ...]) -> tuple[Any, Record]:
            deals = jax.vmap(deal)(*draws)
            count = jnp.minimum(start + rounds - draws[0][0], block)
            state, choices = play(state, deals, count, thompson)
            return state, jax.vmap(_record)(deals, choices)

        def single_step(state: Any, draws: tuple[Array, ...]) -> tuple[Any, Record]:
            one: Any = (
                policy_rounds.play if is_policy else partial(play_bilinear, thompson=thompson)
            )
            state, choice = one(state, dealt := deal(*draws))
            return state, _record(dealt, choice)

        if is_bilinear or is_policy:  # A block would hold a copy of the catalogue for each round.
            return lax.scan(
                single_step, state, jax.vmap(draw)(start + jnp.arange(rounds, dtype=jnp.int32))
            )
        times = start + jnp.arange(-(-rounds // block) * block, dtype=jnp.int32).reshape(-1, block)
        state, record = lax.scan(step, state, jax.vmap(jax.vmap(draw))(times))
        return state, jax.tree.map(lambda leaf: leaf.ravel()[:rounds], record)

    return sequential_vmap_on_cpu(run)(list(traced.consts), key, state, alpha, start)


def _record(deal: DealtRound, choice: Array) -> Record:
    _, rewards, means, mask = deal.round
    means = rewards if means is None else means
    best = jnp.max(means if mask is None else jnp.where(mask, means, -jnp.inf))
    reward, regret = rewards[choice], best - means[choice]
    return Record(choice, jnp.where(choice >= 0, reward, 0), jnp.where(choice >= 0, regret, 0))
