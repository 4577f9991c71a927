"""Other algorithms, as other states for the same update and score functions."""

from psijax.baselines.diag_linucb import diagonal
from psijax.baselines.dyadic_sketch import dbsl
from psijax.baselines.exact import linucb, sherman_morrison
from psijax.baselines.frequent_directions import cbscfd, soful
from psijax.baselines.random_projection import cbrap

__all__ = ["cbrap", "cbscfd", "dbsl", "diagonal", "linucb", "sherman_morrison", "soful"]
