"""What a target policy would have earned, from the log of another.

With rare rewards and large weights, the rows that matter most are often not in the log, and
mean ± 1.96 standard errors is far too short. So each end of an interval is taken from the log and
one imagined row: the one that would pull the estimate furthest that way. And weights average 1 in
expectation. If they fall clearly short, the target goes where the log does not, and that share of
it may earn anything. If they clearly exceed 1, the log is wrong, or the target knows its outcome.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from psijax._inputs import checks

__all__ = ["Estimate", "doubly_robust", "ips", "snips"]

_FEW_ROWS = 100

_Z = 1.959964
# The standard errors by which the mean weight must fall short of 1.
_SHORTFALL_Z = 3.0
# And those by which it must exceed 1, beyond what rounded probabilities could explain.
_EXCESS_Z, _ROUNDING = 4.0, 0.02
# Rounding of a probability that was computed as a sum.
_ONE = 1 + 1e-6


class _EstimateFields(NamedTuple):
    value: Array
    low: Array
    high: Array
    effective_size: Array


class Estimate(_EstimateFields):
    """A policy's mean reward, with a 95% interval.

    Attributes:
        value: The estimate.
        low: The interval's lower end. It allows for the bias of `clip`.
        high: Its upper end.
        effective_size: (Σw)²/Σw², the number of rows of equal weight that would be worth as much.
        reliable: Whether that is at least 100, and the weights do not clearly average over 1.
            Only the four fields pass out of your own `jit` or `vmap`, so read it inside them.

    Examples:
        >>> import psijax as pj
        >>> estimate = pj.offpolicy.ips([1, 0], logged=[0.5, 0.5], target=[1, 0])
        >>> float(estimate.effective_size), bool(estimate.reliable)
        (1.0, False)
    """

    _overweight: Any = False

    @property
    def reliable(self) -> Array:
        """Whether it rests on enough effective rows, whose weights are possible."""
        return (self.effective_size >= _FEW_ROWS) > self._overweight

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={part!s}" for name, part in zip(self._fields, self, strict=True))
        known = isinstance(self.effective_size, Array | float | np.generic)
        known = known and not isinstance(self.effective_size, jax.core.Tracer)
        few = known and not np.all(self.reliable)
        cause = "the weights average over 1" if few and self._overweight else "few effective rows"
        return f"Estimate({parts}{f', unreliable: {cause}' * few})"


def ips(
    rewards: ArrayLike, logged: ArrayLike, target: ArrayLike, clip: ArrayLike | None = None
) -> Estimate:
    """Return mean(w · reward), with w = min(target/logged, clip). Without `clip` it is unbiased.

    A value that is missing or out of range raises. If it is traced, the estimate is NaN.

    Args:
        rewards: What each logged decision earned, (n,).
        logged: The probability with which its arm was chosen, (n,), above 0 and at most 1.
        target: The probability that the policy to be judged gives that arm, (n,).
        clip: The largest weight, a positive scalar.

    Returns:
        The estimate.

    Raises:
        ValueError: If the lengths differ, or a value that is not traced is missing or out of range.

    Examples:
        >>> import psijax as pj
        >>> float(pj.offpolicy.ips([1, 0], logged=[0.25, 0.5], target=[0.75, 0.5]).value)
        1.5
    """
    return _estimate(_mean, *_checked(rewards, logged, target, clip))


def snips(
    rewards: ArrayLike, logged: ArrayLike, target: ArrayLike, clip: ArrayLike | None = None
) -> Estimate:
    """Return Σ w · reward / Σ w, which is slightly biased and usually steadier than `ips`.

    Args:
        rewards: What each logged decision earned, (n,).
        logged: The probability with which its arm was chosen, (n,), above 0 and at most 1.
        target: The probability that the policy to be judged gives that arm, (n,).
        clip: The largest weight, a positive scalar.

    Returns:
        The estimate. Its value is NaN if all weights are 0.

    Raises:
        ValueError: If the lengths differ, or a value that is not traced is missing or out of range.

    Examples:
        >>> import psijax as pj
        >>> float(pj.offpolicy.snips([1, 0], logged=[0.25, 0.5], target=[0.75, 0.5]).value)
        0.75

    References:
        Swaminathan and Joachims, "The Self-Normalized Estimator for Counterfactual Learning", 2015.
    """
    return _estimate(_ratio, *_checked(rewards, logged, target, clip))


def doubly_robust(
    rewards: ArrayLike,
    logged: ArrayLike,
    target: ArrayLike,
    predicted: ArrayLike,
    expected: ArrayLike,
    clip: ArrayLike | None = None,
) -> Estimate:
    """Return mean(expected + w(reward − predicted)), for a model that has not learnt these rows.

    Args:
        rewards: What each logged decision earned, (n,).
        logged: The probability with which its arm was chosen, (n,), above 0 and at most 1.
        target: The probability that the policy to be judged gives that arm, (n,).
        predicted: The model's reward for that arm, (n,).
        expected: The model's mean reward over the target policy's arms, (n,).
        clip: The largest weight, a positive scalar.

    Returns:
        The estimate.

    Raises:
        ValueError: If the lengths differ, or a value that is not traced is missing or out of range.

    Examples:
        >>> import psijax as pj
        >>> float(pj.offpolicy.doubly_robust([1], [0.5], [1], [0.75], expected=[0.25]).value)
        0.75

    References:
        Dudík, Langford and Li, "Doubly Robust Policy Evaluation and Learning", 2011.
    """
    model = {"predicted": predicted, "expected": expected}
    return _estimate(_mean, *_checked(rewards, logged, target, clip, **model))


_RULES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "logged": ("above 0 and at most 1", lambda p: (p > 0) & (p <= _ONE)),
    "target": ("from 0 to 1", lambda p: (p >= 0) & (p <= _ONE)),
    "clip": ("positive", lambda clip: clip > 0),
}
_FINITE = "finite", lambda values: abs(values) < np.inf


def _checked(
    rewards: Any, logged: Any, target: Any, clip: Any, **model: Any
) -> tuple[dict[str, Array], Array]:
    given = {"rewards": rewards, "logged": logged, "target": target, **model}
    given["clip"] = np.inf if clip is None else clip
    arrays = {name: checks.numeric(name, value) for name, value in given.items()}
    checks.shape("rewards", arrays["rewards"], ("n",))
    if len(arrays["rewards"]) == 0:
        raise ValueError("rewards must have at least one row")
    for name, array in arrays.items():
        checks.shape(name, array, () if name == "clip" else np.shape(arrays["rewards"]))
        if not isinstance(array, jax.core.Tracer):
            wanted, holds = _RULES.get(name, _FINITE)
            checks.require(name, np.asarray(array), np.asarray(holds(np.asarray(array))), wanted)
    clip = arrays.pop("clip")
    return arrays, clip


class _WeightedLog(NamedTuple):
    weights: Array
    rewards: Array
    predicted: Array
    expected: Array


_Estimator = Callable[[_WeightedLog], tuple[Array, Array]]


def _mean(rows: _WeightedLog) -> tuple[Array, Array]:
    """Return an estimate and its standard error."""
    terms = rows.expected + rows.weights * (rows.rewards - rows.predicted)
    return jnp.mean(terms), _length(terms - jnp.mean(terms)) / len(terms)


def _ratio(rows: _WeightedLog) -> tuple[Array, Array]:
    shares = rows.weights / jnp.sum(rows.weights)
    value = jnp.sum(shares * rows.rewards)
    return value, _length(shares * (rows.rewards - value))


def _length(values: Array) -> Array:
    """Return the norm, also where squares would overflow."""
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(values)))
    squares = jnp.sum((values / jnp.where(size > 0, size, 1)) ** 2)
    return size * jnp.sqrt(jnp.where(size > 0, squares, 1))


def _reward_range(rewards: Array) -> tuple[Array, Array]:
    """A log with one reward only, such as one without a click, is taken to allow 0 and 1 too."""
    least, most = jnp.min(rewards), jnp.max(rewards)
    one = jnp.where(most < 0, 0, 1).astype(rewards.dtype)
    wider = jnp.minimum(least, 0), jnp.maximum(most, one)
    return jnp.where(least < most, least, wider[0]), jnp.where(least < most, most, wider[1])


def shortfall(weights: Array) -> Array:
    """Return the share of the target policy that the log clearly lacks."""
    heavier, count = jnp.append(weights, jnp.max(weights)), len(weights) + 1
    error = _length(heavier - jnp.mean(heavier)) / count
    return jnp.where(jnp.mean(heavier) + _SHORTFALL_Z * error < 1, 1 - jnp.mean(weights), 0)


def _is_overweight(weights: Array) -> Array:
    lighter = jnp.append(weights, jnp.zeros_like(weights[0]))
    error = _length(lighter - jnp.mean(lighter)) / len(lighter)
    return jnp.mean(lighter) - _EXCESS_Z * error > 1 + _ROUNDING


def in_floats(estimate: Estimate) -> Estimate:
    """Return an estimate with Python's numbers in place of arrays."""
    found = Estimate._make(map(float, estimate))
    found._overweight = bool(estimate._overweight)
    return found


