"""Exact top-k that leaves out most of the widths.

An arm's score is at most xᵀθ + reach · ‖x‖, which costs one row of products where the score costs
one for each row of the factors. Only arms whose bound beats the k-th best score need scoring.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import selection
from psijax._inputs.padding import even_size
from psijax._xla.control_flow import fold, map_chunks
from psijax._xla.vmap import in_any_lane
from psijax.arms import full_scan
from psijax.arms.stack import arm_axes, count_arms, gather_arms, slice_arms
from psijax.linalg import matmul, products, project, squared_norms
from psijax.selection import Best
from psijax.state import CanBoundScores, State

# Contexts that search together. They share the reading of the stack, but also each other's arms.
_CONTEXTS = 256
# The most arms whose bounds a sweep holds at once, and how many of them it scores at once.
_BLOCK = 4096
_CANDIDATES = 128
# The arms that are scored for each context of a small request.
_SHORTLIST = 256

_Search = tuple[Best, Array]  # also each context's count of the untrained arms that were scored


def is_worthwhile(states: State, xs: Array, k: int) -> bool:
    """Whether the scores have bounds, and there are enough arms to leave most of them out."""
    many = count_arms(states) > max(2 * _SHORTLIST, 16 * k)
    return many and xs.ndim == 2 and len(xs) * k > 0 and isinstance(states, CanBoundScores)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def pruned_top_k(states: State, xs: Array, k: int, alpha: Array, mask: Array | None) -> Best:
    """Return what `full_scan.scanned_top_k` would."""
    if full_scan.is_request(states, xs):
        return _shortlist(states, xs, k, alpha, mask)
    size = even_size(len(xs), _CONTEXTS)

    def sweep(first: Array) -> Best:
        row = first if mask is not None and len(mask) > 1 else None
        return _sweep(states, lax.dynamic_slice_in_dim(xs, first, size), k, alpha, mask, row)

    return map_chunks(sweep, len(xs), size)


@pruned_top_k.defjvp
def _differentiate(k: int, primals: Any, tangents: Any) -> Any:
    """The search has no derivative, so the arms that it found are scored again."""
    states, xs, alpha, mask = primals
    values, ids = pruned_top_k(states, xs, k, alpha, mask)

    def found(states: State, xs: Array, alpha: Array) -> Array:
        return jnp.where(ids >= 0, _score_own(states, xs, alpha, ids), 0)

    change = jax.jvp(found, primals[:3], tangents[:3])[1]
    return (values, ids), (change, jax.custom_derivatives.zero_from_primal(ids))


def _score_own(states: State, xs: Array, alpha: Array, ids: Array) -> Array:
    """Score each context's own arms, (n, m), in parts that fit a chunk."""
    size = even_size(ids.shape[1], full_scan.chunk_size(states, xs[:1]))
    parts = jnp.pad(ids, ((0, 0), (0, -ids.shape[1] % size))).reshape(-1, size)

    def score(part: tuple[Array, Array]) -> Array:
        return full_scan.score(gather_arms(states, part[1]), part[0][None], alpha)

    scores = lax.map(score, (jnp.repeat(xs, len(parts) // len(xs), axis=0), parts))
    return scores.reshape(len(xs), -1)[:, : ids.shape[1]]


def _bounds(states: State, xs: Array, alpha: Array) -> tuple[Array, Array]:
    """Return an upper bound of each score, (n, arms), and which arms score as untrained ones."""
    of_arms = jax.vmap(lambda arm: arm._score_bounds(), (arm_axes(states),))(states)
    theta, mean_error, least, most, scales = of_arms
    # The bound must hold for the scores as they are rounded.
    eps = float(jnp.finfo(states.dtype).eps)
    slack = eps**0.6 + 16 * eps * most / least
    variance = jnp.where(alpha > 0, most * (1 + slack), jnp.maximum(least - slack * most, 0))
    longest = jnp.sqrt(states.reward_mass / states.ridge)  # at least 2‖θ‖
    rounding, reach = 16 * eps * longest, mean_error * (1 + slack) + alpha * jnp.sqrt(variance)
    norms = jnp.sqrt(squared_norms(xs))
    if scales is not None:
        spans = jnp.sqrt(products(xs * xs, scales))
        bounds = products(xs, theta) + norms[:, None] * rounding[None, :] + spans * reach[None, :]
    elif full_scan.is_request(states, xs):
        bounds = project(theta, xs).T + norms[:, None] * (rounding + reach)[None, :]
    else:
        # Copying θ costs less than a second pass over the bounds.
        extended = jnp.column_stack([theta, rounding + reach])
        bounds = matmul(jnp.column_stack([xs, norms]), extended.T)
    is_light = states.ridge + states.mass == states.ridge
    return bounds, (squared_norms(theta) + mean_error == 0) & is_light


def _shortlist(states: State, xs: Array, k: int, alpha: Array, mask: Array | None) -> Best:
    """Score each context's arms of highest bound, and all arms if that does not settle it."""
    bounds = _bounds(states, xs, alpha)[0]
    keys = jnp.where(jnp.isnan(bounds), jnp.inf, jnp.maximum(bounds, jnp.finfo(xs.dtype).min))
    keys = keys if mask is None else jnp.where(mask, keys, -jnp.inf)
    keys, ids = selection.largest(keys, max(_SHORTLIST, 4 * k))
    # Equal scores must come in order of id.
    ids = jnp.sort(jnp.where(keys > -jnp.inf, ids, -1), axis=1)
    best = selection.best_of(_score_own(states, xs, alpha, ids), ids, k)
    settled = jnp.all((keys[:, -1] < best[0][:, -1]) | (keys[:, -1] == -jnp.inf))
    scan = partial(full_scan.scanned_top_k, states, xs, k, alpha, mask)
    return lax.cond(in_any_lane(~settled), scan, lambda: best)


def _sweep(
    states: State, xs: Array, k: int, alpha: Array, mask: Array | None, row: Array | None
) -> Best:
    """Visit the arms in order of id, scoring those that might beat some context's best so far.

    The worst case is the full scan and the bounds. The contexts' masks start at `row`, unless they
    share one.
    """
    arms, count = count_arms(states), len(xs)
    block = even_size(arms, min(full_scan.CHUNK_FLOATS // (count + states.dim), _BLOCK))
    size = min(max(_CANDIDATES, k), full_scan.chunk_size(states, xs), block)
    places = jnp.arange(block, dtype=jnp.int32)

    def visit(search: _Search, first: Array, fresh: Array) -> _Search:
        part = slice_arms(states, first, block)
        bounds, untrained = _bounds(part, xs, alpha)
        # These all tie, so no bound can part them. But only a context's first k can be chosen.
        alike = untrained & (part.ridge == states.ridge[0])
        allowed = jnp.ones((1, block), bool)
        if mask is not None:
            corner, rows = (jnp.int32(0), 1) if row is None else (row, count)
            allowed = lax.dynamic_slice(mask, (corner, first), (rows, block))

        def candidates(search: _Search, unseen: Array) -> Array:
            (values, ids), spent = search
            # No bound is below NaN, and a bound that is NaN is below nothing.
            bar = jnp.where(ids[:, -1] >= 0, values[:, -1], jnp.nan)
            beaten = (bounds <= bar[:, None]) | (alike[None, :] & (spent >= k)[:, None])
            return unseen & jnp.any(allowed & ~beaten, axis=0)

        def examine(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
            (best, spent), pending = carry
            flags, picked = selection.largest(pending.astype(jnp.float32), size)
            scores = full_scan.score(gather_arms(states, first + picked), xs, alpha)
            taken = allowed[:, picked] & (flags > 0)[None, :]
            spent += jnp.sum(taken & alike[picked][None, :], axis=1, dtype=jnp.int32)
            search = full_scan.merge_best(best, scores, first + picked, taken), spent
            unseen = pending & (places > jnp.max(picked)) & (flags[-1] > 0)
            return search, candidates(search, unseen)

        start = search, candidates(search, fresh)
        return lax.while_loop(lambda carry: jnp.any(carry[1]), examine, start)[0]

    best = full_scan.empty_best(states, xs, k, alpha, mask)
    return fold(arms, block, visit, (best, best[1][:, 0] * 0))[0]
