"""The offline evaluation of the recommender, and its baselines."""
