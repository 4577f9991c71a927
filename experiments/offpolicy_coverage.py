"""How often the 95% intervals of `offpolicy` cover a known truth, and how wide they are.

The logging policy picks a rare arm, whose click rate is twice the other's, with probability 0.5/w.
The target picks it half of the time, so w is the largest weight.
"""

import itertools
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import polars as pl

from experiments._psijax import command
from psijax import offpolicy
from psijax._host.console import print_table, progress
from psijax.agent import Agent

_AT_ONCE = 100
_NAMES = "ips", "snips", "doubly_robust", "ips ± 1.96 s.e."


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    rows: tuple[int, ...] = (1000, 10_000)
    """Rows in a log."""
    rates: tuple[float, ...] = (0.01, 0.3)
    """The click rate of the usual arm."""
    weights: tuple[int, ...] = (2, 100)
    """The largest weight."""
    runs: int = 2000
    """Logs of each kind."""
    catalogue_logs: int = 0
    """Also evaluate an agent whose arms have features, on this many logs of 2,000 rows."""
    seed: int = 0
    """The same seed gives the same logs."""
    out: Path = Path("results/offpolicy_coverage")
    """The folder for results.json."""


@jax.jit
@jax.vmap
def _estimates(*log: jax.Array) -> list[tuple[jax.Array, ...]]:
    rewards, logged, target, model = log
    terms = rewards * target / logged
    mean, error = terms.mean(), 1.96 * terms.std() / len(terms) ** 0.5
    return [
        offpolicy.ips(rewards, logged, target)[:3],
        offpolicy.snips(rewards, logged, target)[:3],
        offpolicy.doubly_robust(rewards, logged, target, model, model)[:3],
        (mean, mean - error, mean + error),
    ]


def _measure(rows: int, rate: float, weight: int, options: Options) -> dict[str, dict[str, float]]:
    rng, parts = np.random.default_rng(options.seed), []
    for first in range(0, options.runs, _AT_ONCE):
        rare = rng.random((min(_AT_ONCE, options.runs - first), rows)) < 0.5 / weight
        clicks = rng.random(rare.shape) < rate * (1 + rare)
        logged, ones = np.where(rare, 0.5 / weight, 1 - 0.5 / weight), np.ones(rare.shape)
        parts.append(_estimates(clicks * ones, logged, ones / 2, rate * ones))
    results = {}
    for name, (value, low, high) in zip(_NAMES, np.concatenate(parts, axis=-1), strict=True):
        results[name] = {
            "coverage": float(np.mean((low <= 1.5 * rate) & (1.5 * rate <= high))),
            "width": float(np.median(high - low) / (2 * 1.96 * np.std(value) or np.nan)),
        }
    return results


def catalogue_coverage(logs: int, seed: int, rows: int = 2000) -> dict[str, dict[str, float]]:
    """An agent that explores makes the logs, among 1,000 arms. One that knows more is judged."""
    rng = np.random.default_rng(seed)
    xs, zs = rng.normal(size=(50, 4)), rng.normal(size=(1000, 4))
    rates = 1 / (1 + np.exp(2 - xs @ zs.T / 2))
    users, arms = pl.DataFrame({"x": xs}), pl.DataFrame({"z": zs}).with_row_index("id")
    agents = Agent(arms, users, arm_id="id", floor=3e-4, gamma=0.1), Agent(arms, users, arm_id="id")

    def log_of(probs: np.ndarray, rows: int) -> pl.DataFrame:
        who = rng.integers(len(xs), size=rows)
        arm = np.array([rng.choice(len(zs), p=probs[each]) for each in who])
        clicks = rng.random(rows) < rates[who, arm]
        return users[who].with_columns(arm=arm, reward=clicks, probability=probs[who, arm])

    first = log_of(np.full(rates.shape, 1 / len(zs)), 3000)
    agents[0].learn_log(first[:2000])
    agents[1].learn_log(first)
    logging, target = (each.probabilities(users) for each in agents)
    truths = {"current": np.sum(target * rates) / len(xs), "uniform": rates.mean()}
    found: dict[str, list[tuple[bool, float]]] = {}
    for _, (policy, truth) in itertools.product(range(logs), truths.items()):
        with warnings.catch_warnings(action="ignore"):
            judged = agents[1].evaluate(log_of(logging, rows), policy=policy)
        for name, each in list(judged.estimates.items())[1:]:
            outcome = each.low <= truth <= each.high, float(each.high - each.low)
            found.setdefault(f"{policy}, {name}", []).append(outcome)
    return {
        name: dict(zip(("coverage", "width"), np.mean(own, axis=0).tolist(), strict=True))
        for name, own in found.items()
    }


def main(options: Options) -> None:
    """Simulate each kind of log, and report."""
    command.require_counts(rows=options.rows, weights=options.weights, runs=options.runs)
    if not options.rates or not all(0 < rate <= 0.5 for rate in options.rates):
        raise ValueError(f"--rates must be above 0 and at most 0.5, got {options.rates}")
    kinds, results = list(itertools.product(options.rows, options.rates, options.weights)), []
    with progress("Simulating", len(kinds)) as advance:
        for kind in kinds:
            results.append(_measure(*kind, options))
            advance()
    print_table(
        f"Coverage in {options.runs} logs, and the median width over 3.92 standard deviations",
        ["rows", "click rate", "largest weight", *results[0]],
        (
            [*kind, *(f"{each['coverage']:.0%}, {each['width']:.1f}×" for each in found.values())]
            for kind, found in zip(kinds, results, strict=True)
        ),
    )
    logs = [
        dict(zip(("rows", "rate", "weight"), kind, strict=True)) | found
        for kind, found in zip(kinds, results, strict=True)
    ]
    catalogue = {}
    if options.catalogue_logs > 0:
        catalogue = catalogue_coverage(options.catalogue_logs, options.seed)
        print_table(
            f"An agent with 1,000 arms, on {options.catalogue_logs} logs",
            ["policy, estimator", "coverage", "mean width"],
            ([name, f"{e['coverage']:.0%}", f"{e['width']:.2f}"] for name, e in catalogue.items()),
        )
    command.write_results(options.out, options, {"logs": logs, "catalogue": catalogue})


if __name__ == "__main__":
    command.run(main, Options, __doc__)
