"""Error and coverage over long runs, beside exact ridge regression in float64.

Each run draws its true coefficients from the prior, N(0, 1), and its noise from N(0, 1), so exact
intervals of ±1.96 widths hold the truth 95% of the time. The ridge is 1.
"""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import psijax as pj
from experiments._psijax import command
from experiments._psijax.plots import Line, Panel, save_plot
from experiments.real_columns import categories, unscaled
from psijax import registry
from psijax._host.archives import read_array, reading
from psijax._host.console import print_table, progress
from psijax.datasets import load_images

_Figures = dict[str, dict[str, np.ndarray]]  # by set and model: (runs, stops)

_QUERIES, _CHUNK, _ROTATED_DIM = 2000, 10_000, 256
_EQUAL, _EXACT = "psi-adaptive, equal memory", "linucb"


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    dataset: str = "mnist-5k"
    """The images: mnist-5k (offline), mnist or cifar10 (downloaded once), or a local path."""
    embeddings: tuple[Path, ...] = ()
    """Also draw contexts from these npz files, each with an array `embedding` of (n, dim)."""
    only: tuple[str, ...] = ()
    """Run only the sets whose names contain one of these."""
    algorithms: tuple[str, ...] = ("psi-calibrated", "psi-adaptive", "psi", "psi-paper")
    """Those to run, beside the adaptive variant with the memory of the calibrated one."""
    rank: int = 8
    """Rank of PSI."""
    rows: int = 30_000
    """Rows to learn."""
    runs: int = 1
    """Runs, each with its own rows and coefficients."""
    seed: int = 0
    """The same seed gives the same figures."""
    out: Path = Path("results/long_runs")
    """The folder for the plots and results.json."""


class Contexts(NamedTuple):
    """A kind of row."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    shrinks: bool = False  # whether a coefficient is divided by its column's deviation, if above 1


def _resampled(pool: np.ndarray) -> Contexts:
    return Contexts(lambda rng, rows: pool[rng.integers(len(pool), size=rows)])


def _rotated(power: int) -> Contexts:
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(_ROTATED_DIM,) * 2))[0]
    mixing = axes / np.arange(1, _ROTATED_DIM + 1)[:, None] ** (power / 2)
    return Contexts(lambda rng, rows: rng.normal(size=(rows, _ROTATED_DIM)) @ mixing)


def _embeddings(path: Path) -> np.ndarray:
    with reading(path), zipfile.ZipFile(path) as archive:
        found = read_array(archive, "embedding") if "embedding.npy" in archive.namelist() else None
    if found is None or found.ndim != 2 or not found.size or found.dtype.kind not in "fiu":
        raise ValueError(f"{path} must hold an array 'embedding' of numbers, of shape (n, dim)")
    if not np.isfinite(found).all():
        raise ValueError(f"{path} has an embedding that is not finite")
    return found


def _sets(options: Options) -> dict[str, Contexts]:
    images = np.asarray(load_images(options.dataset).features())
    sets = {
        "images": _resampled(images),
        **{path.stem: _resampled(_embeddings(path)) for path in options.embeddings},
        "rotated, 1/i": _rotated(1),
        "rotated, 1/i²": _rotated(2),
        "categories": Contexts(categories),
        "unscaled": Contexts(unscaled, shrinks=True),
        "unscaled, strong signal": Contexts(unscaled),
        "images, strong signal": _resampled(images / images.max()),
    }
    kept = {name: sets[name] for name in sets if any(map(name.count, options.only or [""]))}
    if not kept:
        raise ValueError(f"--only matches none of {'; '.join(sets)}")
    return kept


def _blanks(options: Options, dim: int) -> dict[str, pj.State]:
    build = partial(registry.build, key=jax.random.key(0), dim=dim, ridge=1.0)
    most = registry.shapes("psi-calibrated", dim, options.rank, None).nbytes
    rank = options.rank
    while rank < dim and registry.shapes("psi-adaptive", dim, rank, None).nbytes < most:
        rank += 1
    blanks = {name: build(name, size=options.rank) for name in options.algorithms}
    return blanks | {_EQUAL: build("psi-adaptive", size=rank)}


def _run(
    contexts: Contexts, options: Options, stops: list[int], run: int
) -> dict[str, list[tuple[float, float]]]:
    """Return each model's mean squared error and its coverage, at each stop."""
    rng = np.random.default_rng([options.seed, run])

    def draw(rows: int) -> np.ndarray:
        return contexts.draw(rng, rows).astype(np.float32).astype(float)

    queries = draw(_QUERIES)
    dim = queries.shape[1]
    theta = rng.normal(size=dim) / (np.maximum(queries.std(axis=0), 1) if contexts.shrinks else 1)
    states, design, moment = _blanks(options, dim), np.eye(dim), np.zeros(dim)
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in (*states, _EXACT)}
    for start, stop in zip([0, *stops], stops, strict=False):
        for first in range(start, stop, _CHUNK):
            xs = draw(min(_CHUNK, stop - first))
            rewards = xs @ theta + rng.normal(size=len(xs))
            design, moment = design + xs.T @ xs, moment + rewards @ xs
            states = {name: pj.batch_update(state, xs, rewards) for name, state in states.items()}
            jax.block_until_ready(states)
        solved = np.linalg.solve(design, queries.T).T
        predicted = {name: np.asarray(pj.predict(state, queries)) for name, state in states.items()}
        predicted[_EXACT] = np.array([solved @ moment, np.sqrt(np.sum(solved * queries, axis=1))])
        for name, (mean, width) in predicted.items():
            errors = np.abs(mean - queries @ theta)
            found[name].append((np.mean(errors**2), np.mean(errors <= 1.96 * width)))
    return found


