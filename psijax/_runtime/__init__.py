"""Running `psijax.policy` from Python, where a call costs more than the sums of a round."""
