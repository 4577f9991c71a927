"""From scores to probabilities, by inverse gaps, and from those to an arm or a slate.

With a shortlist, its arms share all but the floor of the others.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psijax import explore
from psijax._inputs import checks, host_arrays
from psijax._inputs.contexts import ContextsLike
from psijax._xla.control_flow import when
from psijax._xla.hashing import mix
from psijax._xla.indexing import take_row
from psijax._xla.one_kernel import one_kernel
from psijax.policy import shortlist
from psijax.policy.scoring import Ask, Request, Scored, scores
from psijax.policy.state import Policy

# A request takes so many random words.
DRAWS = 3
# A shortlist serves so many places of a slate.
_PLACES_A_SHORTLIST = shortlist.LENGTH // 2


def choose(
    key: Array,
    state: Policy,
    x: ContextsLike | None,
    mask: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    *,
    candidates: ArrayLike | None = None,
    features: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Draw an arm for a context.

    The arms on offer are all of the policy's, or the n that `candidates` or `features` give.

    Args:
        key: A JAX random key.
        state: A policy, from `init`.
        x: The context, (dim,), or None if the policy has none.
        mask: True for each arm on offer that is allowed.
        costs: The known cost of each arm on offer, which is taken off its score. It is in the
            rewards' units, or with a `budget` in that one's. One that is not finite bars its arm.
        candidates: The indices of the arms to offer, (n,). The time then depends on n alone.
        features: The features of the arms to offer, (n, arm_dim). Those that are among the policy's
            own can be named in `candidates`, with −1 for the others.

    Returns:
        The int32 index among the arms on offer, and the probability with which it was drawn. They
        are −1 and 0 if nothing is allowed, or the context is not finite.

    Raises:
        ValueError: If `state` is not a policy, or a shape does not fit.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> state = pj.policy.init(3, [[0], [1]])
        >>> arm, probability = pj.policy.choose(jax.random.key(0), state, [1], mask=[0, 1, 1])
        >>> int(arm) in (1, 2), float(probability)
        (True, 0.5)
    """
    ask = Ask.of(x, mask, costs, candidates, features)
    return _choose(host_arrays.private_copy(key), state, ask)


@jax.jit
def _choose(key: Array, state: Policy, ask: Ask) -> tuple[Array, Array]:
    return draw(
        jax.random.bits(key, (DRAWS,), jnp.uint32), state, scores(state, ask.checked(state))
    )


