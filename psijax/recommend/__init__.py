"""From an interaction log to recommendations: one linear bandit an item, on SVD user features."""

from psijax.recommend.recommender import Recommender
from psijax.recommend.settings import Settings
from psijax.recommend.study import Study, evaluate

__all__ = ["Recommender", "Settings", "Study", "evaluate"]
