"""Bandit environments as pure functions, and the rollout that plays any algorithm in them."""

from psijax.envs.loop import Record, rollout
from psijax.envs.tasks import Round, classification, labelling, linear

__all__ = ["Record", "Round", "classification", "labelling", "linear", "rollout"]