def _estimate(estimator: _Estimator, given: dict[str, Array], clip: Array) -> Estimate:
    found, overweight = _with_interval(estimator, given, clip)
    found._overweight = overweight
    return found


@partial(jax.jit, static_argnums=0)
def _with_interval(
    estimator: _Estimator, given: dict[str, Array], clip: Array
) -> tuple[Estimate, Array]:
    wide = any(jnp.result_type(part) == np.float64 for part in given.values())
    given = {
        name: checks.floats(name, part, np.float64 if wide else np.float32, np.shape(part))
        for name, part in (given | {"clip": clip}).items()
    }
    valid = jnp.stack([jnp.all(_RULES.get(name, _FINITE)[1](given[name])) for name in given]).all()
    rewards, weights = given["rewards"], given["target"] / given["logged"]
    model = (given.get(name, jnp.zeros_like(rewards)) for name in ("predicted", "expected"))
    rows, clipped = _WeightedLog(weights, rewards, *model), jnp.minimum(weights, given["clip"])
    value = estimator(rows._replace(weights=clipped))[0]
    bounds, missing = _reward_range(rewards), shortfall(weights)
    # Where the log does not go, nothing checks the model. So the interval then does without it.
    rows = _WeightedLog(weights, rewards, *(jnp.where(missing > 0, 0, part) for part in rows[2:]))

    def end(sign: int, bound: Array) -> Array:
        pull = weights if estimator is _ratio else sign * weights * (bound - rows.predicted)
        row = jnp.argmax(pull)
        imagined = _WeightedLog(weights[row], bound, rows.predicted[row], rows.expected[row])
        centre, error = estimator(jax.tree.map(jnp.append, rows, imagined))
        seen = centre + sign * _Z * error
        # What the estimator has put in the place of the share that is missing.
        assumed = seen if estimator is _ratio else 0
        return jnp.where(jnp.any(weights > 0), seen + missing * (bound - assumed), bound)

    ends = end(-1, bounds[0]), end(1, bounds[1])
    # Two values are taken to be the only ones. Otherwise only the rewards' sign is relied on.
    two = jnp.all((rewards == bounds[0]) | (rewards == bounds[1]))
    low = jnp.maximum(ends[0], jnp.where(two, bounds[0], jnp.where(bounds[0] < 0, -jnp.inf, 0)))
    high = jnp.minimum(ends[1], jnp.where(two, bounds[1], jnp.where(bounds[1] > 0, jnp.inf, 0)))
    size = jnp.where(jnp.any(clipped > 0), (jnp.sum(clipped) / _length(clipped)) ** 2, 0)
    found = Estimate(value, jnp.fmin(low, value), jnp.fmax(high, value), size)
    return jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), found), _is_overweight(
        weights
    )


def among_allowed(odds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Share all probability among the allowed arms: in proportion to their odds, or else evenly."""
    own = odds * allowed
    own = own if own.any() else allowed
    return own / (own.sum() or 1)
