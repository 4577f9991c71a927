"""A contextual bandit on dicts and data frames: choose, learn later, and evaluate from the log."""

from psijax.agent.agent import Agent, Decision
from psijax.agent.evaluation import Evaluation
from psijax.agent.tracking.tracker import Ticket, Tracker

__all__ = ["Agent", "Decision", "Evaluation", "Ticket", "Tracker"]
