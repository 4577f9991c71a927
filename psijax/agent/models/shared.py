"""One model for all the arms of a catalogue, on `bilinear.mixed`.

The shared state is on the device. The arms' own models are NumPy arrays, so that a row is learnt
and a few arms are scored in a time that does not depend on the size of the catalogue.
"""

import copy
import dataclasses
import functools
import itertools
import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from psijax import storage
from psijax._inputs import checks
from psijax._inputs.host_arrays import aligned_zeros
from psijax._inputs.padding import LENGTHS, padded, padded_length
from psijax._xla.packing import Packed
from psijax.agent.allowed import ALL, AllowedArms, Offer
from psijax.agent.catalogue.pair_encoder import INTERCEPT, PairEncoder
from psijax.agent.device import on_its_device
from psijax.agent.models import shortlist
from psijax.agent.models.interface import Batch, Forecast, Policy, Slate, Uniforms
from psijax.agent.models.shared_programs import blank_state, odds, programs_for
from psijax.agent.models.shortlist import BestArms
from psijax.agent.settings import AgentSettings
from psijax.bilinear import mixed
from psijax.bilinear.matches import QueryLayout
from psijax.state import State

# The weights of the width and of the bonus, over alpha, and the greed, over gamma.
_WIDTH, _BONUS, _GREED = 2.0, 1.75, 3.0
# Arms get slopes of their own if they are this few at first, and keep them up to the second number.
_FEW_ARMS, _MOST_WITH_SLOPES = 256, 1024
# The priors of an own model: its variances are these over √arms, and over arms.
_BIAS, _BIAS_RANGE, _SLOPES = 2.0, (0.04, 0.15), 16.0
_SCORED_IN_FULL, _ONE_THREAD_FLOATS = 512, 2**20
_MOST_ARMS = 2**24  # a place must be exact in float32


