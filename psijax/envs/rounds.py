"""Playing a block of rounds that have already been dealt."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from psijax import arms, bandit, bilinear
from psijax._inputs import checks
from psijax._inputs.contexts import check as check_contexts
from psijax._inputs.contexts import leading_axes
from psijax._xla.control_flow import repeat
from psijax._xla.indexing import take_row
from psijax._xla.sparse_rows import KroneckerRows, SparseRows
from psijax.baselines.exact import ShermanMorrison
from psijax.bilinear import features
from psijax.envs.environments import Round
from psijax.linalg import matmul, safe_sqrt, squared_norms
from psijax.selection import select_with_bits
from psijax.state import S, State

# From this size on, reading A⁻¹ is most of a round, and a block of rounds shares one reading.
_LOOKAHEAD_DIM = 256


class DealtRound(NamedTuple):
    """A round, with the randomness and the α that the learner needs in it."""

    round: Round
    tie_bits: Array  # for breaking ties
    key: Array  # for Thompson sampling
    alpha: Array


def as_round(dealt: Any) -> Round:
    """Refuse what an environment returned, unless it is a `Round` or such a tuple."""
    if not isinstance(dealt, tuple) or not 2 <= len(dealt) <= len(Round._fields):
        raise ValueError(f"env must return a psijax.envs.Round, got {type(dealt).__name__}")
    return Round(*dealt)


def check_round(state: State, dealt: Any) -> Round:
    """Check what an environment returned, and cast it to the state's dtype."""
    contexts = (dealt := as_round(dealt)).contexts
    is_pair = isinstance(contexts, tuple) and len(contexts) == 2 and leading_axes(contexts[1])
    if is_pair and not state.ridge.ndim:
        dx, dz = features.widths(state, *contexts)
        x = check_contexts("env's context", contexts[0], state.dtype, (dx,))
        zs = check_contexts("env's features", contexts[1], state.dtype, ("n", dz))
        contexts, each = KroneckerRows(x[None], zs), zs.shape[:1]
    else:
        shapes: list[Any] = [(*state.ridge.shape, state.dim), (state.dim,)]
        shapes = shapes if state.ridge.ndim else [("n", state.dim)]
        contexts = check_contexts(
            "env's contexts", contexts[0] if is_pair else contexts, state.dtype, *shapes
        )
        each = state.ridge.shape or contexts.shape[:1]
    return with_checked_rewards(dealt._replace(contexts=contexts), state.dtype, each)


def with_checked_rewards(dealt: Round, dtype: DTypeLike, each: tuple[int, ...]) -> Round:
    """Check and cast all but the contexts, for candidates of this shape."""
    contexts, rewards, means, mask = dealt
    return Round(
        contexts,
        checks.floats("env's rewards", rewards, dtype, each),
        None if means is None else checks.floats("env's means", means, dtype, each),
        None if mask is None else checks.floats("env's mask", mask, bool, each),
    )


def play(state: S, deals: DealtRound, count: Array, thompson: bool) -> tuple[S, Array]:
    """Play the first `count` rounds of a block. Return the state and the choices."""
    stacked, size = state.ridge.ndim > 0, len(deals.tie_bits)
    # Nothing is allowed in the other rounds, so playing them changes nothing.
    allowed = (jnp.arange(size, dtype=jnp.int32) < count)[:, None]
    mask = deals.round.mask
    mask = jnp.broadcast_to(allowed, deals.round.rewards.shape) if mask is None else mask & allowed
    deals = deals._replace(round=deals.round._replace(mask=mask))
    sparse = isinstance(deals.round.contexts, SparseRows)
    large_inverse = isinstance(state, ShermanMorrison) and state.dim >= _LOOKAHEAD_DIM
    if large_inverse and not (stacked or thompson or sparse):
        return _play_with_lookahead(state, deals, count)

    def step(t: Array, carry: tuple[S, Array]) -> tuple[S, Array]:
        state, choices = carry
        deal = jax.tree.map(lambda leaf: take_row(leaf, t), deals)
        state, choice = (_stack_round if stacked else _round)(state, deal, thompson)
        return state, choices.at[t].set(choice)

    return repeat(count, size, step, (state, jnp.zeros(size, jnp.int32)))


