"""The rows that a recommender has seen, what they mean, and features of them."""
