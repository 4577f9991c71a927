"""From a history to a trained model: say what the rows mean, choose settings, and train."""

import dataclasses
import warnings

import numpy as np

from psijax.datasets.interactions.worth import RATE, Worth
from psijax.recommend.data.feedback import Feedback, assumption, looks_like_impressions
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures
from psijax.recommend.model import rate_tuning
from psijax.recommend.model.blend_training import learn_blend
from psijax.recommend.model.item_arms import RecommenderModel, padded_arm_count, require_memory
from psijax.recommend.model.tuning import FEATURES, Report, Validation, relative_ridge
from psijax.recommend.settings import Settings

# Beside the blend, popularity is not the arms' job, and they need no tuning.
_WITH_BLEND = Settings(features=64, alpha=0, half_life=0.3, intercept=0, whitening=1)
_RIDGE_WITH_BLEND = 1.0


def interpret(history: History, settings: Settings, worth: Worth | None, report: Report) -> History:
    """Decide what the rewards mean, given the worth that they were read with, and say so."""
    if settings.paper:
        return history.taken_as(Feedback.ROWS)
    impressions = settings.impressions
    if impressions is None:
        # Ratings that were given a worth of 0 or 1 are still ratings.
        ratings = worth and worth.table and not worth.words
        shown = worth == RATE or looks_like_impressions(history.rewards)
        impressions = shown and not (settings.shared or ratings)
    likes = Feedback.GRADED if worth else Feedback.LIKES
    history = history.taken_as(Feedback.IMPRESSIONS if impressions else likes)
    if impressions and np.ptp(history.rewards) == 0:
        same = f"every impression has a reward of {history.rewards[0]:g}, so all items rank alike"
        warnings.warn(same, stacklevel=4)
    report(assumption(history.feedback, history.rewards))
    return history


def require_likes(history: History, settings: Settings) -> None:
    """Refuse a history that there is nothing to learn from."""
    if not (settings.paper or settings.impressions or (history.rewards > 0).any()):
        raise ValueError("no training row has a rating above 0, so there is nothing to recommend")


def choose(history: History, settings: Settings, arm_count: int, report: Report) -> Settings:
    """Fill in the settings that are open."""
    if history.feedback is Feedback.IMPRESSIONS:
        settings = dataclasses.replace(settings, impressions=True)
        return settings if settings._complete else rate_tuning.choose(history, settings, report)
    by_hand = settings.paper or any(each is not None for each in settings._shaping)
    if not (settings.shared or (settings.shared is None and not by_hand)):
        if settings.shared is None and not settings.paper:
            report("The ranking is shaped by hand, so the arms rank alone. See --shared")
        if settings._complete:
            return settings
        return Validation(history, settings).choose(arm_count, report)
    given = {name: value for name, value in vars(settings).items() if value is not None}
    settings = dataclasses.replace(_WITH_BLEND, **given)
    ridge = settings.ridge or relative_ridge(history, settings, _RIDGE_WITH_BLEND)
    return dataclasses.replace(settings, ridge=ridge, shared=True)


def fit_model(
    history: History, settings: Settings, report: Report, items: int = 0, copies: int = 1
) -> RecommenderModel:
    """Fit a model with room for this many `items`. The caller will hold `copies` at a time."""
    arm_count = padded_arm_count(items or history.shape[1])
    copies = copies if settings._complete and not settings.shared else 2
    require_memory(history, settings, settings.features or max(FEATURES), arm_count, copies)
    settings = choose(history, settings, arm_count, report)
    blend = learn_blend(history, settings, arm_count, report) if settings.shared else None
    count, (users, items) = int(settings._number("features")), history.shape
    report(f"Taking {count} SVD features of {users:,} users and {items:,} items")
    features = SvdFeatures.fit(history, count, settings.paper, settings.seed)
    report(
        f"Training {settings.algorithm} on {len(history):,} rows: rank {settings.rank}, ridge "
        f"{settings.ridge:g}, alpha {settings.alpha:g}, half-life {settings.half_life:g}, "
        f"intercept {settings.intercept:g}, whitening {settings.whitening:g}"
    )
    return RecommenderModel.fit(history, features, settings, arm_count, blend)


def quiet(_message: str) -> None:
    """Report nothing."""
