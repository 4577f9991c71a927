"""A ridge regression of each much-liked item on the others (EASE; Steck, 2019).

Unlike a count of neighbours, it does not take ten items that go together for ten separate hints.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from psijax.recommend.data.history import History

_ITEMS, _HALF_LIFE = 1500, 0.3
_RIDGE = 1.0  # times the largest entry of AᵀA
_MOST_PRODUCTS = 2e8  # in AᵀA. Beyond that, the users who came last are enough


class Regressions:
    """With P = (AᵀA + λI)⁻¹, an unseen item j scores −(xP)ⱼ/Pⱼⱼ."""

    def __init__(self, history: History) -> None:
        kept = np.argsort(-history.standing(_HALF_LIFE), kind="stable")[:_ITEMS]
        self._matrix = history.signal[:, kept]
        # The last place is for all other items, and scores 0.
        self._places = np.full(history.shape[1], len(kept))
        self._places[kept] = np.arange(len(kept))
        sizes = np.diff(self._matrix.indptr).astype(float)
        sample = self._matrix[np.flatnonzero(np.cumsum(sizes[::-1] ** 2)[::-1] <= _MOST_PRODUCTS)]
        sample.data /= np.abs(sample.data).max(initial=0) or 1
        ridge = _RIDGE * max((sample * sample).sum(axis=0).max(), 1e-12)
        inverse = inverse_gram(sample.T.tocsr().astype(np.float32), ridge)
        self._weights = np.pad(inverse / -np.diag(inverse), ((0, 0), (0, 1)))
        np.fill_diagonal(self._weights, 0)
        self._weights[np.abs(self._weights) < 1e-9] = 0  # what `inverse_gram` adds

    def scores(self, user: int, items: np.ndarray) -> np.ndarray:
        """Return one user's scores for these items."""
        row = slice(*self._matrix.indptr[user : user + 2])
        scores = self._matrix.data[row] @ self._weights[self._matrix.indices[row]]
        return scores[self._places[items]]


def inverse_gram(rows: sparse.csr_array, ridge: float) -> np.ndarray:
    """Return (rows · rowsᵀ + ridge · I)⁻¹, in float32."""
    gram = (rows @ rows.T).toarray()
    # Far below rounding, but it keeps the factor free of subnormal numbers, which are very slow.
    gram += np.float32(1e-12 * ridge)
    gram.flat[:: len(gram) + 1] += ridge
    upper = lapack.spotri(linalg.cholesky(gram.T, overwrite_a=True), overwrite_c=True)[0]
    upper += np.triu(upper, 1).T
    # The same matrix, in the order in which SciPy multiplies by it without a copy.
    return np.ascontiguousarray(upper.T)
