"""Arms with features: reading their table, and encoding them and the contexts for one model."""
