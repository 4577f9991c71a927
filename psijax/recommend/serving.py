"""From a model's scores to the table that `recommend` returns."""

from functools import cached_property
from numbers import Real

import numpy as np
import polars as pl

from psijax._inputs import checks
from psijax.recommend import exploring
from psijax.recommend.data.feedback import Feedback
from psijax.recommend.model.item_arms import RecommenderModel
from psijax.recommend.model.ranking import ArmRanker, BlendRanker, ranker

_SOURCES = pl.Series(["popular", "model", "explore"])
_EXPLORED = 2


class Server:
    """Keeps what one request after another would otherwise work out again."""

    def __init__(self, model: RecommenderModel) -> None:
        self._model, self._history = model, model.history

    @cached_property
    def _ranker(self) -> ArmRanker | BlendRanker:
        return ranker(self._model)

    @cached_property
    def _for_unknown_users(self) -> tuple[np.ndarray, np.ndarray]:
        """Each item's score for an unknown user, and the items from best to worst."""
        if self._history.feedback is Feedback.IMPRESSIONS:
            scores = self._history.rates(self._model.settings._number("half_life")).items
        else:
            scores = self._history.item_worth(np.inf)
        return scores, np.argsort(-scores, kind="stable")

    def table(
        self,
        names: pl.Series,
        k: int,
        exclude_seen: bool,
        offered: np.ndarray,
        explore: float | None,
        seed: int | None,
    ) -> pl.DataFrame:
        """Return each user's list, from the items that are `offered`."""
        k = min(checks.integer("k", k), len(offered))
        if explore is not None and not (isinstance(explore, Real) and 0 <= float(explore) <= 1):
            raise ValueError(f"explore must be a share from 0 to 1, got {explore!r}")
        seed = None if seed is None else checks.integer("seed", seed, minimum=0)
        users = self._history.user_index.positions(names)
        known = users >= 0
        scores, items = np.zeros((len(names), k), np.float32), np.full((len(names), k), -1)
        if known.any():
            scores[known], items[known] = self._ranker.top(users[known], k, exclude_seen, offered)
        if not known.all():
            counts, best = self._for_unknown_users
            best = best[offered[best]][:k]
            scores[~known, : len(best)], items[~known, : len(best)] = counts[best], best
        sources = np.repeat(known[:, None], k, axis=1).astype(int)
        probabilities = np.ones(items.shape)

        if explore:
            odds = exploring.odds(self._history.item_counts, offered)
            for at, rng in enumerate(exploring.generators(seed, names)):
                shares, best = odds.copy(), items[at][items[at] >= 0]
                if exclude_seen and known[at]:
                    shares[self._history.seen_by(users[at])] = 0
                chosen, chances, drawn = exploring.fill(best, shares, explore, rng)
                probabilities[at, : len(chosen)] = chances
                if drawn.any():
                    own = self._scores(users[at], chosen)
                    items[at, : len(chosen)], scores[at, : len(chosen)] = chosen, own
                    sources[at, np.flatnonzero(drawn)] = _EXPLORED

        rows, ranks = np.nonzero(items >= 0)
        columns = {
            "user": _gathered(names, rows),
            "rank": ranks + 1,
            "item": _gathered(self._history.item_ids, items[rows, ranks]),
            "score": scores[rows, ranks],
            "source": _gathered(_SOURCES, sources[rows, ranks]),
        }
        if explore is not None:
            columns["probability"] = probabilities[rows, ranks]
        return pl.DataFrame(columns)

    def _scores(self, user: int, items: np.ndarray) -> np.ndarray:
        return self._for_unknown_users[0][items] if user < 0 else self._ranker.scores(user, items)


def _gathered(texts: pl.Series, places: np.ndarray) -> pl.Series:
    """Polars' own `gather` takes as long for one place as this does for a hundred."""
    if len(places) > 100:
        return texts.gather(places)
    return pl.Series([texts.item(at) for at in places.tolist()], dtype=pl.String)
