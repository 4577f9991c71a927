"""From named columns to the contexts of a linear model."""
