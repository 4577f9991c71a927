"""One replay of a log: warm up, then score each period before training on it."""

import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from psijax._inputs import checks
from psijax._tables.times import count_late
from psijax.datasets import Log
from psijax.recommend import metrics
from psijax.recommend.data import ordering
from psijax.recommend.data.feedback import Feedback
from psijax.recommend.data.history import History
from psijax.recommend.evaluation import simple_baselines, summary
from psijax.recommend.evaluation.baseline_tuning import NAMES, tuned
from psijax.recommend.model import blend_training, fitting
from psijax.recommend.model.ranking import ranker
from psijax.recommend.model.tuning import Report
from psijax.recommend.settings import Settings

WARM_UP = 0.8

_FEWEST_USERS = 20
_BEST_RATE = "best-rate"


def split(log: Log, periods: int, start: int | None = None) -> list[int]:
    """Return the rows at which the periods start, and the end.

    Periods are equally long in time, or in rows if the log does not tell its times apart. A few
    rows that are dated long after the rest go into the last period.
    """
    start = int(WARM_UP * len(log)) if start is None else start
    if start == 0:
        raise ValueError(f"{log.source} has too few rows to split")
    times = log.frame["time"].to_numpy()[start:] if "time" in log.frame else np.zeros(1)
    times = times if times[-1] > times[0] else np.arange(len(log) - start)
    edges = np.linspace(times[0], times[-1 - _count_late(times)], periods + 1)[:-1]
    return [*(start + np.searchsorted(times, edges)).tolist(), len(log)]


def _count_late(times: np.ndarray) -> int:
    return count_late(times, len(times) // 20)


class OfflineRun:
    """A log in the order of its replay, and where it is cut."""

    def __init__(self, rows: Log, periods: int) -> None:
        self.rows, self.history, start = rows, History.of(rows), None
        self.notes = []
        if arrangement := ordering.arrange(rows, self.history, 0, hold=1 - WARM_UP):
            self.history = self.history.take(arrangement.order).renumbered(np.zeros(0, int))
            start = len(rows) - arrangement.held if arrangement.held else None
            self.notes.append(arrangement.note)
        self.cuts = split(rows, min(checks.integer("periods", periods), len(rows)), start)
        if "time" in rows.frame and (
            late := _count_late(rows.frame["time"][self.cuts[0] :].to_numpy())
        ):
            row = rows.frame.row(-late, named=True)
            self.notes.append(
                f"{rows.source} has {late} row(s) long after the rest, such as that of user "
                f"{row['user']!r} and item {row['item']!r}, which go into the last period"
            )

    def warm_up(self, settings: Settings, report: Report) -> History:
        """Return the rows before the first period, with their meaning."""
        past = self.history.prefix(self.cuts[0])
        fitting.require_likes(past, settings)
        return fitting.interpret(past, settings, self.rows._worth, report)

    def run(
        self, settings: Settings, k: int, baselines: Sequence[str], report: Report
    ) -> dict[str, Any]:
        """Return what `evaluate` does."""
        k, (history, cuts) = checks.integer("k", k), (self.history, self.cuts)
        if unknown := set(baselines) - {*NAMES, _BEST_RATE}:
            raise ValueError(f"baselines must be of {[*NAMES, _BEST_RATE]}, got {sorted(unknown)}")
        spans = list(itertools.pairwise(cuts))
        cases = [metrics.Cases.of(history, *span) for span in spans]
        warm_up = self.warm_up(settings, report)
        by_rate = warm_up.feedback is Feedback.IMPRESSIONS
        if _BEST_RATE in baselines and not by_rate:
            raise ValueError(f"{_BEST_RATE} is for a log of impressions: see --impressions")
        notes = self._notes(sum(len(each.users) for each in cases), by_rate)

        began = time.perf_counter()
        model = fitting.fit_model(warm_up, settings, report, history.shape[1], copies=2)
        fit_seconds, score_seconds = time.perf_counter() - began, 0.0
        others = [name for name in baselines if name != _BEST_RATE]
        scorers = tuned(others, history, history.prefix(cuts[0]), settings.seed, report)
        if by_rate and baselines:
            scorers[_BEST_RATE] = simple_baselines.best_rate

        own, width = str(settings.algorithm), min(k, history.shape[1])
        lists: dict[str, list[np.ndarray]] = {name: [] for name in (own, *scorers)}
        rewards: dict[str, list[np.ndarray]] = {name: [] for name in lists}
        meant = history.taken_as(warm_up.feedback)
        for number, ((start, stop), each) in enumerate(zip(spans, cases, strict=True), 1):
            shown = metrics.Impressions.of(meant, start, stop) if by_rate else None
            users, past = shown.users if shown else each.users, history.prefix(start)
            report(f"Period {number} of {len(cases)}: scoring {len(users):,} users")
            if start > len(model.history):
                model = blend_training.advance(model, meant.prefix(start))
            began = time.perf_counter()
            found = {own: ranker(model).top(users, width)[1]}
            score_seconds += time.perf_counter() - began
            for name, scorer in scorers.items():
                found[name] = simple_baselines.top(scorer, past, users, width)
            for name, items in found.items():
                lists[name].append(items[np.searchsorted(users, each.users)])
                rewards[name] += [shown.matched(items)] if shown else []

        counts = [
            {
                "rows": stop - start,
                "users_scored": len(each.users),
                "cold_users": each.cold_users,
                "repeat_users": each.repeat_users,
            }
            for (start, stop), each in zip(spans, cases, strict=True)
        ]
        sizes = {"rows": len(history), "users": history.shape[0], "items": history.shape[1]}
        return {
            "log": {"source": self.rows.source, **sizes},
            "k": k,
            "settings": model.settings._for_json(infinity="inf"),
            "notes": notes,
            **{name: sum(each[name] for each in counts) for name in counts[0] if name != "rows"},
            "periods": counts,
            "fit_seconds": fit_seconds,
            "score_seconds": score_seconds,
            "state_bytes": model.states.nbytes,
            **summary.compare(lists, rewards, cases, model.history.shape[1], settings.seed),
        }

    def _notes(self, scored: int, by_rate: bool) -> list[str]:
        """Warn of what the figures must be read with."""
        notes, source = list(self.notes), self.rows.source
        if not scored:
            raise ValueError(
                f"{source}: no user in the last fifth of the log has an earlier row and a new "
                "item, so nobody can be scored. Are the user, item and time columns right?"
            )
        if scored < _FEWEST_USERS:
            notes.append(f"{source} has only {scored} users to score, so the figures say little")
        if by_rate:
            notes.append(
                f"{source} holds impressions, so hits favour whatever was shown most. Go by the "
                "rate, which is fair if the items were shown at random"
            )
        for note in notes:
            warnings.warn(note, stacklevel=4)
        return notes
