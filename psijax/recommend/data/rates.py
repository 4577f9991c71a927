"""Each item's rate of reward, drawn towards the overall rate as far as its few rows call for."""

from typing import NamedTuple

import numpy as np

from psijax.recommend.data.feedback import Examples

# Below the first, two lucky clicks could beat a well-tried item when there are few to compare.
_PRIOR_USERS = (5.0, 1000.0)


class Rates(NamedTuple):
    """An item's rate is (its total + `prior` · `overall`) / (its users + `prior`)."""

    overall: float
    prior: float
    items: np.ndarray

    @classmethod
    def of(cls, examples: Examples, weights: np.ndarray, count: int) -> "Rates":
        """Take the prior as the variance within items over that between them (empirical Bayes)."""
        items, values = examples.items, examples.values.astype(np.float64)
        users, totals = (np.bincount(items, each, count) for each in (weights, weights * values))
        whole, shown = users.sum(), np.count_nonzero(users)
        overall, means = totals.sum() / whole, totals / np.where(users > 0, users, 1)
        within = weights @ (values - means[items]) ** 2 / max(whole - shown, 1)
        spread = users @ (means - overall) ** 2 - (shown - 1) * within
        between = spread / max(whole - users @ users / whole, 1e-9)
        prior = float(np.clip(within / between if between > 0 else np.inf, *_PRIOR_USERS))
        return cls(float(overall), prior, (totals + prior * overall) / (users + prior))
