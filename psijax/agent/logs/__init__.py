"""Logs of decisions: their columns by role, and telling if one was learnt before."""