def main(options: Options) -> None:
    """Train each model on each kind of context, and report."""
    command.require_counts(rank=options.rank, rows=options.rows, runs=options.runs)
    options = replace(options, algorithms=tuple(command.algorithm_names(options.algorithms)))
    marks = (lead * 10**power for power in range(2, 10) for lead in (1, 3))
    stops = [*(mark for mark in marks if mark < options.rows), options.rows]
    ratios, coverage = _Figures(), _Figures()
    for kind, contexts in _sets(options).items():
        runs = []
        with progress(kind, options.runs) as advance:
            for run in range(options.runs):
                runs.append(_run(contexts, options, stops, run))
                advance()
        both = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        exact = both[_EXACT][..., 0]
        ratios[kind] = {name: np.sqrt(each[..., 0] / exact) for name, each in both.items()}
        coverage[kind] = {name: each[..., 1] for name, each in both.items()}
        jax.clear_caches()

    def cell(kind: str, name: str, at: int) -> str:
        ratio, share = ratios[kind][name][:, at].mean(), coverage[kind][name][:, at].mean()
        return f"{ratio:,.{2 * (ratio < 10)}f}, {share:.0%}"

    for at in range(len(stops))[::-2][1::-1]:
        print_table(
            f"Error over exact ridge regression's, and coverage, after {stops[at]:,} rows",
            ["contexts", *both],
            ([kind, *(cell(kind, name, at) for name in both)] for kind in ratios),
        )
    results = {"rows": stops, "ratios": ratios, "coverage": coverage}
    command.write_results(options.out, options, results)
    _draw(options.out, stops, ratios, coverage)


def _draw(out: Path, stops: list[int], ratios: _Figures, coverage: _Figures) -> None:
    for file, table, label, log, ticks in (
        ("error", ratios, "error over exact ridge regression's", "xy", (1, 1.2, 1.5, 2, 3, 5, 10)),
        ("coverage", coverage, "share within ±1.96 widths", "x", (0, 0.25, 0.5, 0.75, 0.95, 1)),
    ):
        panels = []
        for kind, models in table.items():
            lines = {name: Line(stops, runs) for name, runs in models.items()}
            panels.append(Panel(kind, "rows", label, lines, log, y_ticks=ticks))
        save_plot(out / f"long_runs_{file}.png", panels)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
