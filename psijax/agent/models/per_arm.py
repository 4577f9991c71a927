"""One adaptive model for each arm, in the library's plain functions."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psijax import arms, bandit, explore, psi, registry
from psijax._host import memory
from psijax._host.console import format_bytes
from psijax._inputs.padding import LENGTHS, padded, padded_length
from psijax.agent.allowed import AllowedArms, Offer
from psijax.agent.device import on_its_device
from psijax.agent.encoding.encoder import INTERCEPT, Encoder
from psijax.agent.models.interface import Batch, Forecast, Policy, Slate, Uniforms
from psijax.agent.settings import AgentSettings
from psijax.arms.training import update_in_place
from psijax.state import State, lower_rewards

_CHUNK_FLOATS = 2**22
_COPIES = 3  # of the stack, while a log is learnt
_FORGOTTEN = 1 / 8  # the weight of one row after three half-lives
# The weight of the bonus over that of the width. With the default alpha, the bonus weighs 1.05.
_BONUS = 1.75


class PerArmModel:
    """An `ArmModel` on a stack, whose places from `count` on are spare."""

    needs_shares = True

    def __init__(
        self, states: State, count: int, settings: AgentSettings, encoder: Encoder
    ) -> None:
        self._count, self._capacity = count, len(states.ridge)
        self.settings, self._encoder = settings, encoder
        floats = max(states.dim, self._capacity)
        self.chunk_rows = max([LENGTHS[0], *(n for n in LENGTHS if n * floats <= _CHUNK_FLOATS)])
        self._store(states)

    @classmethod
    @on_its_device
    def blank(cls, count: int, settings: AgentSettings, encoder: Encoder) -> Self:
        """Return one that has learnt nothing."""
        _require_memory(count, settings, encoder)
        return cls(arms.init(_blank_arm(settings, encoder), count), count, settings, encoder)

    def untrained(self) -> Self:
        """Return one of the same sizes that has learnt nothing."""
        return self.blank(self._count, self.settings, self._encoder)

    def __reduce__(self) -> tuple[Any, ...]:
        # A JAX array would be unpickled onto the default device.
        return type(self), (
            jax.device_get(self.states()),
            self._count,
            self.settings,
            self._encoder,
        )

    def _store(self, states: State) -> None:
        self._states = states

    def states(self) -> State:
        """Return a copy of the stack."""
        return jax.tree.map(jnp.copy, self._states)

    def _mask(self, offer: Offer) -> np.ndarray:
        mask = np.zeros(self._count, bool)
        mask[offer.where] = True
        return mask

    def slate(self, x: array, offer: Offer, k: int, uniforms: Uniforms, policy: Policy) -> Slate:
        """Choose once for each place."""
        if k == 1 and offer.places is None:
            probs, arm = self._choose(x, None, uniforms(0), policy)
            return [(arm, probs[arm])]
        mask, slate = self._mask(offer), Slate()
        for place in range(min(k, int(mask.sum()))):
            probs, arm = self._choose(x, mask, uniforms(place), policy)
            slate.append((arm, probs[arm]))
            mask[arm] = False
        return slate

    def slates(
        self, xs: np.ndarray, allowed: AllowedArms, k: int, uniforms: list[Uniforms], policy: Policy
    ) -> list[Slate]:
        """Score all rows once for each place."""
        masks, slates = allowed.masks(), [Slate() for _ in xs]
        for place in range(min(k, masks.sum(axis=1).max())):
            own = np.array([each(place) for each in uniforms])
            probs, _, choices = self._score(xs, masks, own, policy)
            rows = np.flatnonzero(choices >= 0)
            drawn = rows, choices[rows]
            for row, arm, chance in zip(*(e.tolist() for e in (*drawn, probs[drawn])), strict=True):
                slates[row].append((arm, chance))
            masks[drawn] = False
        return slates

    def probabilities(self, x: array, offer: Offer, policy: Policy) -> np.ndarray:
        """Return that of each arm that is offered."""
        probs, _ = self._choose(x, self._mask(offer), 0, policy)
        return np.array(probs[: self._count])[offer.where]

    @on_its_device
    def predict(self, x: array, offer: Offer, policy: Policy) -> np.ndarray:
        """Return the means and the widths of the arms that are offered."""
        return np.asarray(self._predict(np.array([x])))[:, : self._count][:, offer.where]

    def _predict(self, xs: np.ndarray) -> Array:
        return predict(self._states, xs)

    def forecasts(self, xs: np.ndarray, allowed: AllowedArms, policy: Policy) -> Iterator[Forecast]:
        """Yield one for all rows."""
        yield Forecast(*self._score(xs, allowed.masks(), np.zeros(len(xs)), policy)[:2])

    def _choose(
        self, x: array, mask: np.ndarray | None, uniform: float, policy: Policy
    ) -> tuple[list[float], int]:
        """Return each arm's probability, perhaps followed by zeros, and the arm drawn."""
        mask = np.ones(self._count, bool) if mask is None else mask
        probs, _, choices = self._score(np.array([x]), mask[None], np.array([uniform]), policy)
        return probs[0].tolist(), int(choices[0])

    @on_its_device
    def _score(
        self, xs: np.ndarray, masks: np.ndarray, uniforms: np.ndarray, policy: Policy
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Do `forecast` for a chunk, padded so that few shapes compile."""
        rows, length = len(xs), padded_length(len(xs), 1)
        spare = [(0, 0), (0, self._capacity - self._count)]
        given = (
            padded(xs, length),
            padded(np.pad(masks, spare), length),
            padded(uniforms, length, "f"),
        )
        rule = np.array(policy[:3], "f"), np.pad(policy[3], spare).astype("f")
        probs, means, choices = jax.device_get(self._forecast(*given, *rule))
        return probs[:rows, : self._count], means[:rows, : self._count], choices[:rows]

    def _forecast(self, *arrays: np.ndarray) -> tuple[Array, Array, Array]:
        return forecast(self._states, *arrays)

    def learn(self, x: array, arm: int, reward: float, features: np.ndarray | None) -> None:
        """Learn one row."""
        self._store(arms.update(self._states, np.array([arm]), np.array([x]), np.array([reward])))

    def forget(self, factor: float) -> None:
        """Forget in all arms."""
        self._store(bandit.forget(self._states, factor))

    @on_its_device
    def lowered(self, by: float) -> Self:
        """Every context starts with the intercept, so a constant is a linear function of it."""
        states = lowered(self.states(), np.float32(by / INTERCEPT))
        return type(self)(states, self._count, self.settings, self._encoder)

    @on_its_device
    def learn_batches(self, factor: float, batches: Iterable[Batch]) -> Self:
        """Learn in a copy, so that a failure loses nothing."""
        states = self.states() if factor == 1 else bandit.forget(self.states(), max(factor, 1e-30))
        for chosen, *batch in batches:
            # One batch is learnt while the next is made, but no more than one waits.
            jax.block_until_ready(states.mass)
            states = update_in_place(states, chosen.places, *batch)
        return type(self)(states, self._count, self.settings, self._encoder)

    def _capacity_for(self, room: int) -> int:
        """The stack grows in steps, so that it seldom compiles again."""
        step = self._capacity + max(self._capacity // 4, 4)
        capacity = self._capacity if room <= self._capacity else max(room, step)
        _require_memory(capacity, self.settings, self._encoder)
        return capacity

    @on_its_device
    def with_arms(self, kept: Sequence[int], count: int, room: int, described: Offer) -> Self:
        """Rearrange on the host, where no new size compiles."""
        capacity = self._capacity_for(room)

        def rearranged(old: Array, blank: Array) -> Array:
            new = np.repeat(np.asarray(blank)[None], capacity, axis=0)
            new[: len(kept)] = np.asarray(old)[list(kept)]
            return jax.device_put(new)

        states = jax.tree.map(rearranged, self.states(), _blank_arm(self.settings, self._encoder))
        return type(self)(states, count, self.settings, self._encoder)

    def compile(self, room: int, settings: AgentSettings, only_if_in_use: bool) -> None:
        """The plain functions compile when they are first called."""


@jax.jit
def lowered(states: State, by: Array) -> State:
    """Lower all past rewards by this multiple of their contexts' first coordinate."""
    return jax.vmap(lower_rewards, (0, None))(states, jnp.pad(by[None], (0, states.dim - 1)))


@jax.jit
def predict(states: State, xs: Array) -> Array:
    """Return each arm's mean and width for one context."""
    return jnp.stack(jax.vmap(bandit.predict, (0, None))(states, xs))[..., 0]


@jax.jit
def forecast(
    states: State, xs: Array, masks: Array, uniforms: Array, rule: Array, exposure: Array
) -> tuple[Array, Array, Array]:
    """Return the probabilities, the means and the choice of each row."""
    probs = probabilities(arms.ucb_scores(states, xs, rule[0]), masks, *rule, *exposure)
    return probs, arms.ucb_scores(states, xs, 0.0), explore.draw(uniforms, probs)[0]


def probabilities(
    scores: Array, mask: Array, alpha: Array, gamma: Array, floor: Array, rows: Array, shares: Array
) -> Array:
    """Turn UCB scores into probabilities. An arm with no rows, or only old ones, ties the best."""
    bonus = _BONUS * jnp.maximum(alpha, 0) * explore.share_bonus(rows, shares)
    scores += jnp.broadcast_to(bonus, scores.shape)
    tried = jnp.broadcast_to(rows > _FORGOTTEN, scores.shape)
    best = jnp.max(jnp.where(mask & tried, scores, -jnp.inf), axis=-1, keepdims=True)
    return explore.floored_inverse_gap(jnp.where(tried, scores, best), gamma, floor, mask)


def _blank_arm(settings: AgentSettings, encoder: Encoder) -> State:
    return psi.init(encoder.dim, settings.rank, settings.ridge, "adaptive")


def _require_memory(count: int, settings: AgentSettings, encoder: Encoder) -> None:
    dim, rank = encoder.dim, settings.rank
    needed = _COPIES * registry.stack_bytes("psi-adaptive", dim, rank, rank, count)
    if needed > (free := memory.available()):
        raise MemoryError(
            f"{count:,} arms with {dim:,} coordinates need about {format_bytes(needed)} of memory, "
            f"and {format_bytes(free)} is available. Lower the rank ({rank}), or ignore a column"
        )
