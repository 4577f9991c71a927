"""Estimating a policy's value from a log, with no model judged on rows that it has learnt."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from psijax import offpolicy
from psijax._inputs import checks
from psijax.agent.allowed import AllowedArms
from psijax.agent.decision_log import EncodedLog
from psijax.agent.device import on_its_device
from psijax.agent.fingerprints import Fingerprints
from psijax.agent.learner import Learner
from psijax.agent.models.interface import Forecast
from psijax.offpolicy import Estimate

POLICIES = ("current", "learning", "uniform")

# A replay scores a block of rows and then learns it. A block is this share of the rows before it.
_LEAST_BLOCK, _BLOCK_SHARE, _MOST_BLOCK = 8, 0.02, 4096
_FEW_EVENTS = 5


class Evaluation(NamedTuple):
    """What a policy would have earned on a log, for each decision.

    Attributes:
        policy: The policy that was judged: "current", "learning", "uniform" or "given".
        rows: The number of logged decisions.
        logged: The log's own mean reward.
        ips: The estimate of `psijax.offpolicy.ips`.
        snips: That of `psijax.offpolicy.snips`.
        doubly_robust: That of `psijax.offpolicy.doubly_robust`.

    Examples:
        >>> from psijax.agent import Agent
        >>> log = [{"arm": "a", "reward": 1, "probability": 0.8}] * 160
        >>> log += [{"arm": "b", "reward": 0, "probability": 0.2}] * 40
        >>> found = Agent(["a", "b"]).evaluate(log, policy="uniform")
        >>> round(found.logged.value, 3), round(found.snips.value, 3)
        (0.8, 0.5)
    """

    policy: str
    rows: int
    logged: Estimate
    ips: Estimate
    snips: Estimate
    doubly_robust: Estimate

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The four means, by name."""
        return dict(zip(self._fields[2:], self[2:], strict=True))

    def __repr__(self) -> str:
        lines = [f"The {self.policy} policy on {self.rows:,} logged decisions, with 95% intervals"]
        lines += [
            f"{name:14}{each.value:<12.4g}{each.low:.4g} to {each.high:.4g}, on "
            f"{each.effective_size:,.0f} effective rows" + _doubt(each)
            for name, each in self.estimates.items()
        ]
        return "\n".join(lines)


def _doubt(estimate: Estimate) -> str:
    return ": not reliable" if estimate._overweight else ": too few" * (not estimate.reliable)


def evaluate(
    learner: Learner, learnt: Fingerprints, log: EncodedLog, policy: Any, clip: Any
) -> Evaluation:
    """Judge a policy, which is one of `POLICIES`, None to choose, or each row's probabilities."""
    count = len(log.rewards)
    name, given = _choose_policy(learner, learnt, log, policy)
    target, predicted, expected = np.zeros((3, count))
    current = _forecasts(learner, log, slice(0, count))
    for rows, forecast in current if name == "current" else _replay(learner, log):
        probs = forecast.probabilities
        if given is not None:
            probs = _among_allowed(given[rows], forecast, log.allowed[rows])
        means = np.clip(forecast.means, log.rewards.min(), log.rewards.max())
        columns = (log.places if forecast.offer is None else log.positions)[rows]
        own = np.arange(len(means)), np.maximum(columns, 0)
        target[rows] = np.where(columns < 0, 0, probs[own])
        predicted[rows], expected[rows] = means[own], np.sum(probs * means, axis=1)
    found, messages = _estimate(name, log, target, (predicted, expected), clip)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return found


@on_its_device
def _estimate(
    name: str, log: EncodedLog, target: np.ndarray, means: tuple[np.ndarray, np.ndarray], clip: Any
) -> tuple[Evaluation, list[str]]:
    """Return the estimates and their warnings. The means are the logged arm's and the policy's."""
    logged = np.asarray(log.probabilities)
    weighted = log.rewards, logged, target
    estimates = (
        offpolicy.snips(log.rewards, logged, logged),
        offpolicy.ips(*weighted, clip),
        offpolicy.snips(*weighted, clip),
        offpolicy.doubly_robust(*weighted, *means, clip),
    )
    found = Evaluation(name, len(logged), *map(offpolicy.in_floats, estimates))
    return found, list(_warnings(found, log, target / logged))


