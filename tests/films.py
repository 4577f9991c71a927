"""A made-up catalogue whose click rates are known. Its agents all share their compiled programs."""

import numpy as np
import polars as pl

from psijax.agent import Agent

GENRES = ["drama", "war", "jazz"]


def films(count, first=0):
    ids = np.arange(first, first + count)
    genres = [GENRES[at % 3] for at in ids]
    return pl.DataFrame({"film": ids, "genre": genres, "free": ids // 3 % 2})


def viewers(count):
    return [{"genre": GENRES[at % 3]} for at in range(count)]


def rate(viewer, film):
    return 0.1 + 0.5 * (viewer["genre"] == GENRES[film % 3]) + 0.2 * (film // 3 % 2)


def cinema(count=60, **settings):
    return Agent(films(count), viewers(30), arm_id="film", **settings)


def shown(rows, count=60, seed=0):
    """A log of uniform choices."""
    rng = np.random.default_rng(seed)
    pairs = zip(viewers(rows), rng.integers(count, size=rows).tolist(), strict=True)
    return [
        viewer | {"arm": arm, "reward": int(rng.random() < rate(viewer, arm)), "p": 1 / count}
        for viewer, arm in pairs
    ]


def trained(count=60, **settings):
    agent = cinema(count, **settings)
    agent.learn_log(shown(500, count), ignore="p")
    return agent
