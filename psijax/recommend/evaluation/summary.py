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
    values = {
        name: [
            metrics.measure(items, each.targets) for items, each in zip(found, cases, strict=True)
        ]
        for name, found in lists.items()
    }
    return {
        "models": {
            name: _figures(lists[name], values[name], users, catalogue, seed) | _rate(rewards[name])
            for name in lists
        },
        "difference": _difference({name: np.vstack(values[name]) for name in lists}, users, seed),
    }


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
