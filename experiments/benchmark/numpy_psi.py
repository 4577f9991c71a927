"""The paper's rank-1 algorithm in vectorised NumPy: the yardstick for the online benchmarks.

It is written for speed: preallocated float32 factors with long rows, products over the filled
rows only, in-place updates, and LAPACK called through SciPy without checks.
"""

from functools import partial

import numpy as np
from scipy import linalg

# `vecdot` is the faster, and is new in NumPy 2.
_row_dots = getattr(np, "vecdot", partial(np.einsum, "ij,ij->i"))


def _qr(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis, triangle = linalg.qr(rows.T, mode="economic", check_finite=False)
    return basis.T, triangle


class NumpyPSI:
    """A mutable PSI-LinUCB model, `variant="paper"`, with a buffer of `rank` rows."""

    def __init__(self, dim: int, rank: int, ridge: float, dtype: type = np.float32) -> None:
        self.rank = rank
        self.scale = ridge**-0.5
        self.u: np.ndarray = np.zeros((2 * rank, dim), dtype)
        self.v = np.zeros_like(self.u)
        self.moment: np.ndarray = np.zeros(dim, dtype)
        self.theta = np.zeros_like(self.moment)
        self.count = 0
        self.compressed = False

    def scores(self, xs: np.ndarray, alpha: float) -> np.ndarray:
        """Return the UCB score of each row."""
        residue = (self.v[: self.count] @ xs.T).T @ self.u[: self.count]
        residue -= xs
        return xs @ self.theta + (alpha * self.scale) * np.sqrt(_row_dots(residue, residue))

    def update(self, x: np.ndarray, reward: float) -> None:
        """Learn one row."""
        u, v = self.u[: self.count], self.v[: self.count]
        z = (x - (v @ x) @ u) * self.scale
        q = (1 + float(z @ z)) ** 0.5
        self.v[self.count] = z - (u @ z) @ v
        self.u[self.count] = z / (q * (1 + q))
        self.count += 1
        if self.count == 2 * self.rank:
            self._compress()
        self.moment += reward * x
        u, v = self.u[: self.count], self.v[: self.count]
        whitened = self.moment - (v @ self.moment) @ u
        self.theta = (whitened - (u @ whitened) @ v) * self.scale**2

    def _compress(self) -> None:
        rank, u, v = self.rank, self.u, self.v
        if self.compressed:
            left, _ = _qr(u[:rank] + (v[:rank] @ v[rank:].T) @ u[rank:])
            right, core = _qr((left @ u.T) @ v)
            u[:rank], v[:rank] = core @ left, right
        else:
            (left, left_core), (right, right_core) = _qr(u), _qr(v)
            p, values, q = linalg.svd(left_core @ right_core.T, check_finite=False)
            u[:rank], v[:rank] = (p * values).T[:rank] @ left, q[:rank] @ right
        self.count, self.compressed = rank, True
