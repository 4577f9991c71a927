"""A stack of arms, or a batch of rows, spread over a mesh of devices in one process or many."""

from psijax.sharding.checkpoints import load, save
from psijax.sharding.data_parallel import batch_update
from psijax.sharding.layout import Sharded, gather, init, place
from psijax.sharding.operations import forget, top_k, ucb_scores, update

__all__ = [
    "Sharded",
    "batch_update",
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
