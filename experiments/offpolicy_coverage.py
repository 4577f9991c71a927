"""How often the 95% intervals of `offpolicy` cover a known truth, and how wide they are.

The logging policy picks a rare arm, whose click rate is twice the other's, with probability 0.5/w.
The target picks it half of the time, so w is the largest weight.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from experiments._psijax import command
from psijax import offpolicy
from psijax._host.console import print_table, progress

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
    command.write_results(options.out, options, {"logs": logs})


if __name__ == "__main__":
    command.run(main, Options, __doc__)
