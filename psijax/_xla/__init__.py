"""Traced code that gets speed out of XLA: compiler options, control flow, indexing and `vmap`."""
