"""An order for rows that have no times, and that were written user by user or item by item."""

from typing import NamedTuple

import numpy as np
import polars as pl

from psijax.datasets import Log
from psijax.recommend.data.history import History

# With fewer ids that have several rows, a log may well be in order of time.
_FEWEST = {"user": 5, "item": 10}


class Arrangement(NamedTuple):
    """The rows in their new order, of which the last `held` are the last of their users."""

    order: np.ndarray
    held: int
    note: str


def arrange(log: Log, history: History, seed: int, hold: float = 0) -> Arrangement | None:
    """Spread each user's rows evenly over the log, or return None if its order will do.

    `log` is the end of `history`. With `hold`, that share of each user's rows comes last of all.
    """
    if "time" in log.frame and log.frame["time"][0] < log.frame["time"][-1]:
        return None
    start, rng = len(history) - len(log), np.random.default_rng(seed)
    users, items = history.users[start:], history.items[start:]
    if _is_grouped(users, "user"):
        why = f"{log.source} has no times and is grouped by user"
        by_id = _is_sorted_within(users, log.frame["item"])
        order = rng.permutation(len(log)) if by_id else np.arange(len(log))
        order, held = _interleaved(users, order, hold, rng)
        if hold and by_id:
            note = (
                f"{why} and sorted by item, so random rows of each user ({hold:.0%}) are held out"
            )
        elif hold:
            note = f"{why}, so each user's last rows ({hold:.0%}) are held out"
        elif by_id:
            note = f"{why} and sorted by item, so its rows are shuffled"
        else:
            note = f"{why}, so only the order within each user is taken for time"
    elif _is_grouped(items, "item"):
        order, held = rng.permutation(len(log)), 0
        note = f"{log.source} has no times and is grouped by item, so its rows are shuffled"
    else:
        return None
    return Arrangement(np.append(np.arange(start), start + order), held, note)


def _is_grouped(ids: np.ndarray, role: str) -> bool:
    counts = np.bincount(ids)
    several, returns = (counts > 1).sum(), 1 + np.count_nonzero(np.diff(ids)) - (counts > 0).sum()
    return bool(several >= _FEWEST[role] and returns <= 0.1 * several)


def _is_sorted_within(users: np.ndarray, items: pl.Series) -> bool:
    same = np.diff(users) == 0
    return same.sum() >= 20 and any(
        steps.fill_null(False).to_numpy()[same].mean() >= 0.98
        for ids in (items, items.cast(pl.Float64, strict=False), _number_in(items))
        for steps in (ids[1:] >= ids[:-1], ids[1:] <= ids[:-1])
    )


def _number_in(ids: pl.Series) -> pl.Series:
    """As in item9 and item10, which sort otherwise as text."""
    return ids.str.extract(r"(\d+)\D*$").cast(pl.Float64, strict=False)


def _interleaved(
    users: np.ndarray, order: np.ndarray, hold: float, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    order = order[np.argsort(users[order], kind="stable")]
    owners, counts = users[order], np.bincount(users)
    places = np.arange(len(order)) - (np.cumsum(counts) - counts)[owners]
    kept = (counts - np.minimum(np.maximum(np.rint(hold * counts), hold > 0), counts - 1))[owners]
    late = places >= kept
    places += np.where(late, -kept, 0).astype(int)
    lengths = np.where(late, counts[owners] - kept, kept)
    shares = (places + rng.random(len(counts))[owners]) / lengths
    return order[np.lexsort((shares, late))], int(late.sum())
