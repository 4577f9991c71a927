"""Choosing the settings of arms that rank alone, on the end of the training data.

The last fifth of the rows is replayed in four steps, each scored before it is learnt. The shape
of the features is chosen first, in the limit of a large ridge, where θ ∝ b needs no training.
Ridge and alpha are then chosen with the real algorithm.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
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

# The first of each is used when there are too few users to choose with.
FEATURES = (64, 32, 16, 8)
HALF_LIVES = (0.1, 0.01, 0.03, 0.3, math.inf)
_SHAPES: dict[str, Sequence[Any]] = {
    "features": FEATURES,
    "whitening": (0.0, 1.0),
    "half_life": HALF_LIVES,
    "intercept": (0.3, 0.03, 0.1, 1.0),
}
_RIDGES = (10.0, 1.0, 0.1, 100.0)  # times the weight of the most popular item
_ALPHAS = (0.0, -0.3)
_PAPER_RIDGES = (1.0, 0.01, 100.0)
_PAPER_ALPHAS = (0.0, -1.0, -0.1, 0.1)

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
        cuts = sorted({max(int(cut * len(history)), 1) for cut in CUTS})
        steps = [
            _Step(
                history.prefix(start),
                metrics.Cases.of(history, start, stop).sample(_USERS_A_STEP, settings.seed),
            )
            for start, stop in itertools.pairwise(cuts)
        ]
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
        grids = {name: options(getattr(settings, name), grid) for name, grid in _SHAPES.items()}
        shape = best(list(itertools.product(*grids.values())), self._shape_qualities(grids, report))
        settings = dataclasses.replace(settings, **dict(zip(grids, shape, strict=True)))

        relative = [relative_ridge(self.history, settings, ridge) for ridge in _RIDGES]
        ridges = options(settings.ridge, _PAPER_RIDGES if settings.paper else relative)
        alphas = options(settings.alpha, _PAPER_ALPHAS if settings.paper else _ALPHAS)
        qualities = self._bandit_qualities(settings, ridges, alphas, arm_count, report)
        ridge, alpha = best(list(itertools.product(ridges, alphas)), qualities)
        return dataclasses.replace(settings, ridge=ridge, alpha=alpha)

    def _shape_qualities(
        self, grids: dict[str, Sequence[Any]], report: Report
    ) -> Iterator[tuple[Any, float]]:
        for count in grids["features"] if self.steps else ():
            report(f"Trying {count} features")
            features = self.features.first(count)
            for step, whitening in itertools.product(self.steps, grids["whitening"]):
                features = features.fold_in(step.past)
                qualities = _linear_qualities(
                    step, features, whitening, grids["half_life"], grids["intercept"]
                )
                yield from (((count, whitening, *rest), quality) for rest, quality in qualities)

    def _bandit_qualities(
        self,
        settings: Settings,
        ridges: Sequence[float],
        alphas: Sequence[float],
        arm_count: int,
        report: Report,
    ) -> Iterator[tuple[Any, float]]:
        for ridge in ridges if self.steps else ():
            report(f"Trying ridge {ridge:g}")
            features = self.features.first(int(settings._number("features")))
            model = RecommenderModel.fit(
                self.steps[0].past, features, dataclasses.replace(settings, ridge=ridge), arm_count
            )
            for step in self.steps:
                model = model if model.history is step.past else model.advance(step.past)
                for alpha in alphas:
                    model = dataclasses.replace(
                        model, settings=dataclasses.replace(model.settings, alpha=alpha)
                    )
                    yield (
                        (ridge, alpha),
                        step.quality(ArmRanker(model).top(step.cases.users, TOP_K)[1]),
                    )
            del model


def relative_ridge(history: History, settings: Settings, times: float) -> float:
    """Return a multiple of the weight of the heaviest item."""
    examples = history.examples
    weights = history.recency(settings._number("half_life"))[examples.last] * (examples.values != 0)
    return float(f"{times * max(np.bincount(examples.items, weights).max(), 1):.2g}")


def options(given: Any, grid: Sequence[Any]) -> Sequence[Any]:
    """Return what a setting may be."""
    return grid if given is None else [given]


def best(candidates: list[Any], qualities: Iterable[tuple[Any, float]]) -> Any:
    """Return the first candidate with the largest total. A lone one is not measured."""
    totals = dict.fromkeys(candidates, 0.0)
    for candidate, quality in qualities if len(candidates) > 1 else ():
        totals[candidate] += quality
    return max(candidates, key=totals.__getitem__)


def _linear_qualities(
    step: _Step,
    features: SvdFeatures,
    whitening: float,
    half_lives: Sequence[float],
    intercepts: Sequence[float],
) -> Iterator[tuple[tuple[float, float], float]]:
    """Score by xᵀb for each half-life and intercept."""
    past, users = step.past, step.cases.users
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
        for intercept in intercepts:
            top = best_columns(personal + intercept**2 * total[items], TOP_K)
            yield (half_life, intercept), step.quality(np.append(items, -1)[top])
