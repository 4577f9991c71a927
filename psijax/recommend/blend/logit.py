"""A multinomial logit of which items users go on to like, learnt batch by batch.

As in LinUCB, all that it keeps of past rows is an estimate and a matrix A, here their curvature.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

_RIDGE = 3.0
_STEPS, _HALVINGS = 8, 10


class Logit(NamedTuple):
    """Past rows count as ½(β − `beta`)ᵀ `design` (β − `beta`)."""

    beta: np.ndarray
    design: np.ndarray

    @classmethod
    def around(cls, prior: np.ndarray) -> Self:
        """Return one that has learnt nothing."""
        return cls(prior.astype(np.float64), _RIDGE * np.eye(len(prior)))

    def forget(self, factor: float) -> "Logit":
        """Let later rows move β further, as if the past ones had this weight."""
        ridge = _RIDGE * np.eye(len(self.beta))
        return Logit(self.beta, ridge + factor * (self.design - ridge))

    def learn(self, signals: np.ndarray, gains: np.ndarray) -> "Logit":
        """Add −Σ gain · log softmax(z · β) to the loss, and minimise it by Newton's method.

        `signals` is (users, items, len(β)), and `gains` is (users, items), with NaN for padding.
        """
        padding = np.where(np.isnan(gains), np.float32(-1e4), np.float32(0))
        gains = np.nan_to_num(gains)
        totals = gains.sum(axis=1, keepdims=True)

        def measured(beta: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
            logs = special.log_softmax(signals @ beta.astype(np.float32) + padding, axis=1)
            past = (beta - self.beta) @ self.design @ (beta - self.beta) / 2
            return beta, past - np.sum(gains * logs, dtype=float), logs

        beta, loss, logs = measured(self.beta)
        for _ in range(_STEPS):
            shares = np.exp(logs)
            centred = signals - shares[:, None] @ signals
            rows = centred.reshape(-1, len(beta))
            slope = gains.ravel() @ rows - self.design @ (beta - self.beta)
            rows = rows * np.sqrt(shares * totals).reshape(-1, 1)
            design = self.design + rows.T @ rows
            step = np.linalg.solve(design, slope)
            trials = (measured(beta + step / 2**n) for n in range(_HALVINGS))
            if (better := next((each for each in trials if each[1] < loss), None)) is None:
                break
            beta, loss, logs = better
        return Logit(beta, design)
