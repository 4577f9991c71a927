"""Other algorithms, as other states for the same update and score functions."""

from psijax.baselines.coordinatewise import diagonal
from psijax.baselines.dyadic import dbsl
from psijax.baselines.exact import linucb, sherman_morrison
from psijax.baselines.frequent_directions import cbscfd, soful
from psijax.baselines.projection import cbrap

__all__ = ["cbrap", "cbscfd", "dbsl", "diagonal", "linucb", "sherman_morrison", "soful"]
