"""How far a logistic model's rates are from the true ones, over the distance of a full batch fit.

True log-odds are linear in the columns, with a standard deviation of 1. The distance is the mean
Kullback–Leibler divergence on new rows. The full fit is Newton's method in float64.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import jax
import numpy as np
from jax import Array
from scipy.optimize import brentq
from scipy.special import expit, rel_entr

import psijax as pj
from experiments._psijax import command
from experiments.real_columns import categories, unscaled
from psijax._host.console import print_table, progress

_QUERIES, _NEWTON_STEPS = 20_000, 12
_LEAST_RATE = 1e-4  # a prediction is kept so far from 0 and 1
# The first column of each is an intercept.
_CONTEXTS = {
    "categories": categories,
    "gaussian": lambda rng, rows: np.column_stack([np.ones(rows), rng.normal(size=(rows, 50))]),
    "unscaled": lambda rng, rows: np.column_stack([np.ones(rows), unscaled(rng, rows)]),
}


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    contexts: tuple[Literal["categories", "gaussian", "unscaled"], ...] = (
        "categories",
        "gaussian",
        "unscaled",
    )
    """The kinds of context."""
    rates: tuple[float, ...] = (0.3, 0.01)
    """The mean click rates."""
    variant: Literal["adaptive", "calibrated", "stable"] = "adaptive"
    """The variant of PSI."""
    rank: int = 8
    """Rank of PSI."""
    rows: int = 100_000
    """Rows to learn."""
    runs: int = 5
    """Runs, each with its own rows and coefficients."""
    seed: int = 0
    """The same seed gives the same figures."""
    out: Path = Path("results/click_rates")
    """The folder for results.json."""


def _full_fit(xs: np.ndarray, clicks: np.ndarray) -> np.ndarray:
    theta = np.zeros(xs.shape[1])
    for _ in range(_NEWTON_STEPS):
        rates = expit(xs @ theta)
        curvature = (xs.T * (rates * (1 - rates))) @ xs + np.eye(len(theta))
        theta -= np.linalg.solve(curvature, xs.T @ (rates - clicks) + theta)
    return theta


@jax.jit
def _row_by_row(state: pj.State, xs: Array, clicks: Array) -> pj.State:
    return jax.lax.scan(
        lambda state, row: (pj.logistic.rank1_update(state, *row), None), state, (xs, clicks)
    )[0]


def _ratios(kind: str, rate: float, options: Options, run: int) -> dict[str, float]:
    rng = np.random.default_rng([options.seed, run])
    xs = _CONTEXTS[kind](rng, options.rows + _QUERIES)
    odds = xs[:, 1:] @ (rng.normal(size=xs.shape[1] - 1) / np.maximum(xs[:, 1:].std(axis=0), 1))
    odds /= odds.std()
    rates = expit(odds + brentq(lambda level: expit(odds + level).mean() - rate, -50, 50))
    log = xs[_QUERIES:], (rng.random(len(xs)) < rates)[_QUERIES:].astype(float)
    queries, truth = xs[:_QUERIES], rates[:_QUERIES]

    def divergence(predicted: Array | np.ndarray) -> float:
        own = np.clip(np.asarray(predicted, float), _LEAST_RATE, 1 - _LEAST_RATE)
        return float(np.mean(rel_entr(truth, own) + rel_entr(1 - truth, 1 - own)))

    blank = pj.init(xs.shape[1], options.rank, variant=options.variant)
    warm = pj.logistic.batch_update(blank, *(part[:4096] for part in log))
    predicted = {
        "one batch": pj.logistic.predict(pj.logistic.batch_update(blank, *log), queries),
        "4,096, then row by row": pj.logistic.predict(
            _row_by_row(warm, *(part[4096:] for part in log)), queries
        ),
        "row by row": pj.logistic.predict(_row_by_row(blank, *log), queries),
        "linear": pj.predict(pj.batch_update(blank, *log), queries)[0],
    }
    best = divergence(expit(queries @ _full_fit(*log)))
    return {name: divergence(each) / best for name, each in predicted.items()}


def main(options: Options) -> None:
    """Fit each kind of context at each rate, and report."""
    command.require_counts(rank=options.rank, rows=options.rows, runs=options.runs)
    if not (options.contexts and options.rates and all(0 < rate < 1 for rate in options.rates)):
        raise ValueError("give at least one of --contexts, and --rates between 0 and 1")
    ratios: dict[str, dict[float, dict[str, list[float]]]] = {kind: {} for kind in options.contexts}
    rows = []
    for kind, found in ratios.items():
        for rate in options.rates:
            found[rate] = own = dict[str, list[float]]()
            with progress(f"{kind}, {rate:.0%}", options.runs) as advance:
                for run in range(options.runs):
                    for name, ratio in _ratios(kind, rate, options, run).items():
                        own.setdefault(name, []).append(ratio)
                    advance()
            rows.append(
                [
                    kind,
                    f"{rate:.0%}",
                    *(f"{np.mean(each):,.2f} ({max(each):,.2f})" for each in own.values()),
                ]
            )
    title = f"Mean (and worst) divergence over a full fit's, after {options.rows:,} rows"
    print_table(title, ["contexts", "rate", *own], rows)
    command.write_results(options.out, options, {"ratios": ratios})


if __name__ == "__main__":
    command.run(main, Options, __doc__)
