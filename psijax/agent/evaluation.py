"""Estimating a policy's value from a log, with no model judged on rows that it has learnt."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from psijax import offpolicy
from psijax._inputs import checks
from psijax._runtime.device import on_its_device
from psijax.agent import log_reading
from psijax.agent.arm_ids import ArmId
from psijax.agent.core import Core, Decision
from psijax.agent.decision_log import DecisionLog, EncodedLog
from psijax.agent.encoding.plain_values import plain_contexts
from psijax.agent.offers import Offer
from psijax.agent.settings import number
from psijax.offpolicy import Estimate

POLICIES = ("current", "learning", "uniform")
# From a context to an arm, or to the probabilities of some arms.
Rule = Callable[[dict[str, Any]], ArmId | Mapping[ArmId, float]]
# From a row's number and offer to the odds of each position.
_Odds = Callable[[int, Offer], np.ndarray]

# A replay scores a block of rows and then learns it. A block is this share of the rows before it.
_LEAST_BLOCK, _BLOCK_SHARE, _MOST_BLOCK = 8, 0.02, 4096
_FEW_EVENTS = 5


class Evaluation(NamedTuple):
    """What a policy would have earned on a log, for each decision.

    Attributes:
        policy: The policy that was judged: "current", "learning", "uniform" or "given".
        rows: The number of logged decisions.
        logged: The log's own mean reward.
        ips: The estimate by importance weights, from `psijax.offpolicy.ips`.
        snips: The same with weights that add up to 1, from `psijax.offpolicy.snips`.
        doubly_robust: A model's estimate, corrected by those weights.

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
    core: Core,
    read: DecisionLog,
    allowed: object,
    policy: str | ArrayLike | Rule | None,
    clip: float | None,
) -> Evaluation:
    """Judge a policy, which `Agent.evaluate` describes. The core is a copy."""
    read, today = read.without_served(), core
    # Probabilities that are given are those of today's arms, and so are the current policy's.
    if policy is None or callable(policy) or (isinstance(policy, str) and policy != "current"):
        core = log_reading.with_removed_arms(core, read)
    log = log_reading.to_evaluate(core, read, allowed)
    name, odds = _choose_policy(core, read, log, policy)
    if name == "current" and core is not today:
        core, log = today, log_reading.to_evaluate(today, read, allowed)
    target, predicted, expected = np.zeros((3, len(log.rewards)))
    wanted = ["means", *["probabilities"] * (odds is None)]
    ends = log.rewards.min(), log.rewards.max()
    forecasts = _forecasts(core, log, wanted) if name == "current" else _replay(core, log, wanted)
    for at, (offer, found) in enumerate(forecasts):
        is_open = offer.costs < np.inf
        probs = found[1] if odds is None else offpolicy.among_allowed(odds(at, offer), is_open)
        means = np.where(is_open, found[0].clip(*ends), 0)
        if (own := log.positions[at]) >= 0:
            target[at], predicted[at] = probs[own], means[own]
        expected[at] = probs @ means
    estimates, messages = _estimate(name, log, target, (predicted, expected), clip)
    for message in messages:
        warnings.warn(message, stacklevel=4)
    return estimates


