"""The tracker: decisions, their rewards and the model in one SQLite file, for many processes."""
