"""Fitting and scoring many arms, beside two other libraries."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import psijax as pj
from experiments.benchmark.machine import Host, Report, race
from psijax._host.console import note

ARMS, DIM, RANK, ROWS, CONTEXTS = 500, 512, 16, 32_000, 1000

_Fit = Callable[[], Callable[[], Any]]  # fits a model, and returns the function that scores with it


def make_log(arms: int, dim: int, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return arms with frequencies ∝ 1/index, unit contexts with variances ∝ 1/axis, and clicks."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, arms + 1)
    arm_ids = rng.choice(arms, rows, p=shares / shares.sum()).astype(np.int32)
    xs = (
        rng.standard_normal((rows, dim), np.float32)
        * np.arange(1, dim + 1, dtype=np.float32) ** -0.5
    )
    xs /= np.linalg.norm(xs, axis=1, keepdims=True)
    tastes = rng.standard_normal((64, dim), np.float32)
    chance = 1 / (1 + np.exp(-2 * np.einsum("ij,ij->i", xs, tastes[arm_ids % 64])))
    return arm_ids, xs, (rng.random(rows) < chance).astype(np.float32)


def _contextualbandits(
    log: tuple[np.ndarray, ...], queries: np.ndarray, method: str, jobs: int
) -> Callable[[], Any]:
    from contextualbandits.online import LinUCB

    arm_ids, xs, rewards = log
    model = LinUCB(
        ARMS,
        alpha=1.0,
        lambda_=1.0,
        fit_intercept=False,
        use_float=True,
        method=method,
        ucb_from_empty=True,
        beta_prior=None,
        njobs=jobs,
    )
    model.fit(xs, arm_ids, rewards)
    return lambda: model.decision_function(queries)


def _mabwiser(log: tuple[np.ndarray, ...], queries: np.ndarray) -> Callable[[], Any]:
    from mabwiser.mab import MAB, LearningPolicy

    arm_ids, xs, rewards = log
    model = MAB(list(range(ARMS)), LearningPolicy.LinUCB(alpha=1.0, l2_lambda=1.0))
    model.fit(arm_ids, rewards, xs)
    return lambda: np.array([list(row.values()) for row in model.predict_expectations(queries)])


def _exact(log: tuple[np.ndarray, ...], queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and widths of exact LinUCB in float64, each (contexts, arms)."""
    arm_ids, xs, rewards = log
    means, widths = np.zeros((2, len(queries), ARMS))
    for arm in range(ARMS):
        _, values, right = np.linalg.svd(
            own := xs[arm_ids == arm].astype(float), full_matrices=False
        )
        inside = queries @ right.T
        means[:, arm] = inside @ (right @ (own.T @ rewards[arm_ids == arm]) / (1 + values**2))
        widths[:, arm] = np.sqrt(
            (queries**2).sum(axis=1) - inside**2 @ (values**2 / (1 + values**2))
        )
    return means, widths


def against_peers(host: Host) -> Report:
    """Fit a heavy-tailed log from NumPy arrays, and score contexts against every arm."""
    arm_ids, xs, rewards = make_log(ARMS, DIM, ROWS + CONTEXTS)
    log, queries = (arm_ids[:ROWS], xs[:ROWS], rewards[:ROWS]), xs[ROWS:]
    models: dict[str, pj.State] = {}

    def ours(variant: str) -> Callable[[], Any]:
        states = pj.arms.update(
            pj.arms.init(pj.init(DIM, RANK, 1.0, variant, buffer=0), ARMS), *log
        )
        states.skipped.block_until_ready()
        models[f"psijax, {variant}"] = states
        return lambda: np.asarray(pj.arms.ucb_scores(states, queries))

    groups: list[tuple[dict[str, _Fit], int]] = [
        ({f"psijax, {variant}": partial(ours, variant) for variant in ("stable", "paper")}, 5)
    ]
    if all(importlib.util.find_spec(name) for name in ("contextualbandits", "mabwiser")):
        for method, jobs in (("sm", 1), ("sm", -1), ("chol", 1), ("chol", -1)):
            groups.append(
                (
                    {
                        f"contextualbandits, {method}, njobs={jobs}": partial(
                            _contextualbandits, log, queries, method, jobs
                        )
                    },
                    1,
                )
            )
        groups.append(({"mabwiser (float64 only)": partial(_mabwiser, log, queries)}, 1))
    else:
        note("The peers are left out: install psijax with its 'peers' extra to compare with them")

    means, widths = _exact(log, queries)
    rows: list[dict[str, Any]] = []
    for fits, repeats in groups:
        fitted = race(fits, repeats)
        for name, scored in race(
            {name: each.result for name, each in fitted.items()}, repeats
        ).items():
            row: dict[str, Any] = {
                "model": name,
                "fit s": fitted[name].seconds,
                "score s": scored.seconds,
                "score error": _error(scored.result, means + widths),
            }
            if states := models.get(name):
                factors = 1 if name.endswith("stable") else 2
                row |= {
                    "mean error": _error(pj.arms.ucb_scores(states, queries, 0.0), means),
                    "× smaller than dense": ARMS * DIM * DIM * 4 / states.nbytes,
                    "compile s": fitted[name].compile_seconds + scored.compile_seconds,
                    "share, fit": host.share(row["fit s"], 2 * ROWS * DIM * RANK * 8 * factors),
                    "share, score": host.share(
                        scored.seconds, 2 * CONTEXTS * ARMS * DIM * (RANK * factors + 1)
                    ),
                }
            rows.append(row)
    peers = [row for row in rows if row["model"] not in models]
    for row in rows[: len(models)] if peers else ():
        for task in ("fit", "score"):
            row[f"{task} × best peer"] = min(peer[f"{task} s"] for peer in peers) / row[f"{task} s"]
    title = f"{ARMS} arms, dim {DIM}, rank {RANK}, buffer 0: fit {ROWS:,} rows "
    title += f"and score {CONTEXTS:,} contexts. Errors are relative to exact LinUCB"
    return title, rows


def _error(found: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth))
