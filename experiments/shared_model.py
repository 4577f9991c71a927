"""One model over user ⊗ item against a model for each item: reward, time and memory by rank.

The features are those of the paper, from an SVD of the users' likes. Each method's ridge and alpha
are tuned at each rank, on a run of their own.
"""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

import psijax as pj
from experiments._psijax import catalogues, command, grid_search, online
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line, Panel, save_plot
from psijax._host.console import print_table
from psijax.envs.environments import Environment

_SHARED, _EACH, _EXACT = "psi-adaptive", "a model for each arm", "linucb"
_MOST_EXACT_DIM = 4096


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    logs: tuple[Path, ...] = ()
    """Logs of ratings. By default, a made-up one."""
    features: int = 32
    """The numbers for each user and each item. Exact LinUCB is left out above 64."""
    ranks: tuple[int, ...] = (2, 8, 32)
    """The ranks of PSI, and the sizes of the sketch."""
    ridges: tuple[float, ...] = (1.0, 10.0, 100.0)
    """The ridges to tune among."""
    alphas: tuple[float, ...] = (0.1, 0.3, 1.0)
    """Likewise for alpha."""
    rounds: int = 5000
    """Users served in a run."""
    runs: int = 5
    """Runs, each with its own halves of the likes."""
    seed: int = 0
    """The same seed gives the same rewards."""
    out: Path = Path("results/shared_model")
    """The folder for the plot and results.json."""


def _play(liked: np.ndarray, options: Options) -> dict[str, list[online.Outcome]]:
    @functools.cache
    def drawn(*seed: int) -> Environment:
        likes = catalogues.Likes.split(liked, np.random.default_rng(seed))
        return pj.envs.catalogue(*likes.embeddings(options.features), likes.paying)

    def env(key: Array, _run: int) -> Environment:
        return drawn(*jax.random.key_data(key).tolist())

    if options.features > min(liked.shape):
        raise ValueError(
            f"--features must be at most {min(liked.shape)}, the number of users or items"
        )
    task = online.Task("", options.features**2, options.rounds, options.seed, env)
    methods = {
        _SHARED: (task, _SHARED, options.ranks),
        _EACH: (task._replace(dim=options.features, arms=liked.shape[1]), _SHARED, options.ranks),
        "cbscfd": (task, "cbscfd", options.ranks),
    } | ({_EXACT: (task, _EXACT, options.ranks[-1:])} if task.dim <= _MOST_EXACT_DIM else {})
    found: dict[str, list[online.Outcome]] = {label: [] for label in methods}
    for label, (own, name, ranks) in methods.items():
        for rank in ranks:
            setting, _ = grid_search.tune(own, name, rank, options.ridges, options.alphas, 1)
            found[label].append(online.measure(own, setting, options.runs))
    return found


def _figures(outcome: online.Outcome) -> dict[str, Any]:
    # Every user has an item that pays 1, so a round's reward is 1 minus its regret.
    return outcome.setting._asdict() | {
        "rewards": 1 - outcome.totals / outcome.regret.shape[1],
        "µs a round": outcome.microseconds,
        "MB": outcome.state_bytes / 1e6,
    }


def main(options: Options) -> None:
    """Play each log, and report."""
    counts = {name: getattr(options, name) for name in ("features", "ranks", "rounds", "runs")}
    command.require_counts(**counts)
    results, panels = {}, []
    for name, liked in catalogues.read_liked(options.logs).items():
        played = _play(liked, options)
        results[name] = found = {label: [*map(_figures, each)] for label, each in played.items()}
        reference = Reference(_EXACT if _EXACT in found else _SHARED)
        base = 1000 * found[reference.name][-1]["rewards"]
        print_table(
            f"{name}: {len(liked):,} users and {liked.shape[1]:,} items, {options.runs} runs",
            [
                "model",
                "rank",
                "ridge",
                "alpha",
                "likes in 1,000 rounds",
                reference.heading,
                "µs a round",
                "MB",
            ],
            (
                [
                    label,
                    "" if label == _EXACT else row["rank"],
                    *(f"{row[setting]:g}" for setting in ("ridge", "alpha")),
                    f"{1000 * row['rewards'].mean():.0f}",
                    Reference.cell(1000 * row["rewards"], base),
                    f"{row['µs a round']:.0f}",
                    f"{row['MB']:.3g}",
                ]
                for label, rows in found.items()
                for row in rows
            ),
        )
        for figure, title, log in (
            ("rewards", "mean reward", "x"),
            ("µs a round", "µs a round", "xy"),
            ("MB", "MB", "xy"),
        ):
            lines = {
                label: Line(
                    [row["rank"] for row in rows], np.array([row[figure] for row in rows]).T
                )
                for label, rows in found.items()
            }
            panels.append(Panel(name, "rank", title, lines, log))
    command.write_results(options.out, options, {"catalogues": results})
    save_plot(options.out / "shared_model.png", panels)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
