"""A shared model over x ⊗ z, plus a small model that each arm has to itself.

The shared model's z is the arm's features, followed by how well they match the context's. An arm's
own model is diagonal: a bias, and perhaps a slope for each coordinate of the context. Each of the
two learns the reward minus the other's mean, and counts the other's variance as noise. That is the
decoupled Kalman filter. Variances are in units of the rewards' own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psijax import bandit, explore, selection
from psijax._xla.indexing import take_row, take_rows, write_rows
from psijax.bilinear.forms import Form, forms_of
from psijax.bilinear.matches import Query
from psijax.linalg import safe_sqrt
from psijax.state import State

GROUP, _SAMPLE = 8, 64
_LEAD = 1.4


class OwnModels(NamedTuple):
    """The arms' own models. The first coordinate is the bias."""

    table: Array  # (arms, 2, coordinates): the means, and the precision that rows have added
    prior: Array  # (coordinates,): the precision before any row

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of each arm."""
        means, variances = self.table[:, 0], 1 / (self.prior[None] + self.table[:, 1])
        if len(x) == 1:  # XLA would not vectorise the sums
            return means[:, 0] * x[0], variances[:, 0] * x[0] ** 2
        return jnp.sum(means * x[None], axis=1), jnp.sum(variances * (x * x)[None], axis=1)

    def bonus(self, share: Array) -> Array:
        """Return that of MOSS for arms whose share is so many rows. The prior counts as rows."""
        return explore.moss_bonus(self.prior[0] + self.table[:, 1, 0], share)


class Optimism(NamedTuple):
    """What is added to a mean: `width` times the width, and `bonus` times the bonus."""

    width: Array
    bonus: Array
    share: Array


def stretch(state: State, constant: float, mean: Array, spread: Array) -> Array:
    """Return what to multiply widths by, given the rewards' mean and standard deviation.

    With little noise, the spread collapses as soon as one kind of arm is always chosen, and no
    other would be tried again. But the lead over an average arm still shows how much arms differ.
    `constant` is the first coordinate of every row, and the only one that is not 0 on average.
    """
    average = constant * state._factored().theta[0]  # type: ignore[attr-defined]
    return jnp.maximum(_LEAD * (mean - average) / spread, 1)


def _form(state: State, query: Query) -> Form:
    return query.folded(jax.tree.map(lambda part: part[0], forms_of(state, query.x[None])))


def _predict(form: Form, query: Query, arms: Array, own: OwnModels) -> tuple[Array, Array]:
    mean, width = query.predict(form, arms)
    own_mean, own_variance = own.moments(query.own_x)
    return mean + own_mean, safe_sqrt(width * width + own_variance)


def predict(state: State, query: Query, arms: Array, own: OwnModels) -> tuple[Array, Array]:
    """Return the mean and the width of each arm."""
    return _predict(_form(state, query), query, arms, own)


def shortlist(
    state: State,
    query: Query,
    arms: Array,
    columns: Array | None,
    own: OwnModels,
    count: Array,
    add: Optimism,
    k: int,
) -> selection.Best:
    """Return the k best scores among the first `count` arms, and their places.

    `columns` is the transpose of `arms`. Given that, all arms get a rough score, and only the k
    groups with the best of those get true ones. So does a sample that changes with each row learnt,
    which gives a chance to arms that the rough score underrates.
    """
    form, places = _form(state, query), lax.iota(jnp.int32, len(arms))
    if columns is not None and k < (groups := len(arms) // GROUP):
        mean, variance = own.moments(query.own_x)
        # An untried arm's bonus, in its own widths, is at least any other's.
        bonus = add.bonus * explore.moss_bonus(own.prior[0], add.share) * jnp.sqrt(own.prior[0])
        rough = mean + (add.width + bonus) * jnp.sqrt(variance)
        rough += query.rough_scores(form, columns, add.width)
        table = jnp.where(places < count, rough, -jnp.inf).reshape(GROUP, groups)
        best = jnp.sort(selection.largest(functools.reduce(jnp.maximum, table), k)[1])
        places = (groups * lax.iota(jnp.int32, GROUP)[:, None] + best[None]).ravel()
        more = _sample(count, add.share)
        is_twice = jnp.any((more % groups)[:, None] == best[None], axis=1)
        places = jnp.append(places, jnp.where(is_twice, len(arms), more))
        arms, own = take_rows(arms, places), own._replace(table=take_rows(own.table, places))
    mean, width = _predict(form, query, arms, own)
    scores = mean + add.width * width + add.bonus * own.bonus(add.share)
    values, best = selection.largest(jnp.where(places < count, scores, -jnp.inf), k)
    return values, take_rows(places, best)


def _sample(count: Array, seed: Array) -> Array:
    """Return a place from each of some equal parts of the catalogue, by a multiplicative hash."""
    parts, size = lax.iota(jnp.int32, _SAMPLE), jnp.maximum(count // _SAMPLE, 1)
    bits = lax.bitcast_convert_type(jnp.float32(seed), jnp.int32)
    return parts * size + (((bits ^ bits >> 12) + parts) * jnp.int32(-1640531535) >> 8) % size


def learn(
    state: State,
    own: OwnModels,
    slot: Array,
    query: Query,
    arm: Array,
    reward: Array,
    weight: Array,
) -> tuple[State, OwnModels]:
    """Learn one row, whose arm has these features, and its own model at `slot`."""
    row, x = jnp.outer(query.x, query.features(arm[None])[0]).ravel(), query.own_x
    mine = take_row(own.table, slot)
    (mean,), (variance,) = state._moments(row[None])
    (own_mean,), (own_variance,) = own._replace(table=mine[None]).moments(x)
    state = bandit.rank1_update(state, row, reward - own_mean, weight / (1 + weight * own_variance))
    weight /= 1 + weight * jnp.maximum(variance, 0)
    step = weight * (reward - mean - own_mean) / (1 + weight * own_variance)
    mine += jnp.stack([step * x / (own.prior + mine[1]), weight * x * x])
    return state, own._replace(table=write_rows(own.table, mine[None], slot))


def forget(own: OwnModels, factor: float) -> None:
    """Do `psijax.forget` in place, for own models that are NumPy arrays."""
    means, added = own.table[:, 0], own.table[:, 1]
    means *= factor * (own.prior + added) / (own.prior + factor * added)
    added *= factor
