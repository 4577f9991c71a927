"""Teaching the blend: users are scored before their later rows are learnt."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from psijax.recommend import metrics
from psijax.recommend.blend.logit import Logit
from psijax.recommend.blend.signals import PRIOR
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.model.item_arms import RecommenderModel
from psijax.recommend.model.ranking import BlendRanker
from psijax.recommend.model.tuning import CUTS, Report, rows_at
from psijax.recommend.settings import Settings

# A short log has few returning users, so the fifth before its last is replayed too.
_EARLIER_CUTS, _SHORT_ROWS = (0.6, 0.65, 0.7, 0.75, 0.8), 300_000
_USERS_A_STEP = 600
_STRONGEST, _OTHERS = 170, 30  # of each shortlist
_HALF_LIFE = 0.3  # of what it has learnt, as a share of the log

_Sample = tuple[np.ndarray, np.ndarray]  # one user's signals and gains


def learn_blend(history: History, settings: Settings, arm_count: int, report: Report) -> Logit:
    """Replay the end of a history, in steps whose arms know only the rows before them."""
    samples: list[_Sample] = []
    for cuts in [_EARLIER_CUTS] * (len(history) <= _SHORT_ROWS) + [CUTS]:
        report(f"Replaying the rows from {cuts[0]:.0%} to {cuts[-1]:.0%}, to learn the blend")
        samples += _replayed(history, rows_at(cuts, history), settings, arm_count)
    if not samples:
        report("No user came back for a new item, so the blend keeps its default weights")
    return _fit_blend(Logit.around(PRIOR), samples)


def advance(model: RecommenderModel, history: History) -> RecommenderModel:
    """Do `RecommenderModel.advance`, and teach the blend too."""
    if model.blend is not None:
        age = 1 - len(model.history) / len(history)
        users = _returning(history, len(model.history), model.settings)
        if len(users):
            faded = model.blend.forget(0.5 ** (age / _HALF_LIFE))
            blend = _fit_blend(faded, [*_samples(model, history, users)])
            model = dataclasses.replace(model, blend=blend)
    return model.advance(history)


def _fit_blend(before: Logit, samples: list[_Sample]) -> Logit:
    return before.learn(*map(np.stack, zip(*samples, strict=True))) if samples else before


def _returning(history: History, start: int, settings: Settings) -> np.ndarray:
    return metrics.Cases.of(history, start, len(history)).sample(_USERS_A_STEP, settings.seed).users


def _replayed(
    history: History, cuts: list[int], settings: Settings, arm_count: int
) -> Iterator[_Sample]:
    model, future, count = None, history.prefix(cuts[0]), int(settings._number("features"))
    for start, stop in itertools.pairwise(cuts):
        past, future = future, history.prefix(stop)
        if not len(users := _returning(future, start, settings)):
            continue
        if model is None:
            features = SvdFeatures.fit(past, count, False, settings.seed)
            model = RecommenderModel.fit(past, features, settings, arm_count)
        else:
            model = model.advance(past)
        yield from _samples(model, future, users)


def _samples(model: RecommenderModel, future: History, users: np.ndarray) -> Iterator[_Sample]:
    worths = future.signal[users]
    # That an item with no rows was liked says nothing about what rows are worth.
    shortlists = BlendRanker(model).shortlists(users, 1, allowed=model.history.item_counts > 0)
    for at, (items, signals, _) in enumerate(shortlists):
        order = np.argsort(-(signals * np.abs(signals) ** 3).sum(axis=0), kind="stable")
        rest = order[_STRONGEST:]
        order = np.append(order[:_STRONGEST], rest[:: max(len(rest) // _OTHERS, 1)][:_OTHERS])
        gains = np.maximum(worths[[at]].toarray()[0, items[order]], 0)
        if gains.any():
            # A user with n new items counts as √n, so that a few busy ones cannot decide.
            gains *= np.sqrt(np.count_nonzero(gains)) / gains.sum()
            missing = (0, _STRONGEST + _OTHERS - len(order))
            signals = np.pad(signals.T[order], (missing, (0, 0)))
            yield signals, np.pad(gains, missing, constant_values=np.nan)
