"""From one side's encoded columns to a few coordinates, centred and of about unit length."""

import dataclasses
from typing import Self

import numpy as np

from psijax.agent.encoding.column_kinds import Number
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.encoding.list_kinds import Tokens, Vector

# A sample this small has no centre to speak of, and its lengths say little.
FEW_ROWS, _LEAST_LENGTH = 10, 0.5
# With more columns of numbers than this, their knots would be most of the model.
_MOST_WITH_KNOTS = 8
_POWER_STEPS = 2


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A row becomes (row[`kept`] − `centre`) · `basis`. An empty basis stands for the identity."""

    kept: np.ndarray
    centre: np.ndarray
    basis: np.ndarray
    scale: float

    @classmethod
    def fit(cls, sample: np.ndarray, kept: np.ndarray, most: int, quantile: float) -> Self:
        """Keep at most so many coordinates, such that this quantile of the lengths is 1."""
        rows = sample[:, kept]
        centre = rows.mean(axis=0) if len(rows) >= FEW_ROWS else np.zeros(len(kept), np.float32)
        basis = np.zeros((len(kept), 0), np.float32)
        if len(kept) > most:
            basis = _main_directions(rows - centre, most)
        lengths = np.linalg.norm(cls(kept, centre, basis, 1.0)(sample), axis=1)
        length = float(np.quantile(lengths, quantile)) if len(rows) else 1.0
        return cls(kept, centre, basis, 1 / max(length, _LEAST_LENGTH))

    @property
    def width(self) -> int:
        """The number of coordinates that it gives."""
        return self.basis.shape[1] or len(self.kept)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Reduce encoded rows."""
        return self.project(rows[:, self.kept] - self.centre) * self.scale

    def project(self, kept: np.ndarray) -> np.ndarray:
        """Apply the basis alone."""
        if not self.basis.size:
            return kept
        # For one row, a BLAS would wake threads that then spin, and hold up XLA's.
        return np.einsum("nd,dk->nk", kept, self.basis, optimize=len(kept) > 1)


def _main_directions(rows: np.ndarray, count: int) -> np.ndarray:
    """Return about the principal axes. Where the sample has too few, random ones fill up."""
    basis = np.random.default_rng(0).standard_normal((rows.shape[1], count), np.float32)
    least = 1e-4 * np.vdot(rows, rows) / count or 1
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(rows.T @ (rows @ basis) + np.float32(least) * basis)[0]
    projected = rows @ basis
    return basis @ np.linalg.eigh(projected.T @ projected)[1]


def features_of(encoder: Encoder) -> np.ndarray:
    """Return the coordinates that describe a row: all but the intercept and the tokens."""
    used = np.arange(encoder.dim) > 0
    for column in encoder.columns:
        used[column.span] = not isinstance(column, Tokens)
    return np.flatnonzero(used)


def worth_products(encoder: Encoder, sample: np.ndarray) -> np.ndarray:
    """Leave out of those the flags of gaps that the sample never has, and too many knots."""
    used = np.isin(np.arange(encoder.dim), features_of(encoder))
    knotted = sum(isinstance(each, Number) and bool(each.knots) for each in encoder.columns)
    for column in encoder.columns:
        if isinstance(column, Number | Vector):
            gap = column.span.start + isinstance(column, Number)
            used[gap] = sample[:, gap].any()
        if isinstance(column, Number) and knotted > _MOST_WITH_KNOTS:
            used[column.span][2:] = False
    return np.flatnonzero(used)
