"""The paper's offline protocol: warm up, then score each period before training on it."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from psijax import checks
from psijax.datasets import Log, read_log
from psijax.recommend import metrics, rankers
from psijax.recommend.baselines import NAMES, tuned
from psijax.recommend.fitting import fit_model, quiet
from psijax.recommend.history import History
from psijax.recommend.model import room_for
from psijax.recommend.settings import Settings

BASELINES = NAMES
WARM_UP = 0.8


def split(log: Log, periods: int) -> list[int]:
    """Return the rows at which the periods start, and the end.

    Periods are equally long in time, or in rows if the log does not tell its times apart.
    """
    start = int(WARM_UP * len(log))
    if start == 0:
        raise ValueError(f"{log.source} has too few rows to split")
    times = log.frame["time"].to_numpy()[start:] if "time" in log.frame else np.zeros(1)
    times = times if times[-1] > times[0] else np.arange(len(log) - start)
    edges = np.linspace(times[0], times[-1], periods + 1)[:-1]
    return [*(start + np.searchsorted(times, edges)).tolist(), len(log)]


def evaluate(
    log: Any,
    settings: Settings | None = None,
    *,
    k: int = 10,
    periods: int = 5,
    baselines: Sequence[str] = BASELINES,
    columns: str | Sequence[str] | None = None,
    progress: Callable[[str], None] = quiet,
) -> dict[str, Any]:
    """Measure the recommender beside baselines, and return the figures as plain data.

    The SVD and the settings come from the first 80% of the rows alone. The rest is cut into
    `periods`. Each figure is a mean over the users scored in each period.

    Args:
        log: As for `Recommender.fit`.
        settings: As for `Recommender.fit`.
        k: Items recommended to a user.
        periods: The number of test periods.
        baselines: Any of popular, recent, recent-tuned, itemknn, ease, puresvd and random. One
            that would not fit in memory is skipped, with a warning.
        columns: As for `Recommender.fit`.
        progress: As for `Recommender.fit`.

    Returns:
        What `psijax evaluate --json` prints. Under `models`, each has `hit`, `ndcg`, `mrr`,
        `coverage`, `ci95` and `periods`. `difference` has ours minus those of the `baseline`
        with the most hits, and their paired `ci95`.

    Examples:
        >>> import psijax as pj
        >>> log = pj.datasets.synthetic_log(users=40, items=14, rows=200)
        >>> settings = pj.recommend.Settings(algorithm="diagonal", features=3)
        >>> result = pj.recommend.evaluate(log, settings, k=3, baselines=["popular"])
        >>> list(result["models"]), 0 < result["models"]["popular"]["hit"] < 1
        (['diagonal', 'popular'], True)

    References:
        Shustova, Sheshukova, Samsonov and Frolov, "Scalable LinUCB: Low-Rank Design Matrix Updates
        for Recommenders with Large Action Spaces".
    """
    k, periods = checks.integer("k", k), checks.integer("periods", periods)
    if unknown := set(baselines) - set(BASELINES):
        raise ValueError(f"baselines must be of {list(BASELINES)}, got {sorted(unknown)}")
    rows = read_log(log, columns)
    history, cuts = History.of(rows), split(rows, min(periods, len(rows)))
    cases = [metrics.Cases.of(history, *pair) for pair in itertools.pairwise(cuts)]
    if not any(len(each.users) for each in cases):
        raise ValueError(
            f"{rows.source}: no user in the last fifth of the log has an earlier row and a new "
            "item, so nobody can be scored. Are the user, item and time columns right?"
        )
    warm_up, arm_count = history.prefix(cuts[0]), room_for(history.shape[1])
    began = time.perf_counter()
    model = fit_model(warm_up, settings or Settings(), arm_count, progress, copies=2)
    fit_seconds, score_seconds = time.perf_counter() - began, 0.0
    scorers = tuned(baselines, history, warm_up, model.settings.seed, progress)

    own, width = str(model.settings.algorithm), min(k, history.shape[1])
    lists: dict[str, list[np.ndarray]] = {name: [] for name in (own, *scorers)}
    for number, (start, each) in enumerate(zip(cuts, cases, strict=False), 1):
        progress(f"Period {number} of {len(cases)}: scoring {len(each.users):,} users")
        model = model if start == len(model.history) else model.advance(history.prefix(start))
        began = time.perf_counter()
        lists[own].append(model.top(each.users, width)[1])
        score_seconds += time.perf_counter() - began
        for name, scorer in scorers.items():
            lists[name].append(rankers.top(scorer, model.history, each.users, width))

    chosen = dataclasses.asdict(model.settings)
    counts = [
        {
            "rows": stop - start,
            "users_scored": len(each.users),
            "cold_users": each.cold_users,
            "repeat_users": each.repeat_users,
        }
        for (start, stop), each in zip(itertools.pairwise(cuts), cases, strict=True)
    ]
    seed, catalogue = model.settings.seed, model.history.shape[1]
    users = np.concatenate([each.users for each in cases])
    values = {
        name: [
            metrics.measure(items, each.targets) for items, each in zip(found, cases, strict=True)
        ]
        for name, found in lists.items()
    }
    return {
        "log": {
            "source": rows.source,
            "rows": len(rows),
            "users": history.shape[0],
            "items": history.shape[1],
        },
        "k": k,
        "settings": {name: "inf" if value == math.inf else value for name, value in chosen.items()},
        **{name: sum(each[name] for each in counts) for name in counts[0] if name != "rows"},
        "periods": counts,
        "fit_seconds": fit_seconds,
        "score_seconds": score_seconds,
        "state_bytes": model.states.nbytes,
        "models": {
            name: _figures(lists[name], values[name], users, catalogue, seed) for name in lists
        },
        "difference": _difference(
            {name: np.vstack(values[name]) for name in lists}, own, users, seed
        ),
    }


def _difference(
    values: dict[str, np.ndarray], own: str, users: np.ndarray, seed: int
) -> dict[str, Any] | None:
    """Compare with the baseline of the most hits, user by user."""
    if not (others := [name for name in values if name != own]):
        return None
    best = max(others, key=lambda name: values[name][:, 0].sum())
    gaps = values[own] - values[best]
    return {
        "baseline": best,
        **dict(zip(metrics.NAMES, gaps.mean(axis=0).tolist(), strict=True)),
        "ci95": dict(
            zip(metrics.NAMES, metrics.intervals(gaps, users, seed).tolist(), strict=True)
        ),
    }


def _figures(
    lists: list[np.ndarray], values: list[np.ndarray], users: np.ndarray, catalogue: int, seed: int
) -> dict[str, Any]:
    def summary(values: np.ndarray, items: np.ndarray) -> dict[str, Any]:
        means = values.mean(axis=0).tolist() if len(values) else [None] * len(metrics.NAMES)
        coverage = len(np.unique(items[items >= 0])) / catalogue
        return {
            **dict(zip(metrics.NAMES, means, strict=True)),
            "coverage": coverage,
            "users_scored": len(values),
        }

    bounds = metrics.intervals(np.vstack(values), users, seed)
    return {
        **summary(np.vstack(values), np.vstack(lists)),
        "ci95": dict(zip(metrics.NAMES, bounds.tolist(), strict=True)),
        "periods": [summary(*pair) for pair in zip(values, lists, strict=True)],
    }
