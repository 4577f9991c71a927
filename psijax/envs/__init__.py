"""Bandit environments as pure functions, and the rollout that plays any algorithm in them."""

from psijax.envs.environments import Round, catalogue, classification, labelling, linear
from psijax.envs.rollouts import Record, rollout

__all__ = ["Record", "Round", "catalogue", "classification", "labelling", "linear", "rollout"]
