"""The tracker: decisions, their rewards and the model in one database, for many processes."""
