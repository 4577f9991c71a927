"""The pieces of a policy's state, each with its own maths."""
