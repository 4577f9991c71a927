"""From a history to a trained model: check memory, choose settings, take features and train."""

from psijax.recommend import memory
from psijax.recommend.features import Features
from psijax.recommend.history import History
from psijax.recommend.model import Model
from psijax.recommend.settings import Settings
from psijax.recommend.tuning import FEATURES, Report, Validation


def fit_model(
    history: History, settings: Settings, arm_count: int, report: Report, copies: int = 1
) -> Model:
    """Fit a model, of which the caller will hold `copies` at a time."""
    if not settings.paper and not (history.rewards > 0).any():
        raise ValueError("no training row has a rating above 0, so there is nothing to recommend")
    copies = copies if settings._complete else 2
    memory.require(history, settings, settings.features or max(FEATURES), arm_count, copies)
    if not settings._complete:
        settings = Validation(history, settings).choose(arm_count, report)
    count = int(settings._number("features"))
    report(
        f"Taking {count} SVD features of {history.shape[0]:,} users and {history.shape[1]:,} items"
    )
    features = Features.fit(history, count, settings.paper, settings.seed)
    report(
        f"Training {settings.algorithm} on {len(history):,} rows: rank {settings.rank}, ridge "
        f"{settings.ridge:g}, alpha {settings.alpha:g}, half-life {settings.half_life:g}, "
        f"intercept {settings.intercept:g}, whitening {settings.whitening:g}"
    )
    return Model.fit(history, features, settings, arm_count)


def quiet(_message: str) -> None:
    """Report nothing."""
