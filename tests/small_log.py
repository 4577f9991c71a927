"""A small log, and settings that need no tuning, for the recommender's tests."""

import polars as pl

from psijax.datasets import synthetic_log
from psijax.recommend import Settings

FIXED = Settings(
    rank=4, features=3, ridge=2.0, alpha=0.2, half_life=0.5, intercept=0.3, whitening=0.5
)
LOG = synthetic_log(users=40, items=14, rows=200)


def frame(*rows):
    return pl.DataFrame([row.split() for row in rows], ["user", "item"], orient="row")
