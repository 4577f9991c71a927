"""One model for all arms, whose rows are x ⊗ z: a context's features times an arm's."""

from psijax.bilinear.indexing import index
from psijax.bilinear.scoring import predict, thompson_scores, top_k, ucb_scores
from psijax.bilinear.training import update

__all__ = ["index", "predict", "thompson_scores", "top_k", "ucb_scores", "update"]
