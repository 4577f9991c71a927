"""EASE (Steck, 2019): a ridge regression of each item on the others.

Unlike a count of neighbours, it does not take ten items that go together for ten separate hints.
The blend takes it as a signal, and the evaluation as a baseline.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from psijax.recommend.data.history import History

_ITEMS, _HALF_LIFE = 1500, 0.3
_RIDGE = 1.0
_MOST_PRODUCTS = 2e8  # in XᵀX. Beyond that, the users who came last are enough


def ease_factors(
    matrix: sparse.csr_array, ridge: float, by_users: bool = False
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return two factors whose product holds each user's scores for the items they have not seen.

    With P = (XᵀX + λI)⁻¹, item j scores −(xP)ⱼ/Pⱼⱼ. λ is `ridge` times the largest entry of XᵀX.
    The factors are X and the items' weights. `by_users` inverts a matrix of the users instead.
    """
    ridge *= max((matrix * matrix).sum(axis=0).max(), 1e-12)
    inverse = _inverse_gram((matrix if by_users else matrix.T.tocsr()).astype(np.float32), ridge)
    if not by_users:
        inverse /= -np.diag(inverse)
        return matrix, inverse
    # λP = I − Xᵀ(XXᵀ + λI)⁻¹X, of which the identity touches only items that were seen.
    right = (matrix.T @ inverse).T
    right = np.ascontiguousarray(right / (1 - (matrix * right).sum(axis=0)))
    return (matrix @ matrix.T).tocsr(), right


class EaseSignal:
    """EASE on the most liked items."""

    def __init__(self, history: History) -> None:
        kept = np.argsort(-history.item_worth(_HALF_LIFE), kind="stable")[:_ITEMS]
        self._matrix = history.signal[:, kept]
        # The last place is for all other items, and scores 0.
        self._places = np.full(history.shape[1], len(kept))
        self._places[kept] = np.arange(len(kept))
        sizes = np.diff(self._matrix.indptr).astype(float)
        sample = self._matrix[np.flatnonzero(np.cumsum(sizes[::-1] ** 2)[::-1] <= _MOST_PRODUCTS)]
        sample.data /= np.abs(sample.data).max(initial=0) or 1
        self._weights = np.pad(ease_factors(sample, _RIDGE)[1], ((0, 0), (0, 1)))
        np.fill_diagonal(self._weights, 0)
        self._weights[np.abs(self._weights) < 1e-9] = 0  # what `_inverse_gram` adds

    def scores(self, user: int, items: np.ndarray) -> np.ndarray:
        """Return one user's scores for these items."""
        row = slice(*self._matrix.indptr[user : user + 2])
        scores = self._matrix.data[row] @ self._weights[self._matrix.indices[row]]
        return scores[self._places[items]]


def _inverse_gram(rows: sparse.csr_array, ridge: float) -> np.ndarray:
    """Return (rows · rowsᵀ + ridge · I)⁻¹, in float32."""
    gram = (rows @ rows.T).toarray()
    # Far below rounding, but it keeps the factor free of subnormal numbers, which are very slow.
    gram += np.float32(1e-12 * ridge)
    gram.flat[:: len(gram) + 1] += ridge
    upper = lapack.spotri(linalg.cholesky(gram.T, overwrite_a=True), overwrite_c=True)[0]
    upper += np.triu(upper, 1).T
    # The same matrix, in the order in which SciPy multiplies by it without a copy.
    return np.ascontiguousarray(upper.T)
