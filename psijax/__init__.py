"""Low-rank linear bandits in functional JAX."""

from psijax import arms, baselines, envs
from psijax.bandit import batch_update, diagnose, predict, rank1_update, thompson_scores, ucb_scores
from psijax.lowrank import psi_step
from psijax.psi import init
from psijax.selection import select, top_k
from psijax.state import State

__version__ = "0.1.0"

__all__ = [
    "State",
    "arms",
    "baselines",
    "batch_update",
    "diagnose",
    "envs",
    "init",
    "predict",
    "psi_step",
    "rank1_update",
    "select",
    "thompson_scores",
    "top_k",
    "ucb_scores",
]
