"""Prediction error on categories and on unscaled numbers, over that of exact LinUCB.

Rewards are linear in the columns, with noise of N(0, 1). Each true coefficient is N(0, 1), divided
by its column's standard deviation if that is above 1. The exact model is a float64 solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import numpy as np

import psijax as pj
from experiments._psijax import command, online
from experiments._psijax.labelled_tables import read_encoded
from experiments._psijax.plots import Line, Panel, save_plot, standard_error
from psijax import registry
from psijax._host.console import print_table, progress

_Draw = Callable[[np.random.Generator, int], np.ndarray]

_QUERIES, _STOPS, _MOST_COLUMNS = 2000, 5, 3000
_PARTS = 8
_MERGED = f"psi-adaptive, {_PARTS} merged"


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    tables: tuple[Path, ...] = ()
    """Also draw contexts from these tables, unscaled and without their last column."""
    rank: int = 8
    """Rank of PSI."""
    ridge: float = 1.0
    """The ridge of all models."""
    rows: int = 20_000
    """Rows to learn."""
    runs: int = 10
    """Runs, each with its own rows and coefficients."""
    seed: int = 0
    """The same seed gives the same errors."""
    out: Path = Path("results/real_columns")
    """The folder for the plot and results.json."""


def categories(rng: np.random.Generator, rows: int) -> np.ndarray:
    """An intercept, and Zipf categories of 10, 40 and 200 values."""
    shares = [1 / np.arange(1, size + 1) for size in (1, 10, 40, 200)]
    return np.hstack([np.eye(len(p))[rng.choice(len(p), rows, p=p / p.sum())] for p in shares])


def unscaled(rng: np.random.Generator, rows: int) -> np.ndarray:
    """100 Gaussian columns, with scales log-spaced from 0.1 to 100."""
    return rng.normal(size=(rows, 100)) * np.logspace(-1, 2, 100)


def _from_table(path: Path) -> tuple[str, _Draw]:
    table = read_encoded(path, standardise=False)
    if table.dim > _MOST_COLUMNS:
        raise ValueError(f"{path} makes {table.dim:,} columns, too many for an exact solve")
    return table.name, lambda rng, rows: table.dense(rng.integers(len(table.labels), size=rows))


def _errors(
    draw: _Draw,
    models: dict[str, Callable[..., pj.State]],
    stops: list[int],
    ridge: float,
    seed: int,
) -> dict[str, list[float]]:
    """Return each model's RMS error at each stop, for one run."""
    rng = np.random.default_rng(seed)
    xs = draw(rng, stops[-1] + _QUERIES).astype(np.float32).astype(float)
    dim, theta = xs.shape[1], rng.normal(size=xs.shape[1]) / np.maximum(xs.std(axis=0), 1)
    rewards, queries = xs @ theta + rng.normal(size=len(xs)), xs[stops[-1] :]
    states = {name: build(dim=dim) for name, build in models.items()}
    # A QR of the rows, since A itself can be too ill-conditioned even for float64.
    triangle = np.sqrt(ridge) * np.eye(dim + 1)[:dim]
    errors: dict[str, list[float]] = {name: [] for name in (*models, _MERGED, "exact")}
    parts = [states["psi-adaptive"]] * _PARTS
    for rows in map(slice, [0, *stops], stops):
        system = np.vstack([triangle, np.column_stack([xs[rows], rewards[rows]])])
        triangle = np.asarray(np.linalg.qr(system, mode="r"))[:dim]
        means = {"exact": queries @ np.linalg.solve(triangle[:, :dim], triangle[:, dim])}
        for name in models:
            states[name] = pj.batch_update(states[name], xs[rows], rewards[rows])
            means[name] = np.asarray(pj.predict(states[name], queries)[0])
        shares = ((xs[rows][at::_PARTS], rewards[rows][at::_PARTS]) for at in range(_PARTS))
        parts = [pj.batch_update(part, *share) for part, share in zip(parts, shares, strict=True)]
        means[_MERGED] = np.asarray(pj.predict(pj.merge(*parts), queries)[0])
        for name, mean in means.items():
            errors[name].append(float(np.sqrt(np.mean((mean - queries @ theta) ** 2))))
    return errors


def main(options: Options) -> None:
    """Train each model on each kind of context, and report."""
    command.require_counts(rank=options.rank, rows=options.rows, runs=options.runs)
    online.check_setting(online.Setting("psi", options.rank, options.ridge, 0))
    draws = {"categories": categories, "unscaled": unscaled} | dict(
        map(_from_table, options.tables)
    )
    build = partial(registry.build, key=jax.random.key(0), ridge=options.ridge)
    models: dict[str, Callable[..., pj.State]] = {
        **{
            name: partial(build, name, size=options.rank)
            for name in ("psi", "diagonal", "psi-adaptive")
        },
        "psi-adaptive, rank 0": partial(build, "psi-adaptive", size=0),
    }
    stops = sorted({-(-options.rows // 2**halvings) for halvings in range(_STOPS)})
    ratios, exact, names = {}, {}, [*models, _MERGED]
    for kind, draw in draws.items():
        runs = []
        with progress(kind, options.runs) as advance:
            for run in range(options.runs):
                runs.append(_errors(draw, models, stops, options.ridge, options.seed << 32 | run))
                advance()
        exact[kind] = np.array([run["exact"] for run in runs])
        ratios[kind] = {name: np.array([run[name] for run in runs]) / exact[kind] for name in names}

    def cell(last: np.ndarray) -> str:
        return f"{last.mean():.2f}" + (f" ± {standard_error(last):.2f}" if len(last) > 1 else "")

    print_table(
        f"Error over exact LinUCB's (± s.e.): {options.rows} rows, rank {options.rank}, float32",
        ["contexts", "exact error", *names],
        (
            [
                kind,
                f"{exact[kind][:, -1].mean():.3f}",
                *(cell(each[name][:, -1]) for name in names),
            ]
            for kind, each in ratios.items()
        ),
    )
    command.write_results(options.out, options, {"rows": stops, "exact": exact, "ratios": ratios})
    panels = [
        Panel(
            kind,
            "rows",
            "error over exact LinUCB's",
            {name: Line(stops, runs) for name, runs in each.items()},
            log="xy",
        )
        for kind, each in ratios.items()
    ]
    save_plot(options.out / "real_columns.png", panels, columns=2 if len(panels) == 4 else 3)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
