"""From scores to probabilities, and from those to a choice whose probability is known.

All work along the last axis. K is the number of arms allowed, and a masked or NaN score gets
exactly 0. A setting out of range raises, or gives NaN if it is traced.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from psijax._inputs import checks, host_arrays
from psijax.selection import allowed_scores, as_mask

__all__ = ["epsilon_greedy", "inverse_gap", "sample", "sample_slate", "softmax", "with_floor"]

# The probabilities of one row, from its scores, which of them are allowed, and a setting.
_Rule = Callable[[Array, Array, Array], Array]


def epsilon_greedy(scores: ArrayLike, epsilon: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """Give each arm ε/K, and split 1 − ε evenly over the tied best.

    Args:
        scores: The arms' scores, (..., arms).
        epsilon: ε, from 0 to 1: a scalar, or one for each row.
        mask: True where an arm is allowed, (arms,) or shaped as `scores`.

    Returns:
        The probabilities, shaped as `scores`. A row with nothing allowed is all 0.

    Raises:
        ValueError: If a shape does not fit, or `epsilon` is out of range and not traced.

    Examples:
        >>> import psijax as pj
        >>> [round(p, 3) for p in pj.explore.epsilon_greedy([1, 1, 0], 0.3).tolist()]
        [0.45, 0.45, 0.1]
    """
    return _apply(_epsilon_greedy, "epsilon", 1, checks.numeric("scores", scores), epsilon, mask)


def softmax(scores: ArrayLike, temperature: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """Give each arm a probability in proportion to exp(score/temperature).

    Args:
        scores: The arms' scores, (..., arms).
        temperature: At least 0, which is greedy: a scalar, or one for each row.
        mask: True where an arm is allowed, (arms,) or shaped as `scores`.

    Returns:
        The probabilities, shaped as `scores`. A row with nothing allowed is all 0.

    Raises:
        ValueError: If a shape does not fit, or `temperature` is out of range and not traced.

    Examples:
        >>> import psijax as pj
        >>> pj.explore.softmax([1e4, 1e4, 2e4], 1.0, mask=[True, True, False]).tolist()
        [0.5, 0.5, 0.0]
    """
    scores = checks.numeric("scores", scores)
    return _apply(_softmax, "temperature", np.inf, scores, temperature, mask)


def inverse_gap(scores: ArrayLike, gamma: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """Give each arm 1/(K + γ(best − score)), and split the rest evenly over the tied best.

    Args:
        scores: The arms' scores, (..., arms).
        gamma: γ, at least 0, which is uniform: a scalar, or one for each row.
        mask: True where an arm is allowed, (arms,) or shaped as `scores`.

    Returns:
        The probabilities, shaped as `scores`. A row with nothing allowed is all 0.

    Raises:
        ValueError: If a shape does not fit, or `gamma` is out of range and not traced.

    Examples:
        >>> import psijax as pj
        >>> [round(104 * p) for p in pj.explore.inverse_gap([1, 0.5, 0], 10).tolist()]
        [83, 13, 8]

    References:
        Foster and Rakhlin, "Beyond UCB: Optimal and Efficient Contextual Bandits with Regression
        Oracles", 2020, in which it is SquareCB.
    """
    return _apply(_inverse_gap, "gamma", np.inf, checks.numeric("scores", scores), gamma, mask)


def with_floor(probs: ArrayLike, floor: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """Return max(floor, c · p), with c such that the sum is 1. That caps importance weights.

    A probability of 0 is lifted too, so pass the mask that the probabilities were made with.

    Args:
        probs: The arms' probabilities, (..., arms). NaN counts as masked.
        floor: The least probability: a scalar, or one for each row. From 1/K on it means uniform.
        mask: True where an arm is allowed, (arms,) or shaped as `probs`.

    Returns:
        The probabilities, shaped as `probs`. A row with nothing allowed is all 0.

    Raises:
        ValueError: If a shape does not fit, or `floor` is out of range and not traced.

    Examples:
        >>> import psijax as pj
        >>> [round(p, 3) for p in pj.explore.with_floor([0.75, 0.25, 0], 0.2).tolist()]
        [0.6, 0.2, 0.2]
    """
    return _apply(_with_floor, "floor", np.inf, _probabilities(probs), floor, mask)


def sample(key: Array, probs: ArrayLike) -> tuple[Array, Array]:
    """Draw an arm from each row.

    Args:
        key: A JAX random key.
        probs: The arms' probabilities, (..., arms). A row with another sum is scaled to 1. An arm
            with 0 or NaN is never drawn.

    Returns:
        The int32 indices and their probabilities, each (...): −1 and 0 where nothing is allowed.

    Raises:
        ValueError: If `probs` has no axis, or has a negative or infinite number and is not traced.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> index, probability = pj.explore.sample(jax.random.key(0), [0.0, 1.0, 0.0])
        >>> int(index), float(probability)
        (1, 1.0)
    """
    return _sample(host_arrays.private_copy(key), _probabilities(probs))


@jax.jit
def _sample(key: Array, probs: Array) -> tuple[Array, Array]:
    probs, _ = _widened(probs, None)
    return draw(jax.random.uniform(key, probs.shape[:-1], probs.dtype), probs)


def sample_slate(key: Array, probs: ArrayLike, k: int) -> tuple[Array, Array]:
    """Draw k distinct arms from each row, one after another, each from those that are left.

    Args:
        key: A JAX random key.
        probs: The arms' probabilities, (..., arms), as for `sample`.
        k: The number of places. Static.

    Returns:
        The int32 indices and their probabilities, each (..., k). A probability is that of its arm
        in its place, given the arms above it. −1 and 0 fill the places that no arm is left for.

    Raises:
        ValueError: If `k` is negative, or `probs` has a negative or infinite number and is not
            traced.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> indices, probabilities = pj.explore.sample_slate(jax.random.key(0), [0.5, 0, 0.5], 3)
        >>> sorted(indices.tolist()), probabilities.tolist()
        ([-1, 0, 2], [0.5, 1.0, 0.0])
    """
    key, k = host_arrays.private_copy(key), checks.integer("k", k, minimum=0)
    return _sample_slate(key, _probabilities(probs), k)


@partial(jax.jit, static_argnums=2)
def _sample_slate(key: Array, probs: Array, k: int) -> tuple[Array, Array]:
    probs, _ = _widened(probs, None)
    places = jax.lax.broadcasted_iota(jnp.int32, probs.shape, probs.ndim - 1)

    def fill(left: Array, uniform: Array) -> tuple[Array, tuple[Array, Array]]:
        index, probability = draw(uniform, left)
        return jnp.where(places == index[..., None], 0, left), (index, probability)

    _, slate = jax.lax.scan(
        fill, probs, jax.random.uniform(key, (k, *probs.shape[:-1]), probs.dtype)
    )
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), slate)


def draw(uniform: Array, probs: Array) -> tuple[Array, Array]:
    """Do `sample` with a number from [0, 1) for each row."""
    if probs.shape[-1] == 0:
        return jnp.full(uniform.shape, -1, jnp.int32), jnp.zeros_like(uniform)
    probs = jnp.where(probs > 0, probs, 0)
    sums = jnp.cumsum(probs, axis=-1)
    places = jax.lax.broadcasted_iota(jnp.int32, probs.shape, probs.ndim - 1)
    # The last arm that starts at or below the number. Rounding cannot make that an impossible one.
    starts = jnp.concatenate([jnp.zeros_like(sums[..., :1]), sums[..., :-1]], axis=-1)
    reached = (probs > 0) & (starts <= uniform[..., None] * sums[..., -1:])
    index = jnp.max(jnp.where(reached, places, -1), axis=-1)
    own, total = jnp.sum(jnp.where(places == index[..., None], probs, 0), axis=-1), sums[..., -1]
    return index, own / jnp.where((jnp.abs(total - 1) < 1e-5) | (total == 0), 1, total)


def floored_inverse_gap(scores: Array, gamma: Array, floor: Array, mask: Array) -> Array:
    """Do `inverse_gap` and `with_floor` in traced code, without a sort.

    The arms that lie above the floor are scaled to what the others leave, until no more sink below.
    """
    probs, count = inverse_gap(scores, gamma, mask), _count(mask, scores)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return jnp.any(carry[1] & (carry[0] * probs < floor))

    def lift(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above = carry[1] & (carry[0] * probs >= floor)
        left = 1 - floor * jnp.sum(mask & ~above, dtype=probs.dtype)
        return jnp.where(jnp.any(above), left / jnp.sum(probs, where=above), 0), above

    scale = jax.lax.while_loop(goes_on, lift, (jnp.ones((), probs.dtype), mask))[0]
    lifted = jnp.where(floor * count < 1, jnp.maximum(scale * probs, floor), 1 / count)
    return jnp.where(mask, lifted, 0)


def share_bonus(rows: Array, shares: Array) -> Array:
    """Return √(log⁺(share · Σ rows / rows) / rows) for each arm, and 0 for one with no rows.

    It is the bonus of MOSS (Audibert and Bubeck, 2009), in standard deviations of the rewards. It
    grows while an arm is passed over, so bad luck in its first rows cannot starve an arm.
    """
    return moss_bonus(jnp.where(rows > 0, rows, jnp.inf), shares * jnp.sum(rows))


def moss_bonus(rows: Array, due: Array) -> Array:
    """Do `share_bonus` for arms that have some rows, and whose shares are `due` rows."""
    return jnp.sqrt(jnp.log(jnp.maximum(due / rows, 1)) / rows)


def _probabilities(probs: ArrayLike) -> Array:
    array = checks.numeric("probs", probs)
    if not isinstance(array, jax.core.Tracer):
        known = np.asarray(array)
        checks.require("probs", known, ~((known < 0) | np.isinf(known)), "finite and not negative")
    return array


def _apply(
    rule: _Rule,
    name: str,
    most: float,
    scores: ArrayLike,
    setting: ArrayLike,
    mask: ArrayLike | None,
) -> Array:
    return _rows(rule, name, most, scores, checks.within(name, setting, 0, most), as_mask(mask))


def _widened(scores: Array, mask: Array | None) -> tuple[Array, Array]:
    """Half precision cannot hold small probabilities."""
    scores, allowed = allowed_scores(scores, mask)
    return scores.astype(jnp.float32) if scores.dtype.itemsize < 4 else scores, allowed


@partial(jax.jit, static_argnums=(0, 1, 2))
def _rows(
    rule: _Rule, name: str, most: float, scores: Array, setting: Array, mask: Array | None
) -> Array:
    scores, allowed = _widened(scores, mask)
    setting = checks.floats(name, setting, scores.dtype, *dict.fromkeys([(), scores.shape[:-1]]))
    if scores.size == 0:
        return scores

    def row(scores: Array, allowed: Array, setting: Array) -> Array:
        probs = rule(jnp.where(allowed, scores, 0), allowed, setting)
        return jnp.where(allowed, jnp.where((setting >= 0) & (setting <= most), probs, jnp.nan), 0)

    for _ in scores.shape[:-1]:
        row = jax.vmap(row, (0, 0, 0 if setting.ndim else None))
    return row(scores, allowed, setting)


def _count(flags: Array, like: Array) -> Array:
    """How many are true, but at least 1, so that it can divide."""
    return jnp.maximum(jnp.sum(flags, dtype=like.dtype), 1)


def _gaps(scores: Array, allowed: Array) -> tuple[Array, Array]:
    """Return which arms are best, and how far each is behind. A gap is finite, so 0 · gap is 0."""
    top = jnp.max(jnp.where(allowed, scores, -jnp.inf))
    behind = allowed & (scores < top)
    gaps = jnp.where(allowed & (behind | jnp.isfinite(top)), top - scores, 0)
    return allowed & ~behind, jnp.minimum(gaps, jnp.finfo(scores.dtype).max)


def _rest_to(best: Array, others: Array) -> Array:
    return jnp.where(best, (1 - jnp.sum(jnp.where(best, 0, others))) / _count(best, others), others)


def _epsilon_greedy(scores: Array, allowed: Array, epsilon: Array) -> Array:
    each = jnp.where(allowed, epsilon / _count(allowed, scores), 0)
    return _rest_to(_gaps(scores, allowed)[0], each)


def _inverse_gap(scores: Array, allowed: Array, gamma: Array) -> Array:
    best, gaps = _gaps(scores, allowed)
    each = 1 / (_count(allowed, scores) + gamma * jnp.where(allowed & ~best, gaps, 1))
    return _rest_to(best, jnp.where(allowed, each, 0))


def _softmax(scores: Array, allowed: Array, temperature: Array) -> Array:
    best, gaps = _gaps(scores, allowed)
    warm = temperature >= jnp.finfo(scores.dtype).tiny
    odds = jnp.exp(-gaps / jnp.where(warm, temperature, 1))
    odds = jnp.where(allowed & (warm | best), odds, 0)
    return odds / jnp.maximum(jnp.sum(odds), 1)


def _with_floor(probs: Array, allowed: Array, floor: Array) -> Array:
    count, probs = _count(allowed, probs), jnp.maximum(probs, 0)
    # Whichever k arms lie above the floor, they are the k largest, and the right c is the least.
    heads = jnp.cumsum(-jnp.sort(-probs))
    lifted = jnp.maximum(count - jnp.arange(1, len(probs) + 1, dtype=probs.dtype), 0)
    usable = (heads[0] > 0) & (floor * count < 1)
    scale = jnp.min((1 - lifted * floor) / jnp.where(usable, heads, 1))
    return jnp.where(usable, jnp.maximum(scale * probs, floor), 1 / count)
