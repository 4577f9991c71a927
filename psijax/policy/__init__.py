"""A whole contextual bandit as pure functions: it chooses, learns, and tunes its own priors.

To follow it, read `state`, then `learning` for one row, and `scoring` and `choosing` for one
request. An arm's expected reward is the sum of three parts: `own`, `shared` and `shifts`. The first
two learn their `priors`. All of this is our own addition to PSI-LinUCB.
"""

from psijax.policy.choosing import choose, probabilities, rank
from psijax.policy.learning import batch_update, record, update
from psijax.policy.plan import Match
from psijax.policy.reports import Effects, effects, predict
from psijax.policy.state import Policy, init

__all__ = [
    "Effects",
    "Match",
    "Policy",
    "batch_update",
    "choose",
    "effects",
    "init",
    "predict",
    "probabilities",
    "rank",
    "record",
    "update",
]
