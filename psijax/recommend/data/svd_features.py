"""User and item features from a truncated SVD of the interaction matrix, A ≈ UΣVᵀ."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, eigsh, svds

from psijax.recommend.data.history import History

_DENSE_BELOW = 400
_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class SvdFeatures:
    """An item's features are its row of V, and a user's are their row of AV.

    With `raw`, A holds ratings and features are used as they are, as in the paper. Otherwise A
    is the history's `signal`, and user features have unit length.
    """

    items: np.ndarray
    strengths: np.ndarray  # Σ
    raw: bool

    def __post_init__(self) -> None:
        # SciPy would otherwise copy them all for each request.
        object.__setattr__(self, "items", np.ascontiguousarray(self.items))

    @classmethod
    def fit(cls, history: History, count: int, raw: bool, seed: int) -> "SvdFeatures":
        """Take the SVD. Features beyond the rank of the matrix are zero."""
        matrix = (history.ratings if raw else history.signal).astype(np.float64)
        matrix = matrix if raw else _with_loners_merged(matrix)
        if min(matrix.shape) < max(_DENSE_BELOW, 2 * count) or matrix.count_nonzero() == 0:
            strengths, items = _small_svd(matrix, count)
        elif raw:
            # SciPy's type stubs misspell "vh".
            found: Any = svds(matrix, count, return_singular_vectors="vh", rng=seed)  # type: ignore[arg-type]
            strengths, items = found[1], found[2].T
        else:
            strengths, items = _large_svd(matrix, count, seed)
        order = np.argsort(-strengths)
        order = order[strengths[order] > 1e-6 * strengths.max(initial=0)]
        missing = (0, count - len(order))
        items = np.pad(items[:, order], ((0, 0), missing)).astype(np.float32)
        return cls(items, np.pad(strengths[order], missing).astype(np.float32), raw)

    def first(self, count: int) -> "SvdFeatures":
        """Keep the strongest features."""
        return SvdFeatures(self.items[:, :count], self.strengths[:count], self.raw)

    def _matrix(self, history: History) -> sparse.csr_array:
        return history.ratings if self.raw else history.signal

    def fold_in(self, history: History, untried: np.ndarray | None = None) -> "SvdFeatures":
        """Give new items, and `untried` ones, features from their users' others: V = Aᵀ(AV)/Σ²."""
        new = np.arange(len(self.items), history.shape[1])
        new = new if untried is None else np.append(untried, new)
        if not len(new):
            return self
        matrix = self._matrix(history)
        items = np.pad(self.items, ((0, history.shape[1] - len(self.items)), (0, 0)))
        squares = np.where(self.strengths > 0, self.strengths, np.inf) ** 2
        items[new] = matrix[:, new].T @ matrix @ items / squares
        return dataclasses.replace(self, items=items)

    def users(self, history: History, users: np.ndarray) -> np.ndarray:
        """Return rows of AV."""
        matrix = self._matrix(history)
        if len(users) != 1:
            return matrix[users] @ self.items
        # SciPy's indexing would take a good part of a request.
        row = slice(*matrix.indptr[users[0] : users[0] + 2])
        return (matrix.data[row, None] * self.items[matrix.indices[row]]).sum(axis=0, keepdims=True)

    def contexts(
        self,
        history: History,
        users: np.ndarray,
        intercept: float,
        whitening: float,
        without: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the context of each user.

        Training passes each row's own item as `without`. A user is only ever scored on items
        that are not in their features, so they must be trained on such items too.
        """
        distinct, inverse = np.unique(users, return_inverse=True)
        rows = self.users(history, distinct)[inverse]
        if self.raw:
            return rows
        if without is not None:
            rows -= history.signal[users, without][:, None] * self.items[without]
        weakness = self.strengths[0] / np.where(self.strengths > 0, self.strengths, np.inf)
        rows *= weakness**whitening
        # Below this, a user's items lie outside the features, and their direction is only noise.
        lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-4)
        return np.hstack([rows / lengths, np.full_like(lengths, intercept)])


def _with_loners_merged(matrix: sparse.csr_array) -> sparse.csr_array:
    """Make one row of all users with the same single item. AᵀA, and so V and Σ, do not change."""
    alone = np.diff(matrix.indptr) <= 1
    loners = matrix[np.flatnonzero(alone)]
    lengths = np.sqrt(np.bincount(loners.indices, loners.data**2, matrix.shape[1]))
    merged = sparse.diags_array(lengths, dtype=np.float64).tocsr()[np.flatnonzero(lengths)]
    return sparse.csr_array(sparse.vstack([matrix[np.flatnonzero(~alone)], merged]))


def _large_svd(matrix: sparse.csr_array, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ and V from AᵀA. `svds` takes longer, for digits that float32 drops."""
    start = np.random.default_rng(seed).standard_normal(matrix.shape[1])
    gram = aslinearoperator(matrix.T.tocsr()) @ aslinearoperator(matrix)
    squares, vectors = eigsh(gram, count, v0=start, tol=_TOLERANCE)
    return np.sqrt(np.maximum(squares, 0)), vectors


def _small_svd(matrix: sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ and V from the Gram matrix of the short side."""
    if matrix.count_nonzero() == 0:
        return np.zeros(0), np.zeros((matrix.shape[1], 0))
    wide = matrix.shape[0] < matrix.shape[1]
    squares, vectors = np.linalg.eigh((matrix @ matrix.T if wide else matrix.T @ matrix).toarray())
    strengths, vectors = np.sqrt(np.maximum(squares[-count:], 1e-300)), vectors[:, -count:]
    return strengths, matrix.T @ vectors / strengths if wide else vectors
