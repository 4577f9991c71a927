"""Logs of ratings as bandits with a catalogue.

Half of a user's likes describe the user, and the other half pay 1.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from psijax.datasets import read_log

MOST_ITEMS, _LEAST_LIKES = 2000, 10
_LIKED_FROM = 0.7  # of the top rating, rounded up: 4 stars of 5, or 7 of 10


class Likes(NamedTuple):
    """Two tables of (users, items), of 0s and 1s."""

    known: np.ndarray
    paying: np.ndarray
    order: np.ndarray  # the place that each item had before the shuffle

    @classmethod
    def split(cls, liked: np.ndarray, rng: np.random.Generator) -> "Likes":
        """Keep the users with enough likes, shuffle the items, and halve each user's likes."""
        order = rng.permutation(liked.shape[1])
        liked = liked[liked.sum(axis=1) >= _LEAST_LIKES][:, order]
        draws = np.where(liked, rng.random(liked.shape), np.nan)
        known = draws < np.nanmedian(draws, axis=1, keepdims=True)
        return cls(known.astype(np.float32), (liked & ~known).astype(np.float32), order)

    def embeddings(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return U√Σ and V√Σ from the SVD of the known half, each scaled to a mean length² of 1."""
        left, strengths, right = np.linalg.svd(self.known, full_matrices=False)
        users, items = (each[:, :count] * np.sqrt(strengths[:count]) for each in (left, right.T))
        return tuple(each * math.sqrt(len(each)) / np.linalg.norm(each) for each in (users, items))


def read_liked(paths: Sequence[Path]) -> dict[str, np.ndarray]:
    """Return which users like which of the most rated items, for each log or for a made-up one."""
    return {f"{path.parent.name}/{path.name}": likes_in(path)[0] for path in paths} or {
        "made-up": _made_up()
    }


def likes_in(path: Path, most: int = MOST_ITEMS) -> tuple[np.ndarray, pl.Series]:
    """Return which users like which of the most rated items, and those items' ids."""
    rows = read_log(path).frame
    if "reward" not in rows:
        rows = rows.with_columns(reward=1)
    counts = rows.group_by("item").len().sort(["len", "item"], descending=[True, False])
    liked_from = math.ceil(_LIKED_FROM * rows["reward"].to_numpy().max())
    rows = rows.join(counts.head(most), on="item").with_columns(
        pl.col("user", "item").rank("dense") - 1
    )
    width, rows = min(len(counts), most), rows.filter(pl.col("reward") >= liked_from)
    rows = rows.unique(["user", "item"]).filter(pl.len().over("user") >= _LEAST_LIKES)
    if rows.is_empty():
        raise ValueError(f"{path} has no user with {_LEAST_LIKES} likes")
    users = rows["user"].rank("dense").to_numpy() - 1
    liked = np.zeros((users.max() + 1, width), bool)
    liked[users, rows["item"].to_numpy()] = True
    return liked, counts["item"].head(most).sort()


def _made_up() -> np.ndarray:
    rng = np.random.default_rng(0)
    tastes = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 500))
    return tastes + rng.normal(size=tastes.shape) > 2
