"""Clicks: any state as a logistic model, whose scores are log-odds."""

from psijax.logistic.linearizing import linearize
from psijax.logistic.training import batch_update, predict, rank1_update

__all__ = ["batch_update", "linearize", "predict", "rank1_update"]
