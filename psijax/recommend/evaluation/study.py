"""The paper's offline protocol: `evaluate` for one run, and `Study` for many."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psijax._inputs import checks
from psijax.datasets import read_log
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.evaluation.baseline_tuning import NAMES as BASELINES
from psijax.recommend.evaluation.protocol import OfflineRun
from psijax.recommend.model import fitting
from psijax.recommend.model.fitting import quiet
from psijax.recommend.model.item_arms import padded_arm_count
from psijax.recommend.settings import Settings


class Study:
    """A log that is cut for the offline protocol, on which to compare settings and algorithms.

    Args:
        log: A path, a pandas or Polars frame, or anything else that `datasets.read_log` takes.
        periods: The number of test periods.

    Raises:
        ValueError: If the log cannot be read, with its line and column, or is too short to be cut.

    Attributes:
        warm_up_rows: The number of rows before the first period.

    Examples:
        >>> import psijax as pj
        >>> pj.recommend.Study(pj.datasets.synthetic_log(40, 14, 200)).warm_up_rows
        160
    """

    class Rows(NamedTuple):
        """What `rows` returns."""

        users: np.ndarray
        items: np.ndarray
        rewards: np.ndarray
        user_features: np.ndarray
        item_features: np.ndarray

    def __init__(self, log: Any, periods: int = 5) -> None:
        self._offline = OfflineRun(read_log(log), periods)

    @property
    def warm_up_rows(self) -> int:
        """The number of rows before the first period."""
        return self._offline.cuts[0]

    def choose(self, settings: Settings | None = None) -> Settings:
        """Choose the open settings on the warm-up, as `run` would.

        Args:
            settings: Those that are fixed. By default, none are.

        Returns:
            Complete settings, of which each run can then change a few.

        Raises:
            ValueError: If the settings do not suit the log.
            MemoryError: At once, if the job would not fit in memory.

        Examples:
            >>> import psijax as pj
            >>> pj.recommend.Study(pj.datasets.synthetic_log(40, 14, 200)).choose().shared
            True
        """
        settings = settings or Settings()
        warm_up = self._offline.warm_up(settings, quiet)
        return fitting.choose(warm_up, settings, padded_arm_count(warm_up.shape[1]), quiet)

    def run(
        self,
        settings: Settings | None = None,
        *,
        k: int = 10,
        baselines: Sequence[str] = BASELINES,
        progress: Callable[[str], None] = quiet,
    ) -> dict[str, Any]:
        """Run the protocol.

        Args:
            settings: How to model the log. What is left open is chosen on the training rows.
            k: Items recommended to a user.
            baselines: The names of those to run, which `evaluate` lists.
            progress: Called, as `print` is, with what was assumed and with each stage.

        Returns:
            What `evaluate` returns.

        Raises:
            ValueError: If a setting or a baseline's name is not valid.
            MemoryError: At once, if the job would not fit in memory.

        Examples:
            >>> import psijax as pj
            >>> study = pj.recommend.Study(pj.datasets.synthetic_log(40, 14, 200))
            >>> settings = pj.recommend.Settings(algorithm="diagonal", features=3)
            >>> list(study.run(settings, baselines=[])["models"])
            ['diagonal']
        """
        return self._offline.run(settings or Settings(), k, baselines, progress)

    def rows(self, features: int, seed: int = 0) -> Rows:
        """Return the whole log as arrays, with the paper's features, for a bandit of your own.

        Args:
            features: The rank of the SVD of the ratings, A ≈ UΣVᵀ.
            seed: The seed of the SVD.

        Returns:
            `users`, `items` and `rewards` for each row, with ids as numbers from 0, and the
            tables `user_features` (AV) and `item_features` (V), with the strongest first.

        Raises:
            ValueError: If `features` is not a positive integer.

        Examples:
            >>> import psijax as pj
            >>> rows = pj.recommend.Study(pj.datasets.synthetic_log(40, 14, 200)).rows(3)
            >>> rows.user_features[rows.users].shape, rows.item_features.shape
            ((200, 3), (14, 3))
        """
        history = self._offline.history
        found = SvdFeatures.fit(history, checks.integer("features", features), True, seed)
        users = found.users(history, np.arange(history.shape[0]))
        copies = history.users.copy(), history.items.copy(), history.rewards.copy()
        return self.Rows(*copies, users, found.items)


def evaluate(
    log: Any,
    settings: Settings | None = None,
    *,
    k: int = 10,
    periods: int = 5,
    baselines: Sequence[str] = BASELINES,
    columns: str | Sequence[str] | None = None,
    worth: str | Mapping[Any, float] | None = None,
    progress: Callable[[str], None] = quiet,
) -> dict[str, Any]:
    """Measure the recommender beside baselines, and return the figures as plain data.

    The SVD and the settings come from the first 80% of the rows alone. The rest is cut into
    `periods`. Each figure is a mean over the users scored in each period. If the log has no times
    and is grouped by user, a fifth of each user's rows is held out, with a warning.

    Args:
        log: A path, a pandas or Polars frame, or anything else that `datasets.read_log` takes.
        settings: How to model the log. What is left open is chosen on the training rows.
        k: Items recommended to a user.
        periods: The number of test periods.
        baselines: Any of popular, recent, recent-tuned, itemknn, ease, puresvd and random, and for
            impressions best-rate. One that would not fit in memory is skipped, with a warning.
        columns: The roles of the log's columns, if their names do not tell.
        worth: What each rating, count or event is worth. A row worth more than 0 is a hit.
        progress: Called, as `print` is, with what was assumed and with each stage.

    Returns:
        What `psijax evaluate --json` prints. Under `models`, each has `hit`, `ndcg`, `mrr`,
        `coverage`, `ci95` and `periods`. `difference` has ours minus those of the `baseline`
        with the most hits, and their paired `ci95`. For impressions each also has `rate`, the mean
        reward of the `matched` recommendations that were shown, and `rate_difference` compares
        that. `notes` repeats the warnings.

    Raises:
        ValueError: If the log cannot be read, with its line and column, or a setting or a
            baseline's name is not valid.
        MemoryError: At once, if the job would not fit in memory.

    Examples:
        >>> import psijax as pj
        >>> log = pj.datasets.synthetic_log(users=40, items=14, rows=200)
        >>> settings = pj.recommend.Settings(algorithm="diagonal", features=3)
        >>> result = pj.recommend.evaluate(log, settings, k=3, baselines=["popular"])
        >>> list(result["models"]), 0 < result["models"]["popular"]["hit"] < 1
        (['diagonal', 'popular'], True)

    References:
        Shustova, Sheshukova, Samsonov and Frolov, "Scalable LinUCB: Low-Rank Design Matrix Updates
        for Recommenders with Large Action Spaces".
    """
    offline = OfflineRun(read_log(log, columns, worth=worth), periods)
    return offline.run(settings or Settings(), k, baselines, progress)
