"""The blend: one weighted sum of each arm's score, popularity and neighbours, for all items."""