def _among_allowed(given: np.ndarray, forecast: Forecast, allowed: AllowedArms) -> np.ndarray:
    """Share the probability of arms that are not allowed among the others, in proportion."""
    if forecast.offer is None:
        masks = allowed.masks()
    else:
        masks = np.full(forecast.means.shape, forecast.probabilities.any())
        given = (
            given[:, forecast.offer.where] if given.shape[1] > 1 and masks.any() else given[:, :1]
        )
    own = given * masks
    own = np.where(own.any(axis=1, keepdims=True), own, masks)
    return own / np.maximum(own.sum(axis=1, keepdims=True), 1e-300)


def _warnings(found: Evaluation, log: EncodedLog, weights: np.ndarray) -> Iterator[str]:
    size, rows = found.ips.effective_size, found.rows
    unusual = rows - np.unique(log.rewards, return_counts=True)[1].max()
    basis = f"the estimates rest on {size:,.0f} effective rows of {rows:,}"
    if found.ips._overweight:
        yield (
            f"the weights average {weights.mean():.2f}, where a sound log gives 1, so the "
            "estimates are not reliable. Either the logged probabilities are wrong, or there is a "
            "leak: a column that was known only after the choice. Leave that out, with `ignore`"
        )
    elif not found.ips.reliable:
        yield f"{basis}, which is too few to rely on. Log more decisions, or explore more"
    elif size < rows / 2 and 0 < size * unusual / rows < _FEW_EVENTS:
        yield f"{basis}, which is too few for rewards that differ so seldom. Go by the intervals"
    if missing := float(offpolicy.shortfall(jnp.asarray(weights, np.float32))):
        yield (
            f"about {missing:.0%} of the policy's choices are ones that the log does not make, so "
            "their rewards are unknown. The intervals allow for that, and the estimates do not. If "
            "some arms were not allowed in some rows, name the column that says so, with `allowed`"
        )


def _choose_policy(
    learner: Learner, learnt: Fingerprints, log: EncodedLog, policy: Any
) -> tuple[str, Any]:
    """Return its name, and its probabilities unless they are a model's."""
    arms = log.allowed.arms
    if policy is not None and not isinstance(policy, str):
        if log.allowed.has_candidates:
            raise ValueError("policy cannot be probabilities, since the log has candidates")
        given = np.asarray(checks.within("policy", policy, 0, 1 + 1e-6), float)
        checks.shape("policy", given, (arms,), (len(log.rewards), arms))
        sums = given.sum(axis=-1)
        checks.require("the sum of policy", sums, np.abs(sums - 1) < 1e-3, "1")
        return "given", np.broadcast_to(given, (len(log.rewards), arms))
    if policy not in (None, *POLICIES):
        raise ValueError(
            f"policy must be {', '.join(POLICIES)} or probabilities, got {policy!r:.60}"
        )
    if policy == "uniform":
        return policy, np.ones((len(log.rewards), 1))
    if policy == "learning" or not learner.rewards.rows:
        return policy or "learning", None
    own = log.of_known_arms()
    if not learnt.has_learnt(own.contexts, own.hashed(), own.rewards, own.probabilities):
        return "current", None
    problem = "the agent has learnt from rows of this log, which would flatter it"
    if policy:
        raise ValueError(f"{problem}. Give it a later log, or take the learning policy")
    message = f"{problem}. So an untrained copy is judged, which learns as it goes"
    warnings.warn(message, stacklevel=4)
    return "learning", None


def _forecasts(learner: Learner, log: EncodedLog, rows: slice) -> Iterator[tuple[slice, Forecast]]:
    start = rows.start
    for forecast in learner.forecasts(log.contexts[rows], log.allowed[rows]):
        if not learner.rewards.rows:
            # It favours no arm, and does not yet know the level of the rewards.
            forecast = forecast._replace(means=np.full_like(forecast.means, log.rewards.mean()))
        yield slice(start, start := start + len(forecast.means)), forecast


def _replay(learner: Learner, log: EncodedLog) -> Iterator[tuple[slice, Forecast]]:
    """An untrained copy goes through the log in order, and learns each block after scoring it."""
    half_life = learner.settings.half_life or np.inf
    learner, start = learner.untrained(), 0
    while start < len(log.rewards):
        size = int(np.clip(_BLOCK_SHARE * min(start, half_life), _LEAST_BLOCK, _MOST_BLOCK))
        yield from _forecasts(learner, log, rows := slice(start, start + size))
        if len((own := log.take(rows).of_known_arms()).rewards):
            learner = learner.learn_batch(own.contexts, own.arms, own.rewards, own.allowed)
        start += size