def rank(
    key: Array,
    state: Policy,
    x: ContextsLike | None,
    k: int,
    mask: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    *,
    candidates: ArrayLike | None = None,
    features: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Draw k distinct arms, each as `choose` would from those left.

    Args:
        key: A JAX random key.
        state: A policy, from `init`.
        x: The context, (dim,), or None if the policy has none.
        k: The number of places. Static.
        mask: True for each arm on offer that is allowed.
        costs: The known cost of each arm on offer, as for `choose`.
        candidates: The indices of the arms to offer, as for `choose`.
        features: The features of the arms to offer, as for `choose`.

    Returns:
        The int32 indices and their probabilities, each (k,). A probability is that of its arm in
        its place, given the arms above it. −1 and 0 fill the places that no arm is left for.

    Raises:
        ValueError: If `state` is not a policy, a shape does not fit, or `k` is negative.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> key, state = jax.random.key(0), pj.policy.init(2, None)
        >>> arms, probabilities = pj.policy.rank(key, state, None, k=3)
        >>> sorted(arms.tolist()), probabilities.tolist()
        ([-1, 0, 1], [0.5, 1.0, 0.0])
    """
    ask, k = Ask.of(x, mask, costs, candidates, features), checks.integer("k", k, minimum=0)
    return _rank(host_arrays.private_copy(key), state, ask, k)


@partial(jax.jit, static_argnums=3)
def _rank(key: Array, state: Policy, ask: Ask, k: int) -> tuple[Array, Array]:
    bits = jax.random.bits(key, (DRAWS,), jnp.uint32)
    return slate(bits, state, ask.checked(state), k, k)


def slate(
    bits: Array, state: Policy, request: Request, places: Array | int, most: int
) -> tuple[Array, Array]:
    """Do `rank` for so many places. The arms and the probabilities are padded to `most`."""
    period = _PLACES_A_SHORTLIST if request.is_shortlisted else 1

    def fill(place: Array, carry: tuple[Scored, Array, Array]) -> tuple[Scored, Array, Array]:
        scored, arms, probs = carry
        own = jnp.where(place > 0, mix(bits ^ mix(place.astype(jnp.uint32))), bits)
        arm, probability = draw(own, state, scored)
        scored = scored._replace(allowed=scored.allowed.at[arm].set(False))
        if scored.ids is not None:
            scored = scored._replace(scores=jnp.where(scored.ids == arm, jnp.nan, scored.scores))
        return scored, arms.at[place].set(arm), probs.at[place].set(probability)

    @one_kernel
    def fill_all(turn: Array, *first: Any) -> tuple[Array, ...]:
        end = jnp.minimum((turn + 1) * period, places).astype(turn.dtype)
        scored, *drawn = (
            fill(turn, first) if period == 1 else lax.fori_loop(turn * period, end, fill, first)
        )
        return scored.allowed, *drawn

    def score_and_fill(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        return fill_all(turn, scores(state, request._replace(mask=carry[0])), *carry[1:])

    nothing = jnp.full(most, -1, jnp.int32), jnp.zeros(most, state.dtype)
    if not (most and len(request.mask)):
        return nothing
    return lax.fori_loop(0, -(-places // period), score_and_fill, (request.mask, *nothing))[1:]


def probabilities(
    state: Policy,
    x: ContextsLike | None,
    mask: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    *,
    candidates: ArrayLike | None = None,
    features: ArrayLike | None = None,
) -> Array:
    """Return the probability with which `choose` draws each arm on offer.

    Among more than 512 of the policy's arms, only a shortlist of about 320 get more than the floor.

    Args:
        state: A policy, from `init`.
        x: The context, (dim,), or None if the policy has none.
        mask: True for each arm on offer that is allowed.
        costs: The known cost of each arm on offer, as for `choose`.
        candidates: The indices of the arms to offer, as for `choose`.
        features: The features of the arms to offer, as for `choose`.

    Returns:
        One for each arm on offer. They add up to 1, or are all 0 if nothing is allowed.

    Raises:
        ValueError: If `state` is not a policy, or a shape does not fit.

    Examples:
        >>> import psijax as pj
        >>> pj.policy.probabilities(pj.policy.init(3, None), None, mask=[1, 0, 1]).tolist()
        [0.5, 0.0, 0.5]
    """
    return _probabilities(state, Ask.of(x, mask, costs, candidates, features))


@jax.jit
def _probabilities(state: Policy, ask: Ask) -> Array:
    return chances(state, ask.checked(state))


def chances(state: Policy, request: Request) -> Array:
    """Do `probabilities` for a checked request."""
    scored = scores(state, request)
    inside, share, floor = _odds(state, scored)
    if scored.ids is None:
        return inside
    return scored.written(jnp.where(scored.allowed, floor, 0), share * inside)


def _odds(state: Policy, scored: Scored) -> tuple[Array, Array, Array]:
    """Return the probabilities among the scored arms, their share of all, and any other arm's."""
    is_in = ~jnp.isnan(scored.scores)
    count, share, floor = jnp.sum(is_in, dtype=state.dtype), jnp.ones_like(state.floor), state.floor
    if scored.ids is not None:
        total = jnp.sum(scored.allowed, dtype=jnp.int32).astype(state.dtype)
        floor = jnp.where(count > 0, jnp.minimum(floor, 1 / total), 0)
        share = 1 - floor * total + floor * count
    # γ grows as the root of the rows, and with the arms, so that more of them cost no more reward.
    greed = count / 2 * jnp.sqrt(jnp.maximum(state.rewards.weight, 1)) / state.rewards.spread
    inside = explore.floored_inverse_gap(scored.scores, state.gamma * greed, floor / share, is_in)
    return inside, share, floor


def draw(bits: Array, state: Policy, scored: Scored) -> tuple[Array, Array]:
    """Draw one arm with `DRAWS` random words."""
    inside, share, floor = _odds(state, scored)
    uniforms = (bits >> 8).astype(state.dtype) * 2.0**-24
    at, probability = explore.draw(uniforms[0], inside)
    if scored.ids is None:
        return at, probability
    arm, is_outside = jnp.where(at >= 0, take_row(scored.ids, at), -1), uniforms[1] >= share
    arm = when(is_outside, _any_other, arm, bits[2], scored)
    return arm, jnp.where(is_outside, floor, share * probability)


def _any_other(arm: Array, bits: Array, scored: Scored) -> Array:
    """Draw evenly from the arms that are allowed and were not scored."""
    counts = jnp.cumsum(scored.written(scored.allowed, False), dtype=jnp.uint32)
    found = jnp.sum(counts <= bits % jnp.maximum(counts[-1], 1), dtype=jnp.int32)
    return jnp.where(counts[-1] > 0, found, arm)