@on_its_device
def _estimate(
    name: str,
    log: EncodedLog,
    target: np.ndarray,
    means: tuple[np.ndarray, np.ndarray],
    clip: float | None,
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
    if np.ptp(log.weights):
        yield "the estimates count each row once, whatever its weight"
    if missing := float(offpolicy.shortfall(jnp.asarray(weights, np.float32))):
        yield (
            f"about {missing:.0%} of the policy's choices are ones that the log does not make, so "
            "their rewards are unknown. The intervals allow for that, and the estimates do not. If "
            "some arms were not allowed in some rows, name the column that says so, with "
            "`allowed`. A column that was known only after the choice can have the same effect"
        )


def _choose_policy(
    core: Core, read: DecisionLog, log: EncodedLog, policy: str | ArrayLike | Rule | None
) -> tuple[str, _Odds | None]:
    """Return its name, and its odds unless they are a model's."""
    if callable(policy):
        return "given", _odds_of_rule(core, read, policy)
    if policy is not None and not isinstance(policy, str):
        if log.offers.has_candidates(core.roster):
            raise ValueError("policy cannot be probabilities, since the log has candidates")
        given = np.asarray(checks.within("policy", policy, 0, 1 + 1e-6), float)
        checks.shape("policy", given, (len(core.ids),), shape := (len(log.rewards), len(core.ids)))
        sums = given.sum(axis=-1)
        checks.require("the sum of policy", sums, np.abs(sums - 1) < 1e-3, "1")
        rows, ranks = np.broadcast_to(given, shape), core.ids.ranks
        return "given", lambda at, offer: rows[at, ranks.take(offer.members, mode="clip")]
    if policy not in (None, *POLICIES):
        wanted = f"{', '.join(POLICIES)}, a function or probabilities"
        raise ValueError(f"policy must be {wanted}, got {policy!r:.60}")
    if policy == "uniform":
        return policy, lambda _, offer: np.ones(len(offer.costs))
    if policy == "learning" or not core.rows:
        return policy or "learning", None
    own = log.of_known_arms()
    if not own.overlaps(core.fingerprints, own.hashed()):
        return "current", None
    problem = "the agent has learnt from rows of this log, which would flatter it"
    if policy:
        raise ValueError(f"{problem}. Give it a later log, or take the learning policy")
    message = f"{problem}. So an untrained copy is judged, which learns as it goes"
    warnings.warn(message, stacklevel=5)
    return "learning", None


def _odds_of_rule(core: Core, read: DecisionLog, rule: Rule) -> _Odds:
    """It must be asked for each row in turn."""
    contexts = plain_contexts(core.encoder, read.contexts)

    def odds(at: int, offer: Offer) -> np.ndarray:
        choice, found = rule(next(contexts)), np.zeros(len(offer.costs))
        choice = choice.arm if isinstance(choice, Decision) else choice
        try:
            for arm, share in choice.items() if isinstance(choice, Mapping) else [(choice, 1)]:
                share = number(f"the probability of {arm!r:.60}", share, 0, 1 + 1e-6)
                if (position := offer.position(arm)) >= 0:
                    found[position] += share
                elif offer.ids is core.ids:
                    core.ids.slot(arm)
            if isinstance(choice, Mapping) and abs((total := sum(choice.values())) - 1) > 1e-3:
                raise ValueError(f"its probabilities add up to {total:g}, and not to 1")
        except ValueError as error:
            raise ValueError(f"policy, for row {at + 1} of {read.table.source}: {error}") from None
        return found

    return odds


def _forecasts(
    core: Core, log: EncodedLog, wanted: list[str]
) -> Iterator[tuple[Offer, np.ndarray]]:
    return core.forecasts(log.contexts.each(), log.offers, wanted)


def _replay(core: Core, log: EncodedLog, wanted: list[str]) -> Iterator[tuple[Offer, np.ndarray]]:
    """An untrained copy goes through the log in order, and learns each block after scoring it."""
    half_life, core, start = core.settings.half_life or np.inf, core.untrained(core.settings), 0
    while start < len(log.rewards):
        size = int(np.clip(_BLOCK_SHARE * min(start, half_life), _LEAST_BLOCK, _MOST_BLOCK))
        block = log.take(slice(start, start := start + size))
        for offer, found in _forecasts(core, block, wanted):
            if not core.rows:  # it does not yet know the level of the rewards
                found[0] = log.rewards.mean()
            yield offer, found
        if core.settings.budget is not None and "probabilities" in wanted:
            # Its own choices steer the price.
            core.draw_many(block.contexts, block.offers, 1, None, itertools.repeat(""), waits=False)
        core.learn_rows(block.take(block.is_known & (block.weights > 0)))
