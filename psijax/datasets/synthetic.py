"""A synthetic log, for trying things offline and for benchmarks. It is not real data."""

import numpy as np
import polars as pl

from psijax._inputs import checks

_TASTES = 20
_YEAR = 365 * 86_400


def synthetic_log(
    users: int = 3000, items: int = 500, rows: int = 30_000, seed: int = 0
) -> pl.DataFrame:
    """Return made-up `user, item, rating, timestamp` rows over one year.

    Every user and item appears at least once. Item popularity is ∝ 1/index, users' activity is
    heavy-tailed too, and most of a user's rows come from one of 20 groups of items.

    Args:
        users: The number of users.
        items: The number of items.
        rows: The number of rows, at least as many as either.
        seed: The same seed gives the same rows.

    Returns:
        A Polars frame, in order of time.

    Raises:
        ValueError: If a number is not a positive integer, or `rows` is too few.

    Examples:
        >>> import psijax as pj
        >>> pj.datasets.synthetic_log(users=30, items=10, rows=100).shape
        (100, 4)
    """
    users, items = checks.integer("users", users), checks.integer("items", items)
    rows = checks.integer("rows", rows, minimum=max(users, items))
    rng = np.random.default_rng(seed)

    def heavy_tailed(count: int, size: int, power: float) -> np.ndarray:
        shares = np.arange(1.0, count + 1) ** -power
        return rng.choice(count, size, p=shares / shares.sum())

    user = rng.permutation(np.append(np.arange(users), heavy_tailed(users, rows - users, 0.5)))
    item = heavy_tailed(items, rows, 1.0)
    own_group = item - item % _TASTES + user % _TASTES
    item = np.where((rng.random(rows) < 0.7) & (own_group < items), own_group, item)
    item[rng.choice(rows, items, replace=False)] = np.arange(items)
    return pl.DataFrame(
        {
            "user": "synthetic-user-" + pl.Series(user).cast(pl.String),
            "item": "synthetic-item-" + pl.Series(item).cast(pl.String),
            "rating": rng.choice(5, rows, p=[0.1, 0.05, 0.1, 0.2, 0.55]) + 1.0,
            "timestamp": 1_600_000_000 + np.sort(rng.integers(_YEAR, size=rows)),
        }
    )
