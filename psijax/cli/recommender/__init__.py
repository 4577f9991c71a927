"""The commands that fit, change, query and evaluate a recommender."""