def _round(state: S, deal: DealtRound, thompson: bool) -> tuple[S, Array]:
    xs, rewards, _, mask = deal.round
    if thompson:
        scores = bandit.thompson_scores(deal.key, state, xs, deal.alpha)
    else:
        scores = bandit.ucb_scores(state, xs, deal.alpha)
    choice = select_with_bits(deal.tie_bits, scores, mask)
    return bandit.rank1_update(state, xs[choice], rewards[choice], choice >= 0), choice


def play_bilinear(state: S, deal: DealtRound, thompson: bool) -> tuple[S, Array]:
    """Play one round whose contexts are `KroneckerRows`."""
    (x, zs), rewards, _, mask = deal.round
    if thompson:
        scores = bilinear.thompson_scores(deal.key, state, x, zs, deal.alpha)
    else:
        scores = bilinear.ucb_scores(state, x, zs, deal.alpha)
    choice = select_with_bits(deal.tie_bits, scores[0], mask)[None]
    return bilinear.update(state, x, zs[choice], rewards[choice], choice >= 0), choice[0]


def _stack_round(states: S, deal: DealtRound, thompson: bool) -> tuple[S, Array]:
    xs, rewards, _, mask = deal.round
    if thompson:
        scores = arms.thompson_scores(deal.key, states, xs[None], deal.alpha)
    else:
        scores = arms.ucb_scores(states, xs[None], deal.alpha)
    choice = select_with_bits(deal.tie_bits, scores[0], mask)[None]
    x = xs[None] if xs.ndim == 1 else xs[choice]
    return arms.update(states, choice, x, rewards[choice], choice >= 0), choice[0]


def _play_with_lookahead(state: S, deals: DealtRound, count: Array) -> tuple[S, Array]:
    """The same choices for a large dense model, reading its matrix once a block.

    All candidates are scored by the model as it stands. Each round corrects those scores for the
    rows picked before it, by conditioning a Gaussian, and the model learns the block at the end.
    """
    contexts, rewards, _, mask = deals.round
    size = contexts.shape[0]
    flat = contexts.reshape(-1, state.dim)
    means, solved = state._moments(flat)[0], jax.vmap(state._solve)(flat)
    variances = jnp.sum(solved * flat, axis=1).reshape(rewards.shape)
    means, solved = means.reshape(rewards.shape), solved.reshape(contexts.shape)

    def step(t: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gains, surprises, choices = carry  # A⁻¹ has lost gainsᵀgains; θ gained gainsᵀsurprises
        overlaps = matmul(contexts[t], gains.T)
        mean = means[t] + matmul(overlaps, surprises)
        variance = variances[t] - squared_norms(overlaps)
        scores = mean + deals.alpha[t] * safe_sqrt(variance)
        choice = select_with_bits(deals.tie_bits[t], scores, None if mask is None else mask[t])
        scale = lax.rsqrt(1 + jnp.maximum(variance[choice], 0))
        gain = (solved[t, choice] - matmul(overlaps[choice], gains)) * scale
        surprise = (rewards[t, choice] - mean[choice]) * scale
        good = (choice >= 0) & jnp.isfinite(surprise + squared_norms(gain))
        return (
            gains.at[t].set(jnp.where(good, gain, 0)),
            surprises.at[t].set(jnp.where(good, surprise, 0)),
            choices.at[t].set(choice),
        )

    blank = jnp.zeros((size, state.dim), state.dtype), jnp.zeros(size, state.dtype)
    _, _, choices = repeat(count, size, step, (*blank, jnp.full(size, -1, jnp.int32)))
    picked = jnp.arange(size, dtype=jnp.int32), choices
    return bandit.batch_update(state, contexts[picked], rewards[picked], choices >= 0), choices
