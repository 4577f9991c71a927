"""Choosing settings, training the items' bandits and the blend, and ranking with them."""
