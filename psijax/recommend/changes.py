"""All that a recommender holds, and the changes that can be made to it."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from psijax._tables import ids as id_matching
from psijax._tables.raw_table import NoRowsError
from psijax.datasets import Log
from psijax.datasets.interactions.column_choice import WITHOUT
from psijax.datasets.interactions.reading import LogFormat
from psijax.recommend.data import ordering
from psijax.recommend.data.feedback import Feedback, assumption, looks_like_impressions
from psijax.recommend.data.history import History
from psijax.recommend.model import blend_training, fitting
from psijax.recommend.model.item_arms import RecommenderModel, padded_arm_count, require_memory
from psijax.recommend.model.tuning import Report
from psijax.recommend.settings import Settings

_CALLER = 4  # the stack level of the user's own line


@dataclasses.dataclass(frozen=True, eq=False)
class RecommenderParts:
    """A model, and what is known of its logs and its catalogue. No change is made in place."""

    model: RecommenderModel
    last_time: float | None
    log_format: LogFormat
    retired: pl.Series

    @classmethod
    def fit(cls, rows: Log, settings: Settings, report: Report) -> Self:
        """Learn a first log."""
        history = fitting.interpret(History.of(rows), settings, rows._worth, report)
        fitting.require_likes(history, settings)
        if arranged := _arranged(rows, history, settings, report):
            history = arranged.renumbered(spared=np.zeros(0, int))
        model = fitting.fit_model(history, settings, report)
        log_format = LogFormat(rows._choice, rows._worth)
        return cls(model, _time(rows, -1), log_format, pl.Series([], dtype=pl.String))

    def updated(self, read: Callable[[LogFormat], Log], report: Report) -> Self:
        """Learn a later log, from a reader that is told how the first was read."""
        try:
            rows, before = read(self.log_format), self.last_time
            if not len(rows):
                raise NoRowsError(f"{rows.source} has no rows")
        except NoRowsError as error:
            warnings.warn(f"{error}, so the model is unchanged", stacklevel=_CALLER)
            return self
        self._warn_of_lacking_roles(rows)
        start, end = _time(rows, 0), _time(rows, -1)
        if before is not None and start is not None and start < before:
            warnings.warn(
                f"{rows.source} starts before the model's last row. It is learnt as if it were "
                "later, and rows that the model already had now count twice or as more recent",
                stacklevel=_CALLER,
            )
        model = self.model.upgraded()
        history, settings = model.history, model.settings
        if rows._worth and history.feedback is Feedback.LIKES:
            # Until now, each like was worth 1.
            rewards = np.sign(history.rewards)
            history = dataclasses.replace(history, rewards=rewards, feedback=Feedback.GRADED)
        history = history.extend(rows)
        if not settings.paper:
            report(assumption(history.feedback, history.rewards[-len(rows) :]))
        undecided = history.feedback is Feedback.LIKES and settings.impressions is None
        if undecided and looks_like_impressions(history.rewards):
            warnings.warn(
                "the model's rows look like impressions, but it takes them as likes and ranks by "
                "count. To rank by rate, refit it",
                stacklevel=_CALLER,
            )
        return dataclasses.replace(
            self,
            model=_advanced(model, _arranged(rows, history, settings, report) or history),
            last_time=max((time for time in (before, end) if time is not None), default=None),
            log_format=LogFormat(
                self.log_format.columns or rows._choice, rows._worth or self.log_format.worth
            ),
        )

    def _warn_of_lacking_roles(self, rows: Log) -> None:
        names = self.log_format.columns.wanted if self.log_format.columns else {}
        # A file that does not name its columns still shows which it had.
        rewards = self.model.history.rewards
        had = {"reward": (rewards != 1).any(), "time": self.last_time is not None}
        for role, shown in had.items():
            named = names.get(role, "_") != "_"
            if role not in rows.frame and (named or (shown and role not in names)):
                warnings.warn(
                    f"{rows.source} has no {role} column, but the model was fitted with one"
                    f"{f' ({names[role]!r})' if named else ''}, so {WITHOUT[role]}",
                    stacklevel=_CALLER + 1,
                )

    def refitted(self, settings: Settings, report: Report) -> Self:
        """Learn the stored rows afresh."""
        history = self.model.history.merged()[0]
        history = fitting.interpret(history, settings, self.log_format.worth, report)
        fitting.require_likes(history, settings)
        model = fitting.fit_model(history, settings, report)
        return dataclasses.replace(self, model=model)

    def without_users(self, ids: pl.Series, report: Report) -> Self:
        """Learn the rows of the other users afresh, since the SVD and the arms mix them all."""
        settings = self.model.settings
        history = self.model.history.merged(count_once=not settings.paper)[0]
        gone = np.isin(history.users, known_among(ids, history.user_index, "user"))
        if not gone.any():
            return self
        if gone.all():
            raise ValueError("these are all of the model's users: delete the model itself")
        spared = history.item_counts == 0
        spared[history.item_index.positions(self.retired)] = True
        history = history.take(~gone).renumbered(np.flatnonzero(spared))
        report(f"Learning the other users afresh, without {gone.sum():,} rows")
        model = fitting.fit_model(history, settings, report)
        last_time = None if gone[-1] else self.last_time
        return dataclasses.replace(self, model=model, last_time=last_time)

    def with_items(self, ids: pl.Series) -> Self:
        """Add these items, or bring them back."""
        if (broken := (ids == "") | ids.str.contains(r"[\r\n\x00]")).any():
            raise ValueError(
                f"an item's id must be one line of text, got {ids.filter(broken)[0]!r}"
            )
        model = self.model
        if len(id_matching.extended(model.history.item_ids, ids)) > model.history.shape[1]:
            model = model.upgraded()
            known = id_matching.extended(model.history.item_ids, ids)
            model = _advanced(model, dataclasses.replace(model.history, item_ids=known))
        retired = self.retired.filter(~id_matching.is_among(self.retired, ids))
        return dataclasses.replace(self, model=model, retired=retired)

    def with_retired(self, ids: pl.Series) -> Self:
        """Stop offering these items."""
        history = self.model.history
        retired = history.item_ids.gather(known_among(ids, history.item_index, "item"))
        return dataclasses.replace(self, retired=id_matching.extended(self.retired, retired))

    @cached_property
    def active(self) -> np.ndarray:
        """Which items are not retired."""
        return ~id_matching.is_among(self.model.history.item_ids, self.retired)


def known_among(
    ids: pl.Series, known: id_matching.IdIndex, noun: str, fate: str = "are left alone"
) -> np.ndarray:
    """Return the numbers of the ids that are known, and warn of the others."""
    ids = ids.unique(maintain_order=True)
    numbers = known.positions(ids)
    if len(unknown := ids.filter(numbers < 0)):
        warnings.warn(
            f"{len(unknown)} {noun}(s), such as {unknown[0]!r}, are not in the model, and {fate}",
            stacklevel=_CALLER,
        )
    return numbers[numbers >= 0]


def _advanced(model: RecommenderModel, history: History) -> RecommenderModel:
    arm_count = padded_arm_count(history.shape[1])
    require_memory(history, model.settings, len(model.features.strengths), arm_count, copies=1)
    return blend_training.advance(model, history)


def _arranged(rows: Log, history: History, settings: Settings, report: Report) -> History | None:
    """A half-life that was set by hand refers to the order of the rows as they were written."""
    if settings.half_life and not (settings.shared or settings.impressions):
        return None
    if arrangement := ordering.arrange(rows, history, settings.seed):
        report(arrangement.note)
        return history.take(arrangement.order)
    return None


def _time(log: Log, row: int) -> float | None:
    return log.frame["time"][row] if "time" in log.frame else None
