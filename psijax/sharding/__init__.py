"""A stack of arms spread over the devices of a `jax.sharding.Mesh`, in one process or many."""

from psijax.sharding.checkpoints import load, save
from psijax.sharding.layout import Sharded, gather, init, place
from psijax.sharding.operations import forget, top_k, ucb_scores, update

__all__ = [
    "Sharded",
    "forget",
    "gather",
    "init",
    "load",
    "place",
    "save",
    "top_k",
    "ucb_scores",
    "update",
]
