"""Lists in which some places go to little-known items, with the probability of each choice."""

import collections
import zlib
from collections.abc import Iterable, Iterator

import numpy as np


def odds(users: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Return the odds of each item in a draw, from the number of users that it has had.

    They are 1/(1 + users), but items with no user share at least half, or a long tail hides them.
    """
    shares = offered / (1.0 + users)
    untried = offered & (users == 0)
    if untried.any():
        shares[untried] *= max(shares[~untried].sum() / untried.sum(), 1)
    return shares


def generators(seed: int | None, users: Iterable[str]) -> Iterator[np.random.Generator]:
    """Users' draws are independent, even if each is served in a call of its own with one seed."""
    seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
    repeats: collections.Counter[bytes] = collections.Counter()
    for name in map(str.encode, users):
        repeats[name] += 1
        yield np.random.default_rng([seed, zlib.crc32(name), zlib.adler32(name), repeats[name]])


def fill(
    best: np.ndarray, shares: np.ndarray, explore: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill as many places as `best` has items, from the top. `shares` is used up.

    A place goes to the best item left, or with probability `explore` to one that is drawn from
    all those left. Also return each item's probability, given the places above it, and whether it
    took the place of the best.
    """
    items, probabilities, waiting = np.zeros_like(best), np.zeros(len(best)), best.tolist()
    displaced, total = np.zeros(len(best), bool), shares.sum()
    for place, (toss, uniform) in enumerate(rng.random((len(best), 2))):
        item = waiting[0]
        if toss < explore:
            sums = np.cumsum(shares)
            item, total = np.searchsorted(sums, uniform * sums[-1], side="right"), sums[-1]
        items[place], displaced[place] = item, item != waiting[0]
        probabilities[place] = explore * min(shares[item] / total, 1)
        probabilities[place] += (1 - explore) * (item == waiting[0])
        if item in waiting:
            waiting.remove(item)
        share, shares[item] = shares[item], 0
        # Taking away most of a sum would leave its rounding.
        total = shares.sum() if 2 * share > total else total - share
    return items, probabilities, displaced