@dataclasses.dataclass
class SharedModel:
    """An `ArmModel`. The places of `features` and `own` from `count` on are spare."""

    settings: AgentSettings
    pairs: PairEncoder
    packed: Packed  # the shared state
    features: np.ndarray  # which never changes
    own: np.ndarray
    count: int
    most_arms: int  # that it has ever had

    needs_shares = False

    @on_its_device
    def __post_init__(self) -> None:
        has_slopes = self.own.shape[2] > 1
        self._layout = self.pairs.layout(has_slopes)
        self._programs = programs_for(self._layout, self.settings.rank)
        self._latest: tuple[Any, Any] = None, None
        self._queries = self.pairs.encoder_of_queries(has_slopes)
        # Rows are quicker to gather, and columns to scan.
        columns = padded(self.features.T, self.features.shape[1])
        is_long = len(self.own) > _SCORED_IN_FULL
        self._on_device = jax.device_put((self.features, columns if is_long else None))
        self.chunk_rows = LENGTHS[0] if self._layout.own > 1024 else LENGTHS[1]
        # The more arms there are, the less can be spent on getting to know each.
        arms = max(1 << (self.most_arms - 1).bit_length(), 16)
        variances = [float(np.clip(_BIAS / math.sqrt(arms), *_BIAS_RANGE)), _SLOPES / arms]
        self._prior = _ridge(self.settings) / np.repeat(variances, [1, self._layout.own - 1])
        self._prior = self._prior.astype(np.float32)

    @classmethod
    @on_its_device
    def blank(cls, features: np.ndarray, settings: AgentSettings, pairs: PairEncoder) -> Self:
        """Return one that has learnt nothing, for arms with these rows."""
        count, capacity = len(features), _capacity_for(len(features))
        layout = pairs.layout(slopes=count <= _FEW_ARMS)
        own = aligned_zeros((capacity, 2, layout.own), np.float32)
        packed = _blank(layout, settings)
        return cls(settings, pairs, packed, padded(features, capacity), own, count, count)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), own=padded(self.own, len(self.own)))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        # A JAX array would be unpickled onto the default device.
        fields = vars(self) | {"packed": jax.device_get(self.packed)}
        return type(self), tuple(fields[each.name] for each in dataclasses.fields(self))

    @on_its_device
    def untrained(self) -> Self:
        """Return one of the same arms that has learnt nothing."""
        own = aligned_zeros(self.own.shape, np.float32)
        return dataclasses.replace(self, packed=_blank(self._layout, self.settings), own=own)

    @on_its_device
    def states(self) -> State:
        """Return the shared state."""
        return self._programs.unpack(self.packed)

    def describe(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return JSON and named arrays, for a model file. The shared state is left out."""
        described, arrays = self.pairs.describe()
        arrays |= {"features": self.features[: self.count], "own": self.own[: self.count]}
        return described | {"most_arms": self.most_arms}, arrays

    @classmethod
    def from_description(
        cls,
        settings: AgentSettings,
        pairs: PairEncoder,
        state: Any,
        count: int,
        given: Any,
        read: Any,
    ) -> Self:
        """Undo `describe`. `read` takes the name and the shape of an array."""
        own, capacity = read("own", (count, 2, None)), _capacity_for(count)
        layout = pairs.layout(slopes=own.shape[2] > 1)
        programs = programs_for(layout, settings.rank)
        fits = own.shape[2] == layout.own and (own[:, 1] >= 0).all()
        if not fits or storage.describe(state) != storage.describe(programs.shapes):
            raise ValueError("its columns, ids and arms do not fit together")
        features = padded(read("features", (count, layout.arm_width)), capacity)
        most = checks.integer("most_arms", given["most_arms"])
        own = padded(own, capacity)
        return cls(settings, pairs, programs.pack(state), features, own, count, most)

    # Choosing.

    def _query(self, x: array) -> np.ndarray:
        """The encoder gives the very same `x` if a reward follows its choice at once."""
        if self._latest[0] is not x:
            self._latest = x, self._queries(np.frombuffer(x, np.float32)[None])[0]
        return self._latest[1]

    def _gathered(self, offer: Offer) -> tuple[Any, np.ndarray, int]:
        """Return these arms and their own models, padded, and their number."""
        if offer.places is None:
            return self._on_device, self.own, self.count
        count, places = len(offer.places), offer.places
        length = padded_length(count, 1)
        own = padded(self.own[places], length)
        own[:count][places < 0] = 0
        return (padded(self.features_of(offer), length), None), own, count

    def features_of(self, offer: Offer) -> np.ndarray:
        """Return the rows of these arms. Where the offer has NaN, they are the catalogue's."""
        known = self.features[offer.places]
        if offer.features is None:
            return known
        return np.where(np.isnan(offer.features[:, :1]), known, offer.features)

    @on_its_device
    def _shortlist(self, query: np.ndarray, offer: Offer, k: int, policy: Policy) -> BestArms:
        """Return enough of the best arms for k places."""
        arms, own, count = self._gathered(offer)
        alpha, gamma, floor, _, (rows, *moments) = policy
        length = min(1 << (k + shortlist.LENGTH - 2).bit_length(), len(own))
        optimism = _WIDTH * alpha, _BONUS * max(alpha, 0), rows / max(self.count, count)
        rule = count, *optimism, _GREED * gamma, shortlist.inner_floor(floor, count), *moments
        request = np.concatenate([query, self._prior, np.array(rule, np.float32)])
        self._programs.is_in_use = True
        is_short = arms[0].size <= _ONE_THREAD_FLOATS
        program = self._programs.best if is_short else self._programs.best_on_threads
        found = np.asarray(program(length, self.packed, arms, own, request)).tolist()
        scores, places, first = (found[at * length :][: min(count, length)] for at in range(3))
        return BestArms(scores, list(map(int, places)), first, count, floor)

    def slate(self, x: array, offer: Offer, k: int, uniforms: Uniforms, policy: Policy) -> Slate:
        """Score once, for all places."""
        return self._slate(self._query(x), offer, k, uniforms, policy)

    def _slate(
        self, query: np.ndarray, offer: Offer, k: int, uniforms: Uniforms, policy: Policy
    ) -> Slate:
        odds_of = functools.partial(_odds_of, _GREED * policy[1])
        slate = self._shortlist(query, offer, k, policy).draw(k, uniforms, odds_of)
        if offer.places is None or offer.ids is not None:
            return slate
        return [(int(offer.places[at]), probability) for at, probability in slate]

    def slates(
        self, xs: np.ndarray, allowed: AllowedArms, k: int, uniforms: list[Uniforms], policy: Policy
    ) -> list[Slate]:
        """Do `slate` for each row."""
        rows = zip(self._queries(xs), allowed, uniforms, strict=True)
        return [self._slate(query, offer, k, own, policy) for query, offer, own in rows]

    def probabilities(self, x: array, offer: Offer, policy: Policy) -> np.ndarray:
        """Return that of each arm that is offered."""
        return self._shortlist(self._query(x), offer, 1, policy).probabilities()

    def forecasts(self, xs: np.ndarray, allowed: AllowedArms, policy: Policy) -> Iterator[Forecast]:
        """Yield one for each row, with a column for each arm that it offers."""
        for query, offer in zip(self._queries(xs), allowed, strict=True):
            if offer.places is not None and not len(offer.places):
                yield Forecast(np.zeros((1, 1)), np.zeros((1, 1)), offer)
                continue
            probs = self._shortlist(query, offer, 1, policy).probabilities()
            yield Forecast(probs[None], self._predict(query, offer, policy, rows=1), offer)

    def predict(self, x: array, offer: Offer, policy: Policy) -> np.ndarray:
        """Return the means and the widths of the arms that are offered."""
        return self._predict(self._query(x), offer, policy, rows=2)

    @on_its_device
    def _predict(self, query: np.ndarray, offer: Offer, policy: Policy, rows: int) -> np.ndarray:
        arms, own, count = self._gathered(offer)
        request = np.concatenate([query, self._prior, np.array(policy[4][1:], np.float32)])
        found = self._programs.predict(rows, self.packed, arms, own, request)
        return np.asarray(found)[:, :count]

    # Learning.

    def learn(self, x: array, arm: int, reward: float, features: np.ndarray | None) -> None:
        """Learn one row."""
        row = self.features[arm] if features is None or np.isnan(features[0]) else features
        request = np.concatenate([self._query(x), row, np.array([0, reward, 1], np.float32)])
        own = self.own[arm : arm + 1] if arm >= 0 else np.zeros_like(self.own[:1])
        self.packed, own[:] = self._learnt(own, request[None], 1)

    @on_its_device
    def _learnt(self, own: np.ndarray, rows: np.ndarray, count: int) -> tuple[Packed, np.ndarray]:
        request = np.concatenate([rows.ravel(), self._prior, np.array([count], np.float32)])
        packed, learnt = self._programs.learn(self.packed, own, request)
        return packed, np.asarray(learnt)

    def learn_batches(self, factor: float, batches: Iterable[Batch]) -> Self:
        """Learn in a copy, so that a failure loses nothing."""
        twin = copy.copy(self)
        if factor < 1:
            twin.forget(max(factor, 1e-30))
        for arms, xs, rewards, weights in batches:
            # An arm that the catalogue lacks gets a blank model for each of its rows.
            keys = np.where(arms.places < 0, -1 - np.arange(len(xs)), arms.places)
            places, slots = np.unique(keys, return_inverse=True)
            known, own = places >= 0, np.zeros((self.chunk_rows, *self.own.shape[1:]), np.float32)
            own[: len(places)][known] = twin.own[places[known]]
            parts = [self._queries(xs), self.features_of(arms), slots, rewards, weights]
            rows = padded(np.column_stack(parts), self.chunk_rows, np.float32)
            twin.packed, own = twin._learnt(own, rows, len(xs))
            twin.own[places[known]] = own[: len(places)][known]
        return twin

    @on_its_device
    def forget(self, factor: float) -> None:
        """Forget in the shared model, and in each arm's."""
        self.packed = self._programs.forget(self.packed, np.float32(factor))
        mixed.forget(mixed.OwnModels(self.own, self._prior), factor)  # type: ignore[arg-type]

    @on_its_device
    def lowered(self, by: float) -> Self:
        """The first coordinate of the shared model is a constant."""
        twin = copy.copy(self)
        twin.packed = self._programs.lowered(self.packed, np.float32(by / INTERCEPT))
        return twin

    # Changing the arms.

    def _own_width(self, count: int) -> int:
        return self._layout.own if count <= _MOST_WITH_SLOPES else 1

    @on_its_device
    def with_arms(self, kept: Sequence[int], count: int, room: int, described: Offer) -> Self:
        """An arm whose features change keeps its own model. The capacity follows `count` alone."""
        capacity, places = _capacity_for(count), np.asarray(kept, int)
        features = padded(self.features[places], capacity)
        if described.features is not None:
            features[described.places] = described.features
        own = padded(self.own[places, :, : self._own_width(count)], capacity)
        most = max(self.most_arms, count)
        return dataclasses.replace(self, features=features, own=own, count=count, most_arms=most)

    @on_its_device
    def compile(self, room: int, settings: AgentSettings, only_if_in_use: bool) -> None:
        """Run each program once, on a model of its own, for each capacity up to `room`."""
        sizes = _capacity_for(room or self.count), self._own_width(room), settings.half_life
        is_same = sizes == (len(self.own), self._layout.own, self.settings.half_life)
        if only_if_in_use and (is_same or not self._programs.is_in_use):
            return
        counts = [room or self.count] if only_if_in_use else [self.count]
        while _capacity_for(counts[-1]) < room:
            counts.append(_capacity_for(counts[-1]) + 1)
        x, some = self.pairs.contexts.one({}), [Offer(np.zeros(n, int)) for n in LENGTHS[:2]]
        for count in counts:
            capacity = _capacity_for(count)
            features = aligned_zeros((capacity, self.features.shape[1]), np.float32)
            own = aligned_zeros((capacity, 2, self._own_width(count)), np.float32)
            twin = dataclasses.replace(self, features=features, own=own, count=2)
            offers = [ALL] if only_if_in_use else [ALL, *some]
            for offer, k in itertools.product(offers, (1, 2)):
                twin.slate(x, offer, k, lambda _: 0.0, (1.0, 1.0, 0.0, own, (1.0, 0.0, 1.0)))
            twin.learn(x, 0, 0.0, None)
            twin.lowered(0.0).states()
            if settings.half_life is not None:
                twin.forget(0.5)


def _ridge(settings: AgentSettings) -> float:
    """The priors' variances are those of the default ridge."""
    return settings.ridge / AgentSettings.ridge


def _blank(layout: QueryLayout, settings: AgentSettings) -> Packed:
    state = blank_state(layout, settings.rank, _ridge(settings))
    return programs_for(layout, settings.rank).pack(state)


@on_its_device
def _odds_of(gamma: float, scores: list[float], floor: float) -> list[float]:
    spare = [-math.inf] * (shortlist.LENGTH - len(scores))
    request = np.array([*scores, *spare, gamma, floor], np.float32)
    return np.asarray(odds(request)).tolist()[: len(scores)]


def _capacity_for(arms: int) -> int:
    """Few sizes compile. From 4,096 on, there are eight between one power of two and the next."""
    if arms > _MOST_ARMS:
        raise ValueError(f"an agent can have at most {_MOST_ARMS:,} arms, got {arms:,}")
    if arms <= LENGTHS[1]:
        return padded_length(arms, 1)
    step = 2 ** ((arms - 1).bit_length() - 4 * (arms > LENGTHS[2]))
    return -(-arms // step) * step
