"""The baselines of `evaluate`, by name. Those with settings choose them on the warm-up."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.evaluation import item_baselines, simple_baselines
from psijax.recommend.evaluation.simple_baselines import RECENT_HALF_LIFE, Scorer, popular, pure_svd
from psijax.recommend.model.tuning import FEATURES, HALF_LIVES, TOP_K, Report, Validation
from psijax.recommend.settings import Settings

_EASE_RIDGES = (0.3, 0.03, 3.0)
_DAMPINGS = (0.0, 0.5, 1.0)


def _best_setting(on: Validation, candidates: Sequence[Any], make: Callable[[Any], Scorer]) -> Any:
    def quality(candidate: Any) -> float:
        top = partial(simple_baselines.top, make(candidate))
        return sum(step.quality(top(step.past, step.cases.users, TOP_K)) for step in on.steps)

    return max(candidates, key=quality) if on.steps else candidates[0]


def _pure_svd(on: Validation) -> Scorer:
    count = _best_setting(on, FEATURES, lambda each: pure_svd(on.features.first(each)))
    return pure_svd(SvdFeatures.fit(on.history, count, False, on.settings.seed))


def _tune_two(
    on: Validation, make: Callable[[float, float], Scorer], others: Sequence[float]
) -> Scorer:
    """Choose the half-life, and then the other setting."""
    half_life = _best_setting(on, HALF_LIVES, lambda each: make(each, others[0]))
    return make(half_life, _best_setting(on, others, lambda each: make(half_life, each)))


_MAKERS: dict[str, Callable[[Validation], Scorer]] = {
    "popular": lambda _: popular(math.inf),
    "recent": lambda _: popular(RECENT_HALF_LIFE),
    "recent-tuned": lambda on: popular(_best_setting(on, HALF_LIVES, popular)),
    "itemknn": lambda on: _tune_two(on, item_baselines.item_knn, _DAMPINGS),
    "ease": lambda on: _tune_two(on, item_baselines.ease, _EASE_RIDGES),
    "puresvd": _pure_svd,
    "random": lambda on: simple_baselines.random(on.settings.seed),
}
NAMES = tuple(_MAKERS)


def tuned(
    names: Sequence[str], whole: History, warm_up: History, seed: int, report: Report
) -> dict[str, Scorer]:
    """Return those that fit in memory. Of the `whole` log, only the sizes are looked at."""
    validation, scorers = Validation(warm_up, Settings(seed=seed)), {}
    for name in names:
        try:
            if name == "ease":
                item_baselines.require_room_for_ease(whole)
                if min(whole.shape) > (most := item_baselines.EASE_ITEMS):
                    message = f"ease ranks only the {most:,} items of most weight"
                    warnings.warn(message, stacklevel=3)
            report(f"Setting up {name}")
            scorers[name] = _MAKERS[name](validation)
        except MemoryError as error:
            warnings.warn(f"{name} is skipped, since it would not fit: {error}", stacklevel=3)
    return scorers
