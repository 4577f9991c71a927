"""A stack of arms spread over the devices of a `jax.sharding.Mesh`, in one process or many."""

from psijax.sharding.checkpoints import load, save
from psijax.sharding.layout import Sharded, gather, init, place
from psijax.sharding.operations import top_k, ucb_scores, update

__all__ = ["Sharded", "gather", "init", "load", "place", "save", "top_k", "ucb_scores", "update"]
