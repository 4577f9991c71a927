"""The compiled programs of `SharedModel`.

Each array adds to the cost of a call. So the state is packed, and all that is small travels in one
request: a query, the own models' prior, and some numbers. `arms` is their rows, and their columns
or None.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import bandit, explore, psi
from psijax._xla.indexing import take_row
from psijax._xla.jit import (
    FAST_COMPILE,
    IN_ORDER,
    ONE_THREAD,
    jit_with_options,
    stay_on_this_thread,
)
from psijax._xla.packing import Packed, Packing
from psijax.agent.catalogue.pair_encoder import INTERCEPT
from psijax.agent.models.shortlist import LENGTH
from psijax.bilinear import mixed
from psijax.bilinear.matches import QueryLayout
from psijax.state import State, lower_rewards

_SHORT = ONE_THREAD | IN_ORDER


def blank_state(layout: QueryLayout, rank: int, ridge: float = 1.0) -> State:
    """Return a shared model that has learnt nothing."""
    return psi.init(layout.dim, min(rank, layout.dim), ridge, "adaptive")


def _inline(result: Array, request: Array) -> Array:
    """Return it as it is, from a program that runs on the caller's thread. No request has NaN."""
    ways = [lambda: result, *stay_on_this_thread(result)]
    return lax.switch(jnp.isnan(request[-1]).astype(jnp.int32), ways)


def _odds(scores: Array, gamma: Array, floor: Array) -> Array:
    return explore.floored_inverse_gap(scores, gamma, floor, scores > -jnp.inf)


@jit_with_options(_SHORT)
def odds(request: Any) -> Array:
    """Return the probabilities within a shortlist, from its scores, gamma and the floor."""
    return _inline(_odds(request[:LENGTH], *request[LENGTH:]), request)


class SharedPrograms:
    """Those for one layout and rank."""

    def __init__(self, layout: QueryLayout, rank: int) -> None:
        self._layout, self.shapes = layout, jax.eval_shape(lambda: blank_state(layout, rank))
        packing = Packing(self.shapes, layout.dim)
        self._pack, self._unpack = packing.pack, packing.unpack
        self.pack, self.unpack = jax.jit(packing.pack), jax.jit(packing.unpack)
        self.best: Callable[..., Array] = jit_with_options(_SHORT, static=(0,))(self._best)
        self.best_on_threads: Any = jit_with_options(IN_ORDER, static=(0,))(self._best)
        self.predict: Callable[..., Array] = jax.jit(self._predict, static_argnums=0)
        self.learn: Callable[..., Any] = jit_with_options(FAST_COMPILE | _SHORT)(self._learn)
        self.forget: Callable[..., Packed] = jit_with_options(FAST_COMPILE)(self._forget)
        self.lowered = jax.jit(self._lowered)
        self.is_in_use = False

    def _best(self, k: int, packed: Packed, arms: Any, own: Array, request: Array) -> Array:
        """Return the k best scores, their places, and the `odds` of the first of them."""
        query, rest = self._layout.split(request)
        prior, (count, width, *bonus, gamma, floor, mean, spread) = jnp.split(
            rest, [self._layout.own]
        )
        state, models = self._unpack(packed), mixed.OwnModels(own, prior)
        add = mixed.Optimism(width * mixed.stretch(state, INTERCEPT, mean, spread), *bonus)
        scores, places = mixed.shortlist(
            state, query, arms[0], arms[1], models, count.astype("i"), add, k
        )
        found = [scores, places.astype(scores.dtype), _odds(scores[:LENGTH], gamma, floor)]
        return _inline(jnp.concatenate(found), request)

    def _predict(self, rows: int, packed: Packed, arms: Any, own: Array, request: Array) -> Array:
        """Return a row of means, and if two are asked for, a row of widths."""
        (query, rest), state = self._layout.split(request), self._unpack(packed)
        means, widths = mixed.predict(state, query, arms[0], mixed.OwnModels(own, rest[:-2]))
        return jnp.stack([means, widths * mixed.stretch(state, INTERCEPT, *rest[-2:])][:rows])

    def _learn(self, packed: Packed, own: Array, request: Array) -> tuple[Packed, Array]:
        """Learn rows in order: each a query, an arm, its slot in `own`, a reward and a weight."""
        end = len(request) - 1
        rows, prior, (count,) = jnp.split(request, [end - self._layout.own, end])

        def step(at: Array, carry: tuple[State, mixed.OwnModels]) -> tuple[State, mixed.OwnModels]:
            query, rest = self._layout.split(take_row(rows.reshape(len(own), -1), at))
            return mixed.learn(*carry, rest[-3].astype("i"), query, rest[:-3], *rest[-2:])

        zero, first = jnp.int32(0), (self._unpack(packed), mixed.OwnModels(own, prior))
        state, models = (
            step(zero, first)
            if len(own) == 1
            else lax.fori_loop(zero, count.astype("i"), step, first)
        )
        return self._pack(state), _inline(models.table, request)

    def _forget(self, packed: Packed, factor: Array) -> Packed:
        return self._pack(bandit.forget(self._unpack(packed), factor))

    def _lowered(self, packed: Packed, by: Array) -> Packed:
        """Lower all past rewards by this multiple of their rows' first coordinate."""
        by = jnp.pad(by[None], (0, self._layout.dim - 1))
        return self._pack(lower_rewards(self._unpack(packed), by))


programs_for: Callable[[QueryLayout, int], SharedPrograms] = lru_cache(maxsize=32)(SharedPrograms)
