"""The recommender as its users see it: ids in, ids out."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from psijax import checks
from psijax.datasets import Log, read_log
from psijax.datasets.logs import ids as matching
from psijax.datasets.logs.columns import WITHOUT, Choice
from psijax.datasets.logs.requests import as_ids
from psijax.datasets.logs.sources import read_like
from psijax.datasets.logs.tables import NoRowsError
from psijax.recommend import files, memory
from psijax.recommend.fitting import fit_model, quiet
from psijax.recommend.history import History
from psijax.recommend.model import Model, room_for
from psijax.recommend.settings import Settings


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recommender:
    """An immutable recommender, with one linear bandit an item. Make one with `fit` or `load`.

    Attributes:
        users: The known user ids.
        items: The known item ids.
        settings: The settings, with those that were chosen filled in.

    Examples:
        >>> import polars as pl
        >>> import psijax as pj
        >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
        >>> recommender = pj.recommend.Recommender.fit(log)
        >>> recommender.users.to_list(), recommender.items.to_list()
        (['1', '2', '3'], ['a', 'b'])
    """

    _model: Model
    _last_time: float | None
    _columns: Choice | None = None

    @classmethod
    def fit(
        cls,
        log: Any,
        settings: Settings | None = None,
        *,
        columns: str | Sequence[str] | None = None,
        progress: Callable[[str], None] = quiet,
    ) -> "Recommender":
        """Fit a recommender to a log. It remembers which columns it read.

        Args:
            log: A path, a pandas or Polars frame, or anything else from `datasets.read_log`.
            settings: What is left open is chosen on the last fifth of the log.
            columns: The roles of the log's columns, if their names do not tell.
            progress: Called with a line of text as each stage starts, as `print` is.

        Returns:
            The trained recommender.

        Raises:
            MemoryError: At once, if the job would not fit in memory.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender
            Recommender(psi, 3 users, 2 items, 4 rows)
        """
        rows = read_log(log, columns)
        history = History.of(rows)
        model = fit_model(history, settings or Settings(), room_for(history.shape[1]), progress)
        return cls(model, _time(rows, -1), rows._choice)

    def update(self, log: Any, *, columns: str | Sequence[str] | None = None) -> "Recommender":
        """Learn a later log, with its new users and items.

        The columns of the first log are looked for first. If the later one lacks a role that the
        first had, or has no rows, there is a warning.

        Args:
            log: As for `fit`.
            columns: As for `fit`.

        Returns:
            A new recommender. This one is unchanged.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender.update(pl.DataFrame({"user": [4], "item": ["c"]}))
            Recommender(psi, 4 users, 3 items, 5 rows)
        """
        return self._update(lambda remembered: read_like(remembered, log, columns))

    def _update(self, read: Callable[[Choice | None], Log]) -> "Recommender":
        """Do `update` with a reader that is told the columns of the first log."""
        try:
            rows, before = read(self._columns), self._last_time
            if not len(rows):
                raise NoRowsError(f"{rows.source} has no rows")
        except NoRowsError as error:
            warnings.warn(f"{error}, so the model is unchanged", stacklevel=3)
            return self
        self._point_out_lacking_roles(rows)
        start, end = _time(rows, 0), _time(rows, -1)
        if before is not None and start is not None and start < before:
            warnings.warn(
                f"{rows.source} starts before the model's last row. It is learnt as if it were "
                "later, and rows that the model already had now count twice",
                stacklevel=3,
            )
        model = self._model.merged()
        history = model.history.extend(rows)
        count = len(self._model.features.strengths)
        memory.require(history, self.settings, count, room_for(history.shape[1]), copies=1)
        latest = max((time for time in (before, end) if time is not None), default=None)
        return Recommender(model.advance(history), latest, self._columns or rows._choice)

    def _point_out_lacking_roles(self, rows: Log) -> None:
        names = self._columns.wanted if self._columns else {}
        # A file that does not name its columns still shows which it had.
        had = {
            "reward": (self._model.history.rewards != 1).any(),
            "time": self._last_time is not None,
        }
        for role, shown in had.items():
            named = names.get(role, "_") != "_"
            if role not in rows.frame and (named or (shown and role not in names)):
                warnings.warn(
                    f"{rows.source} has no {role} column, but the model was fitted with one"
                    f"{f' ({names[role]!r})' if named else ''}, so {WITHOUT[role]}",
                    stacklevel=4,
                )

    def recommend(
        self,
        users: Any = None,
        k: int = 10,
        *,
        exclude_seen: bool = True,
        allowed: Iterable[Any] | None = None,
    ) -> pl.DataFrame:
        """Return the best items for each user.

        Args:
            users: One id, many, or a frame with a column of them. By default, every known user. An
                unknown user gets the most popular items, with their counts as scores and "popular"
                as the source.
            k: Items a user. There are fewer rows if fewer items are left.
            exclude_seen: Leave out the items that the user has a row for.
            allowed: Recommend only these items. Those never seen in a log cannot be scored.

        Returns:
            A Polars frame of `user, rank, item, score, source`, best first for each user.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender.recommend([2, "new"], k=1).drop("score").rows()
            [('2', 1, 'b', 'model'), ('new', 1, 'a', 'popular')]
        """
        history = self._model.history
        k = min(checks.integer("k", k), history.shape[1])
        names = history.user_ids if users is None else as_ids("users", users, "user", self._columns)
        numbers = np.array([self._user_numbers.get(name, -1) for name in names], int)
        if (numbers < 0).any():
            numbers[numbers < 0] = matching.positions(names.filter(numbers < 0), history.user_ids)
        known, offered = numbers >= 0, None if allowed is None else self._offered(allowed)
        scores, items = np.zeros((len(names), k), np.float32), np.full((len(names), k), -1)
        scores[known], items[known] = self._model.top(numbers[known], k, exclude_seen, offered)
        if not known.all():
            counts = history.popularity()
            best = np.argsort(-counts, kind="stable")
            best = (best if offered is None else best[offered[best]])[:k]
            scores[~known, : len(best)], items[~known, : len(best)] = counts[best], best
        rows, ranks = np.nonzero(items >= 0)
        return pl.DataFrame(
            {
                "user": names.gather(rows),
                "rank": ranks + 1,
                "item": history.item_ids.gather(items[rows, ranks]),
                "score": scores[rows, ranks],
                "source": pl.Series(["popular", "model"]).gather(known[rows].astype(int)),
            }
        )

    def _offered(self, allowed: Iterable[Any]) -> np.ndarray:
        ids = as_ids("allowed", allowed, "item", self._columns).unique(maintain_order=True)
        numbers = matching.positions(ids, self.items).to_numpy()
        offered = np.isin(np.arange(len(self.items)), numbers)
        if len(unknown := ids.filter(numbers < 0)):
            warnings.warn(
                f"{len(unknown)} allowed item(s), such as {unknown[0]!r}, are in no log that the "
                "model has learnt, and cannot be recommended",
                stacklevel=3,
            )
        return offered

    @cached_property
    def _user_numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.users)}

    @property
    def settings(self) -> Settings:
        """The settings, with those that were chosen filled in."""
        return self._model.settings

    @property
    def users(self) -> pl.Series:
        """The known user ids."""
        return self._model.history.user_ids.alias("user")

    @property
    def items(self) -> pl.Series:
        """The known item ids."""
        return self._model.history.item_ids.alias("item")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, as `psijax.save` does.

        Args:
            path: A local file. It will hold every row, so share it as you would the log.

        Examples:
            >>> import os
            >>> import tempfile
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     recommender.save(f"{folder}/model.npz")
            ...     os.listdir(folder)
            ['model.npz']
        """
        files.write(path, self._model, self._last_time, self._columns)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Recommender":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The model file.

        Returns:
            The recommender.

        Raises:
            ValueError: If the file is damaged, foreign or newer.

        Examples:
            >>> import tempfile
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     recommender.save(f"{folder}/model.npz")
            ...     pj.recommend.Recommender.load(f"{folder}/model.npz")
            Recommender(psi, 3 users, 2 items, 4 rows)
        """
        return cls(*files.read(path))

    def __repr__(self) -> str:
        history = self._model.history
        sizes = f"{history.shape[0]:,} users, {history.shape[1]:,} items, {len(history):,} rows"
        return f"Recommender({self.settings.algorithm}, {sizes})"


def _time(log: Log, row: int) -> float | None:
    return log.frame["time"][row] if "time" in log.frame else None
