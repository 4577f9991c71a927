"""From an interaction log to recommendations: one linear bandit an item, on SVD user features."""

from psijax.recommend.evaluation.study import Study, evaluate
from psijax.recommend.recommender import Recommender
from psijax.recommend.settings import Settings

__all__ = ["Recommender", "Settings", "Study", "evaluate"]
