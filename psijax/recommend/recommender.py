"""The recommender as its users see it: ids in, ids out."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from psijax.datasets import Log, read_log
from psijax.datasets.interactions.reading import LogFormat, read_like
from psijax.datasets.interactions.requested_ids import as_ids
from psijax.recommend import storage
from psijax.recommend.changes import RecommenderParts, known_among
from psijax.recommend.model.fitting import quiet
from psijax.recommend.model.item_arms import RecommenderModel
from psijax.recommend.model.tuning import Report
from psijax.recommend.serving import Server
from psijax.recommend.settings import Settings


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recommender:
    """An immutable recommender, with one linear bandit an item. Make one with `fit` or `load`.

    Attributes:
        users: The known user ids.
        items: The known item ids.
        retired: Those of them that are no longer recommended.
        settings: The settings, with those that were chosen filled in.

    Examples:
        >>> import polars as pl
        >>> import psijax as pj
        >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
        >>> recommender = pj.recommend.Recommender.fit(log)
        >>> recommender.users.to_list(), recommender.items.to_list()
        (['1', '2', '3'], ['a', 'b'])
    """

    _parts: RecommenderParts

    @classmethod
    def fit(
        cls,
        log: Any,
        settings: Settings | None = None,
        *,
        columns: str | Sequence[str] | None = None,
        worth: str | Mapping[Any, float] | None = None,
        progress: Callable[[str], None] = quiet,
    ) -> "Recommender":
        """Fit a recommender to a log. It remembers which columns it read, and their worth.

        Args:
            log: A path, a pandas or Polars frame, or anything else from `datasets.read_log`.
            settings: What is left open is chosen on the end of the log.
            columns: The roles of the log's columns, if their names do not tell.
            worth: What each rating, count or event is worth, as for `datasets.read_log`. By
                default, any value above 0 is a like, and any below is a dislike.
            progress: Called, as `print` is, with what was assumed and with each stage.

        Returns:
            The trained recommender.

        Raises:
            MemoryError: At once, if the job would not fit in memory.
            ValueError: If the log cannot be read, with its line and column, or the settings do not
                suit it.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> pj.recommend.Recommender.fit(log)
            Recommender(psi, 3 users, 2 items, 4 rows)
        """
        rows = read_log(log, columns, worth=worth)
        return cls(RecommenderParts.fit(rows, settings or Settings(), progress))

    def update(
        self,
        log: Any,
        *,
        columns: str | Sequence[str] | None = None,
        worth: str | Mapping[Any, float] | None = None,
    ) -> "Recommender":
        """Learn a later log, with its new users and items.

        The columns of the first log are looked for first. If the later one lacks a role that the
        first had, or has no rows, there is a warning.

        Args:
            log: A path, a pandas or Polars frame, or anything else that `datasets.read_log` takes.
            columns: The roles of the log's columns, if their names do not tell.
            worth: What each rating, count or event is worth, in this log and later ones. Events are
                added to those known.

        Returns:
            A new recommender. This one is unchanged.

        Raises:
            ValueError: If the log cannot be read, with its line and column.
            MemoryError: At once, if the job would not fit in memory.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender.update(pl.DataFrame({"user": [4], "item": ["c"]}))
            Recommender(psi, 4 users, 3 items, 5 rows)
        """
        return self._update(lambda earlier: read_like(earlier, log, columns, worth=worth), quiet)

    def _update(self, read: Callable[[LogFormat], Log], report: Report) -> "Recommender":
        return self._with_parts(self._parts.updated(read, report))

    def _with_parts(self, parts: RecommenderParts) -> "Recommender":
        return self if parts is self._parts else Recommender(parts)

    def refit(
        self, settings: Settings | None = None, *, progress: Callable[[str], None] = quiet
    ) -> "Recommender":
        """Fit afresh to the rows that the model holds, with a new SVD and new settings.

        Args:
            settings: What is left open is chosen anew. Pass the recommender's own to keep them.
            progress: Called, as `print` is, with what was assumed and with each stage.

        Returns:
            A new recommender, with the same users, items and worth.

        Raises:
            ValueError: If the settings do not suit the rows.
            MemoryError: At once, if the job would not fit in memory.

        Examples:
            >>> import psijax as pj
            >>> recommender = pj.recommend.Recommender.fit(pj.datasets.synthetic_log(40, 14, 200))
            >>> recommender.refit(pj.recommend.Settings(algorithm="diagonal"))
            Recommender(diagonal, 40 users, 14 items, 200 rows)
        """
        return self._with_parts(self._parts.refitted(settings or Settings(), progress))

    def add_items(self, items: Any) -> "Recommender":
        """Add items that have no rows yet, or bring back retired ones.

        Args:
            items: One id, many, or a frame with a column of them. Known ones stay as they are.

        Returns:
            A new recommender. To get the new items shown, let `recommend` explore.

        Raises:
            ValueError: If an id is missing or is not text or a number, or a frame has no clear
                column of ids.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender.add_items(["c"]).recommend(1)["item"].to_list()
            ['c']
        """
        return self._with_parts(self._parts.with_items(self._ids("items", items, "item")))

    def retire_items(self, items: Any) -> "Recommender":
        """Stop recommending items. Their rows, past and future, still say what users like.

        Args:
            items: One id, many, or a frame with a column of them. Unknown ones get a warning.

        Returns:
            A new recommender.

        Raises:
            ValueError: If an id is missing or is not text or a number, or a frame has no clear
                column of ids.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender.retire_items("a").recommend("new")["item"].to_list()
            ['b']
        """
        return self._with_parts(self._parts.with_retired(self._ids("items", items, "item")))

    def delete_users(self, users: Any, *, progress: Callable[[str], None] = quiet) -> "Recommender":
        """Remove users and their rows, and the items that only they had.

        The model is fitted afresh with its settings, so name many users at once.

        Args:
            users: One id, many, or a frame with a column of them. Unknown ones get a warning.
            progress: Called, as `print` is, with what was assumed and with each stage.

        Returns:
            A new recommender. Save it over the old file.

        Raises:
            ValueError: If an id is not valid, or no rows would be left.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender.delete_users(1)
            Recommender(psi, 2 users, 2 items, 2 rows)
        """
        ids = self._ids("users", users, "user")
        return self._with_parts(self._parts.without_users(ids, progress))

    def recommend(
        self,
        users: Any = None,
        k: int = 10,
        *,
        exclude_seen: bool = True,
        allowed: Iterable[Any] | None = None,
        explore: float | None = None,
        seed: int | None = None,
    ) -> pl.DataFrame:
        """Return the best items for each user.

        Args:
            users: One id, many, or a frame with a column of them. By default, every known user. An
                unknown user gets the most popular items, with their counts as scores (or, for
                impressions, their rates) and "popular" as the source.
            k: Items a user. There are fewer rows if fewer items are left.
            exclude_seen: Leave out the items that the user has a row for.
            allowed: Recommend only these items. They must be in a log, or have been added.
            explore: The probability that a place goes to a drawn item, and not to the best one
                left. Little-known items are drawn most, and have "explore" as the source.
            seed: The same seed gives a user the same draws, so change it from visit to visit. By
                default, they are new each time.

        Returns:
            A Polars frame of `user, rank, item, score, source`, best first for each user. With
            `explore` it also has the `probability` of the item in its place, given those above it.

        Raises:
            ValueError: If an id, `k` or `explore` is not valid.

        Examples:
            >>> import polars as pl
            >>> import psijax as pj
            >>> log = pl.DataFrame({"user": [1, 1, 2, 3], "item": ["a", "b", "a", "b"]})
            >>> recommender = pj.recommend.Recommender.fit(log)
            >>> recommender.recommend([2, "new"], k=1).drop("score").rows()
            [('2', 1, 'b', 'model'), ('new', 1, 'a', 'popular')]
        """
        names = self.users if users is None else self._ids("users", users, "user")
        return self._server.table(names, k, exclude_seen, self._offered(allowed), explore, seed)

    def _offered(self, allowed: Iterable[Any] | None) -> np.ndarray:
        if allowed is None:
            return self._parts.active
        ids = self._ids("allowed", allowed, "item")
        fate = "cannot be recommended until they are added"
        offered = np.zeros_like(self._parts.active)
        offered[known_among(ids, self._model.history.item_index, "allowed item", fate)] = True
        return offered & self._parts.active

    def _ids(self, argument: str, given: Any, role: str) -> pl.Series:
        return as_ids(argument, given, role, self._parts.log_format.columns)

    @cached_property
    def _server(self) -> Server:
        return Server(self._model)

    @property
    def _model(self) -> RecommenderModel:
        return self._parts.model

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

    @property
    def retired(self) -> pl.Series:
        """The items that are no longer recommended."""
        return self.items.filter(~self._parts.active)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, as `psijax.save` does.

        Args:
            path: A local file. It will hold every row, so share it as you would the log.

        Raises:
            OSError: If the file cannot be written. An older one is then still whole.

        Examples:
            >>> import os
            >>> import tempfile
            >>> import psijax as pj
            >>> recommender = pj.recommend.Recommender.fit(pj.datasets.synthetic_log(40, 14, 200))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     recommender.save(f"{folder}/model.npz")
            ...     os.listdir(folder)
            ['model.npz']
        """
        storage.write(path, self._parts)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Recommender":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The model file.

        Returns:
            The recommender.

        Raises:
            ValueError: If the file is damaged, foreign or newer.
            OSError: If the file does not exist, or cannot be read.

        Examples:
            >>> import tempfile
            >>> import psijax as pj
            >>> recommender = pj.recommend.Recommender.fit(pj.datasets.synthetic_log(40, 14, 200))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     recommender.save(f"{folder}/model.npz")
            ...     pj.recommend.Recommender.load(f"{folder}/model.npz")
            Recommender(psi, 40 users, 14 items, 200 rows)
        """
        return cls(storage.read(path))

    def __repr__(self) -> str:
        history = self._model.history
        sizes = f"{history.shape[0]:,} users, {history.shape[1]:,} items, {len(history):,} rows"
        return f"Recommender({self.settings.algorithm}, {sizes})"
