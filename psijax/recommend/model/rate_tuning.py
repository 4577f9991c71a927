"""Choosing the settings for impressions, by how well the last fifth of the rows is predicted."""

import dataclasses
import math

import numpy as np

from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.model.tuning import CUTS, Grids, Qualities, Report, search
from psijax.recommend.settings import Settings

# The first of each is used when there are too few rows to choose with.
_GRIDS: Grids = {
    "features": (4, 2, 8, 16),
    "half_life": (math.inf, 0.3, 0.1),
    "ridge": (10.0, 1.0, 3.0, 30.0, 100.0, 1000.0),
}
_FEWEST_ROWS = 100
_LEAST_GAIN = 0.002  # the share of the error that forgetting must save, or noise would choose it
_ITEMS = 500  # the most shown


def choose(history: History, settings: Settings, report: Report) -> Settings:
    """Fill in every setting that is None."""
    alpha, whitening = settings.alpha or 0.0, settings.whitening or 0.0
    settings = dataclasses.replace(settings, alpha=alpha, whitening=whitening)
    settings = search(settings, _GRIDS, lambda grids: _qualities(history, settings, grids, report))
    prior = history.rates(settings._number("half_life")).prior
    intercept = _intercept(settings, settings._number("ridge"), prior)
    return dataclasses.replace(settings, intercept=intercept)


def _intercept(settings: Settings, ridge: float, prior: float) -> float:
    """The constant at which the ridge draws an item's rate in as `Rates` does."""
    own = float(f"{math.sqrt(ridge / prior):.2g}")
    return min(own, 1e6) if settings.intercept is None else settings.intercept


def _qualities(history: History, settings: Settings, grids: Grids, report: Report) -> Qualities:
    """Yield minus the squared error of each item's exact ridge regression."""
    start = int(CUTS[0] * len(history))
    if len(history) - start < _FEWEST_ROWS:
        report("Too few rows to choose settings with: using the defaults")
        return
    report("Choosing settings by the error of the predicted rates")
    past, whole, whitening = history.prefix(start), history.examples, settings._number("whitening")
    past = dataclasses.replace(past, user_ids=history.user_ids)
    known, later = past.examples, np.flatnonzero(whole.last >= start)
    features = SvdFeatures.fit(past, max(grids["features"]), False, settings.seed)
    weights = {each: past.recency(each)[known.last] for each in grids["half_life"]}
    rates = {each: past.rates(each) for each in grids["half_life"]}
    shown = np.bincount(whole.items[later], minlength=history.shape[1])[: past.shape[1]]
    for item in np.argsort(-shown, kind="stable")[: min(np.count_nonzero(shown), _ITEMS)]:
        old, new = np.flatnonzero(known.items == item), later[whole.items[later] == item]
        users = np.append(known.users[old], whole.users[new])
        without = np.full(len(users), item)
        for count in grids["features"]:
            xs = features.first(count).contexts(past, users, 1, whitening, without)
            xs, queries = np.split(xs.astype(np.float64), [len(old)])
            for half_life, rate in rates.items():
                weighted = xs.T * weights[half_life][old]
                design, moment = weighted @ xs, weighted @ (known.values[old] - rate.overall)
                for ridge in grids["ridge"]:
                    scales = np.append(np.ones(count), _intercept(settings, ridge, rate.prior))
                    system = design * np.outer(scales, scales) + ridge * np.eye(count + 1)
                    theta = scales * np.linalg.solve(system, scales * moment)
                    errors = rate.overall + queries @ theta - whole.values[new]
                    handicap = 1 + _LEAST_GAIN * (half_life < math.inf)
                    yield (count, half_life, ridge), -(errors @ errors) * handicap
