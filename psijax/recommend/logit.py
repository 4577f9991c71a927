"""Multinomial logit: the β under which users' next items are likeliest among their shortlists."""

import numpy as np
from scipy import special

_RIDGE = 3.0
_STEPS, _HALVINGS = 8, 10


def fit(signals: np.ndarray, gains: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Minimise −Σ gain · log softmax(z · β) + ridge/2 · ‖β − prior‖², by Newton's method.

    `signals` is (users, items, len(prior)), and `gains` is (users, items), with NaN for padding.
    """
    padding = np.where(np.isnan(gains), np.float32(-1e4), np.float32(0))
    gains = np.nan_to_num(gains)
    totals = gains.sum(axis=1, keepdims=True)

    def measured(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logs = special.log_softmax(signals @ beta.astype(np.float32) + padding, axis=1)
        return _RIDGE / 2 * np.sum((beta - prior) ** 2) - np.sum(gains * logs, dtype=float), logs

    beta = prior.astype(np.float64)
    loss, logs = measured(beta)
    for _ in range(_STEPS):
        shares = np.exp(logs)
        centred = signals - shares[:, None] @ signals
        slope = gains.ravel() @ centred.reshape(-1, len(beta)) - _RIDGE * (beta - prior)
        centred *= np.sqrt(shares * totals)[..., None]
        rows = centred.reshape(-1, len(beta))
        step = np.linalg.solve(rows.T @ rows + _RIDGE * np.eye(len(beta)), slope)
        trials = (
            (each, *measured(each)) for each in (beta + step / 2**n for n in range(_HALVINGS))
        )
        if (better := next((each for each in trials if each[1] < loss), None)) is None:
            break
        beta, loss, logs = better
    return beta.astype(np.float32)
