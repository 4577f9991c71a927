"""The baselines of `evaluate`, by name. Those with settings choose them on the warm-up."""

import math
import warnings
from collections.abc import Callable, Sequence

from psijax.recommend import neighbours, rankers
from psijax.recommend.features import Features
from psijax.recommend.history import History
from psijax.recommend.rankers import Scorer
from psijax.recommend.settings import Settings
from psijax.recommend.tuning import FEATURES, HALF_LIVES, Report, Validation

_EASE_RIDGES = (0.3, 0.03, 3.0)
_DAMPINGS = (0.0, 0.5, 1.0)


def _pure_svd(validation: Validation) -> Scorer:
    count = validation.best_scorer(
        FEATURES, lambda n: rankers.pure_svd(validation.features.first(n))
    )
    return rankers.pure_svd(
        Features.fit(validation.history, count, False, validation.settings.seed)
    )


def _in_turn(
    validation: Validation, make: Callable[[float, float], Scorer], others: Sequence[float]
) -> Scorer:
    """Choose the half-life, and then the other setting."""
    half_life = validation.best_scorer(HALF_LIVES, lambda each: make(each, others[0]))
    return make(half_life, validation.best_scorer(others, lambda each: make(half_life, each)))


_MAKERS: dict[str, Callable[[Validation], Scorer]] = {
    "popular": lambda _: rankers.popular(math.inf),
    "recent": lambda _: rankers.popular(rankers.RECENT_HALF_LIFE),
    "recent-tuned": lambda on: rankers.popular(on.best_scorer(HALF_LIVES, rankers.popular)),
    "itemknn": lambda on: _in_turn(on, neighbours.item_knn, _DAMPINGS),
    "ease": lambda on: _in_turn(on, neighbours.ease, _EASE_RIDGES),
    "puresvd": _pure_svd,
    "random": lambda on: rankers.random(on.settings.seed),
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
                neighbours.require_room_for_ease(whole)
                if min(whole.shape) > neighbours.EASE_ITEMS:
                    message = f"ease ranks only the {neighbours.EASE_ITEMS:,} items of most weight"
                    warnings.warn(message, stacklevel=3)
            report(f"Setting up {name}")
            scorers[name] = _MAKERS[name](validation)
        except MemoryError as error:
            warnings.warn(f"{name} is skipped, since it would not fit: {error}", stacklevel=3)
    return scorers
