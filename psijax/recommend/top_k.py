"""The best columns of each row of scores, in NumPy."""

import numpy as np

_BLOCK = 128


def best_columns(table: np.ndarray, k: int) -> np.ndarray:
    """Return the columns of each row's k largest entries, best first, with −1 in place of −inf.

    Ties go to the lower column, as in `psijax.top_k`.
    """
    count, width = table.shape
    # The k-th largest of some entries is a bar that the k best all reach.
    is_wide = width >= 8 * k * _BLOCK
    some = np.maximum.reduceat(table, np.arange(0, width, _BLOCK), axis=1) if is_wide else table
    bar = np.partition(some, -k)[:, [-k]] if width > k else -np.inf
    places, tied = np.flatnonzero(table > bar), np.flatnonzero(table == bar)
    if len(tied) > count * k:
        firsts = np.searchsorted(tied, np.arange(count) * width)[:, None] + np.arange(k)
        tied = np.unique(tied.take(firsts, mode="clip"))
    places = np.append(places, tied)
    values, (rows, columns) = table.take(places), np.divmod(places, width)
    order = np.lexsort((-values, rows))
    rows, columns = rows[order], np.where(values > -np.inf, columns, -1)[order]
    ranks, best = np.arange(len(rows)) - np.searchsorted(rows, rows), np.full((count, k), -1)
    best[rows[ranks < k], ranks[ranks < k]] = columns[ranks < k]
    return best
