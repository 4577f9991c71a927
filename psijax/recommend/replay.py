"""Learning the shared part, from what users went on to like at the end of the training data."""

import itertools
from collections.abc import Iterator

import numpy as np

from psijax.recommend import logit, metrics, shared
from psijax.recommend.features import Features
from psijax.recommend.history import History
from psijax.recommend.model import Model
from psijax.recommend.scoring import WithShared
from psijax.recommend.settings import Settings
from psijax.recommend.tuning import CUTS, Report

# A short log has few returning users, so the fifth before its last is replayed too.
_EARLIER_CUTS, _SHORT_ROWS = (0.6, 0.65, 0.7, 0.75, 0.8), 300_000
_USERS_A_STEP = 600
_STRONGEST, _OTHERS = 170, 30  # of each shortlist


def learn_weights(
    history: History, settings: Settings, arm_count: int, report: Report
) -> np.ndarray:
    """Return β. Each step is described by a model that has learnt only the rows before it."""
    lessons: list[tuple[np.ndarray, np.ndarray]] = []
    for cuts in [_EARLIER_CUTS] * (len(history) <= _SHORT_ROWS) + [CUTS]:
        report(f"Replaying the rows from {cuts[0]:.0%} to {cuts[-1]:.0%}, to learn the shared part")
        rows = sorted({max(int(cut * len(history)), 1) for cut in cuts})
        lessons += _lessons(history, rows, settings, arm_count)
    if not lessons:
        report("No user came back for a new item, so the shared part keeps its default weights")
        return shared.PRIOR
    signals, gains = (np.stack(each) for each in zip(*lessons, strict=True))
    return logit.fit(signals, gains, shared.PRIOR)


def _lessons(
    history: History, cuts: list[int], settings: Settings, arm_count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    model, future = None, history.prefix(cuts[0])
    for start, stop in itertools.pairwise(cuts):
        past, future = future, history.prefix(stop)
        users = metrics.Cases.of(history, start, stop).sample(_USERS_A_STEP, settings.seed).users
        if not len(users):
            continue
        if model is None:
            features = Features.fit(past, int(settings._number("features")), False, settings.seed)
            model = Model.fit(past, features, settings, arm_count)
        else:
            model = model.advance(past)
        worths = future.signal[users]
        for at, (items, signals, _) in enumerate(WithShared(model).shortlists(users, 1)):
            order = np.argsort(-(signals * np.abs(signals) ** 3).sum(axis=0), kind="stable")
            rest = order[_STRONGEST:]
            order = np.append(order[:_STRONGEST], rest[:: max(len(rest) // _OTHERS, 1)][:_OTHERS])
            gains = np.maximum(worths[[at]].toarray()[0, items[order]], 0)
            if gains.any():
                # A user with n new items counts as √n, so that a few busy ones cannot decide.
                gains *= np.sqrt(np.count_nonzero(gains)) / gains.sum()
                missing = (0, _STRONGEST + _OTHERS - len(order))
                yield (
                    np.pad(signals.T[order], (missing, (0, 0))),
                    np.pad(gains, missing, constant_values=np.nan),
                )
