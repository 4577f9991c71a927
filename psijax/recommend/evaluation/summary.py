"""From the lists of each model in each period to the figures that `evaluate` returns."""

from typing import Any

import numpy as np

from psijax.recommend import metrics


def compare(
    lists: dict[str, list[np.ndarray]],
    rewards: dict[str, list[np.ndarray]],
    cases: list[metrics.Cases],
    catalogue: int,
    seed: int,
) -> dict[str, Any]:
    """Return `models` and `difference`. The first model is ours. `rewards` are of impressions."""
    users = np.concatenate([each.users for each in cases])
    targets, models, values = [each.targets for each in cases], {}, {}
    for name, found in lists.items():
        by_period = list(map(metrics.measure, found, targets))
        values[name] = np.vstack(by_period)
        models[name] = _figures(values[name], np.vstack(found), catalogue) | {
            "ci95": _by_metric(metrics.intervals(values[name], users, seed)),
            "periods": [_figures(*each, catalogue) for each in zip(by_period, found, strict=True)],
            **_rate(rewards[name]),
        }
    return {"models": models, "difference": _difference(values, users, seed)}


def _rate(rewards: list[np.ndarray]) -> dict[str, Any]:
    if not rewards:
        return {}
    matched = np.concatenate(rewards)
    return {"rate": float(matched.mean()) if len(matched) else None, "matched": len(matched)}


def _difference(
    values: dict[str, np.ndarray], users: np.ndarray, seed: int
) -> dict[str, Any] | None:
    """Compare with the baseline of the most hits, user by user."""
    own, *others = values
    if not others:
        return None
    best = max(others, key=lambda name: values[name][:, 0].sum())
    gaps = values[own] - values[best]
    intervals = _by_metric(metrics.intervals(gaps, users, seed))
    return {"baseline": best, **_by_metric(gaps.mean(axis=0)), "ci95": intervals}


def _figures(values: np.ndarray, items: np.ndarray, catalogue: int) -> dict[str, Any]:
    means = _by_metric(values.mean(axis=0)) if len(values) else dict.fromkeys(metrics.NAMES)
    coverage = len(np.unique(items[items >= 0])) / catalogue
    return means | {"coverage": coverage, "users_scored": len(values)}


def _by_metric(values: np.ndarray) -> dict[str, Any]:
    return dict(zip(metrics.NAMES, values.tolist(), strict=True))
