"""Choosing the settings of arms that rank alone, on the end of the training data.

The last fifth of the rows is replayed in four steps, each scored before it is learnt. The shape
of the features is chosen first, in the limit of a large ridge, where θ ∝ b needs no training.
Ridge and alpha are then chosen with the real algorithm.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from psijax.recommend import metrics
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.model.item_arms import RecommenderModel
from psijax.recommend.model.ranking import ArmRanker
from psijax.recommend.settings import Settings
from psijax.recommend.top_k import best_columns

Report = Callable[[str], None]
Grids = dict[str, Sequence[Any]]  # the values to try for each setting
Qualities = Iterator[tuple[Any, float]]  # a value of each setting, and a part of their quality

# The first of each is used when there are too few users to choose with.
FEATURES = (64, 32, 16, 8)
HALF_LIVES = (0.1, 0.01, 0.03, 0.3, math.inf)
_SHAPES: Grids = {
    "features": FEATURES,
    "whitening": (0.0, 1.0),
    "half_life": HALF_LIVES,
    "intercept": (0.3, 0.03, 0.1, 1.0),
}
_RIDGES = (10.0, 1.0, 0.1, 100.0)  # times the weight of the most popular item
_ALPHAS = (0.0, -0.3)
_PAPER_GRIDS: Grids = {"ridge": (1.0, 0.01, 100.0), "alpha": (0.0, -1.0, -0.1, 0.1)}

CUTS = (0.8, 0.85, 0.9, 0.95, 1.0)
_FEWEST_CASES = 20
_USERS_A_STEP = 1000
_CANDIDATES = 2000
_ROWS_A_CHUNK = 2**17
TOP_K = 10


class _Step(NamedTuple):
    past: History
    cases: metrics.Cases

    def quality(self, recommended: np.ndarray) -> float:
        """The sum of hit and NDCG over the users."""
        return float(metrics.measure(recommended, self.cases.targets)[:, :2].sum())


class Validation:
    """The steps of the replay, and features from the rows before them."""

    def __init__(self, history: History, settings: Settings) -> None:
        self.history, self.settings = history, settings
        steps = []
        for start, stop in itertools.pairwise(rows_at(CUTS, history)):
            cases = metrics.Cases.of(history, start, stop).sample(_USERS_A_STEP, settings.seed)
            steps.append(_Step(history.prefix(start), cases))
        enough = sum(len(step.cases.users) for step in steps) >= _FEWEST_CASES
        self.steps = steps if enough else []

    @cached_property
    def features(self) -> SvdFeatures:
        """As many features as any candidate needs."""
        count = self.settings.features or max(FEATURES)
        return SvdFeatures.fit(self.steps[0].past, count, self.settings.paper, self.settings.seed)

    def choose(self, arm_count: int, report: Report) -> Settings:
        """Fill in every setting that is None."""
        settings = self.settings
        if settings.paper:
            settings = dataclasses.replace(settings, features=settings.features or FEATURES[0])
        if not self.steps:
            report("Too few returning users to choose settings with: using the defaults")
        settings = search(settings, _SHAPES, lambda grids: self._shape_qualities(grids, report))
        ridges = [relative_ridge(self.history, settings, ridge) for ridge in _RIDGES]
        grids = _PAPER_GRIDS if settings.paper else {"ridge": ridges, "alpha": _ALPHAS}
        return search(settings, grids, partial(self._bandit_qualities, settings, arm_count, report))

    def _shape_qualities(self, grids: Grids, report: Report) -> Qualities:
        for count in grids["features"] if self.steps else ():
            report(f"Trying {count} features")
            features = self.features.first(count)
            for step, whitening in itertools.product(self.steps, grids["whitening"]):
                features = features.fold_in(step.past)
                qualities = _linear_qualities(step, features, whitening, grids)
                yield from (((count, whitening, *rest), quality) for rest, quality in qualities)

    def _bandit_qualities(
        self, settings: Settings, arm_count: int, report: Report, grids: Grids
    ) -> Qualities:
        for ridge in grids["ridge"] if self.steps else ():
            report(f"Trying ridge {ridge:g}")
            features = self.features.first(int(settings._number("features")))
            tried = dataclasses.replace(settings, ridge=ridge)
            model = RecommenderModel.fit(self.steps[0].past, features, tried, arm_count)
            for step in self.steps:
                model = model if model.history is step.past else model.advance(step.past)
                for alpha in grids["alpha"]:
                    tried = dataclasses.replace(tried, alpha=alpha)
                    model = dataclasses.replace(model, settings=tried)
                    found = ArmRanker(model).top(step.cases.users, TOP_K)[1]
                    yield (ridge, alpha), step.quality(found)
            del model


def relative_ridge(history: History, settings: Settings, times: float) -> float:
    """Return a multiple of the weight of the heaviest item."""
    examples = history.examples
    weights = history.recency(settings._number("half_life"))[examples.last] * (examples.values != 0)
    return float(f"{times * max(np.bincount(examples.items, weights).max(), 1):.2g}")


def rows_at(shares: Sequence[float], history: History) -> list[int]:
    """Return the distinct numbers of rows that these shares of a history come to."""
    return sorted({max(int(share * len(history)), 1) for share in shares})


def search(settings: Settings, grids: Grids, measure: Callable[[Grids], Qualities]) -> Settings:
    """Fill in the open settings with the first values of the largest total quality."""
    given = vars(settings)
    grids = {name: grid if given[name] is None else [given[name]] for name, grid in grids.items()}
    totals = dict.fromkeys(itertools.product(*grids.values()), 0.0)
    for values, quality in measure(grids) if len(totals) > 1 else ():
        totals[values] += quality
    best = max(totals, key=totals.__getitem__)
    return dataclasses.replace(settings, **dict(zip(grids, best, strict=True)))


def _linear_qualities(
    step: _Step, features: SvdFeatures, whitening: float, grids: Grids
) -> Qualities:
    """Score by xᵀb for each half-life and intercept."""
    past, users, half_lives = step.past, step.cases.users, grids["half_life"]
    owners, liked, _, last, values = past.examples
    weights = [(past.recency(each)[last] * values).astype(np.float32) for each in half_lives]
    totals = [np.bincount(liked, each, past.shape[1]).astype(np.float32) for each in weights]
    # An item's score is bounded by its total weight, so only the heaviest can win.
    candidates = [np.argsort(-each, kind="stable")[:_CANDIDATES] for each in totals]
    queries = features.contexts(past, users, 0, whitening)
    moments = np.zeros((len(half_lives), len(candidates[0]), queries.shape[1]), np.float32)
    for first in range(0, len(owners), _ROWS_A_CHUNK):
        rows = slice(first, first + _ROWS_A_CHUNK)
        xs = features.contexts(past, owners[rows], 0, whitening, without=liked[rows])
        places, shape = (liked[rows], np.arange(len(xs))), (past.shape[1], len(xs))
        for moment, weight, items in zip(moments, weights, candidates, strict=True):
            moment += sparse.csr_array((weight[rows], places), shape)[items] @ xs
    for half_life, moment, total, items in zip(
        half_lives, moments, totals, candidates, strict=True
    ):
        personal = queries @ moment.T
        personal[past.signal[users][:, items].nonzero()] = -np.inf
        for intercept in grids["intercept"]:
            top = best_columns(personal + intercept**2 * total[items], TOP_K)
            yield (half_life, intercept), step.quality(np.append(items, -1)[top])
