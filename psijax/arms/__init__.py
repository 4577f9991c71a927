"""A stack of models, one an arm: the disjoint parametrisation of LinUCB.

A stack is a state whose arrays have a leading axis of arms. Any algorithm can be stacked.
"""

from psijax.arms.scoring import predict, thompson_scores, top_k, ucb_scores
from psijax.arms.stack import add, init, take
from psijax.arms.training import update

__all__ = ["add", "init", "predict", "take", "thompson_scores", "top_k", "ucb_scores", "update"]
