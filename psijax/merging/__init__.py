"""Joining models that learnt different rows."""

from psijax.merging.joining import merge

__all__ = ["merge"]
