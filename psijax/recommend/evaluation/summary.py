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
        }
    compared = {"models": models, "difference": _difference(values, users, seed)}
    if any(rewards.values()):
        compared["rate_difference"] = _add_rates(models, rewards, seed)
    return compared


def _add_rates(
    models: dict[str, Any], rewards: dict[str, list[np.ndarray]], seed: int
) -> dict[str, Any] | None:
    """Give each model its rate. Return ours minus the best baseline's, on the same resamples."""
    matched = [np.vstack(each) for each in rewards.values()]
    users, earned = np.vstack(matched).T
    owners = np.repeat(np.eye(len(matched)), [len(each) for each in matched], axis=0)
    sums = np.zeros((0, 2 * len(matched)))
    if len(users):
        sums = metrics.resampled_sums(np.hstack([owners * earned[:, None], owners]), users, seed)
    totals, counts = np.hsplit(sums, 2)
    draws = dict(zip(rewards, (totals / np.where(counts > 0, counts, np.nan)).T, strict=True))
    for name, rows in zip(rewards, matched, strict=True):
        models[name] |= {
            "rate": float(rows[:, 1].mean()) if len(rows) else None,
            "matched": len(rows),
        }
        models[name]["ci95"]["rate"] = _interval(draws[name])
    own, *others = rewards
    if not (models[own]["matched"] and (others := [n for n in others if models[n]["matched"]])):
        return None
    best = max(others, key=lambda name: models[name]["rate"])
    gap = models[own]["rate"] - models[best]["rate"]
    return {"baseline": best, "rate": gap, "ci95": _interval(draws[own] - draws[best])}


def _interval(draws: np.ndarray) -> list[Any]:
    known = draws[~np.isnan(draws)]
    return np.percentile(known, [2.5, 97.5]).tolist() if len(known) else [None, None]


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
