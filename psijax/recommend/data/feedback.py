"""What a log's rewards mean, and how all the rows of a user and an item come to count once."""

import enum
from typing import NamedTuple

import numpy as np

# With fewer, zeros are more likely to be oddities, such as cancelled orders.
_LEAST_SHARE_OF_ZEROS = 0.05

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


class Feedback(enum.StrEnum):
    """How rewards are taken. The values stand in model files."""

    ROWS = "rows"  # each row above 0 is one more like: the paper, the baselines and version 1 files
    LIKES = "likes"  # a like above 0, and a dislike below
    GRADED = "graded"  # likes and dislikes, each of its own worth
    IMPRESSIONS = "impressions"  # the item was shown, and this is what came of it


class Examples(NamedTuple):
    """What the arms learn from. Except for `Feedback.ROWS`, in order of user and then of time."""

    users: np.ndarray
    items: np.ndarray
    first: np.ndarray  # row
    last: np.ndarray
    values: np.ndarray


def looks_like_impressions(rewards: np.ndarray) -> bool:
    """Whether these are 0s and 1s, or counts that are mostly 0 and otherwise mostly 1."""
    zeros, ones = (int(np.count_nonzero(rewards == each)) for each in (0, 1))
    if not ones or rewards.min() < 0:
        return False
    if zeros + ones == len(rewards):
        return zeros >= _LEAST_SHARE_OF_ZEROS * len(rewards)
    return 2 * zeros > len(rewards) and 2 * ones > len(rewards) - zeros


def assumption(feedback: Feedback, rewards: np.ndarray) -> str:
    """Say how these rewards are taken, and how to change that."""
    likes, dislikes = rewards[rewards > 0], np.count_nonzero(rewards < 0)
    if feedback is Feedback.IMPRESSIONS:
        return (
            f"Rows are taken as impressions, with a mean reward of {rewards.mean():.3g}, and items "
            "are ranked by their rate. If users chose these items, pass --impressions False"
        )
    if len(likes) == len(rewards) and (likes == 1).all():
        return "Every row counts as a like"
    counts = (
        f"{len(likes):,} likes (above 0), {dislikes:,} dislikes (below 0) and "
        f"{len(rewards) - len(likes) - dislikes:,} rows that are only seen"
    )
    if feedback is Feedback.GRADED:
        return f"Rows are worth from {rewards.min():.3g} to {rewards.max():.3g}: {counts}"
    if len(likes) and likes.min() < likes.max():
        return (
            f"There are {counts}. A {likes.min():g} counts as much as a {likes.max():g}: to grade "
            "them, pass --worth, as in 1=-1,3=0,5=1 for stars or log for counts"
        )
    return f"There are {counts}"


def grouped(users: np.ndarray, items: np.ndarray) -> Pairs:
    """Return the rows in order of pair, and where each pair starts in that and how many it has."""
    keys = users.astype(np.int64) << 32 | items
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return order, starts, np.diff(starts, append=len(order))


def examples(
    feedback: Feedback,
    users: np.ndarray,
    items: np.ndarray,
    rewards: np.ndarray,
    pairs: Pairs | None = None,
) -> Examples:
    """Fold the rows of each pair into one.

    Impressions give their mean. Otherwise a pair is worth its best row since its last dislike, or
    that dislike if no like came after it.
    """
    if feedback is Feedback.ROWS:
        rows = np.arange(len(users))
        return Examples(users, items, rows, rows, (rewards > 0).astype(np.float32))
    order, starts, sizes = pairs or grouped(users, items)
    worths = (np.sign(rewards) if feedback is Feedback.LIKES else rewards)[order]
    if feedback is Feedback.IMPRESSIONS:
        values = np.add.reduceat(worths, starts, dtype=np.float64) / sizes
    else:
        places = np.arange(len(order))
        dislike = np.maximum.reduceat(np.where(worths < 0, places, -1), starts)
        best = np.maximum.reduceat(np.where(places > np.repeat(dislike, sizes), worths, 0), starts)
        values = np.where((best > 0) | (dislike < 0), best, worths[dislike])
    first, last = order[starts], order[starts + sizes - 1]
    by_time = np.argsort(users[last].astype(np.int64) << 32 | last)
    first, last = first[by_time], last[by_time]
    return Examples(users[last], items[last], first, last, values[by_time].astype(np.float32))
