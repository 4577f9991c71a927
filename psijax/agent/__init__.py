"""A contextual bandit on dicts and data frames: choose, learn later, and evaluate from the log."""

from psijax._host.errors import InputError, StorageError
from psijax.agent.agent import Agent
from psijax.agent.core import Decision
from psijax.agent.evaluation import Evaluation
from psijax.agent.tracking.tracker import Ticket, Tracker

__all__ = ["Agent", "Decision", "Evaluation", "InputError", "StorageError", "Ticket", "Tracker"]
