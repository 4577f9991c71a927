"""Time and memory against context size and the number of arms, with explicit Kronecker contexts.

Arms are the most frequent items. Each point is measured in a fresh process.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, offline, stacks
from experiments._psijax.plots import Line, Panel, save_plot
from psijax._host.console import print_table, progress
from psijax.recommend import Study


@dataclass(frozen=True)
class Options(offline.LogOptions):
    """The options of the two sweeps."""

    algorithms: tuple[str, ...] = ("psi", "cbscfd", "sherman-morrison")
    """The methods to compare."""
    features: tuple[int, ...] = (30, 50, 70, 130)
    """SVD features. A context has their square as its length."""
    arms: tuple[int, ...] = (10, 100, 500)
    """Numbers of arms. Each sweep holds the other's smallest value."""
    rank: int = 8
    """Rank of PSI, and size of the sketches."""
    rows: int = 5000
    """In the sweep of context sizes, use at most this many rows."""
    memory_gb: float = 4.0
    """A method that needs more than this, or than is free, is not run."""
    out: Path = Path("results/recommender_scaling")
    """The folder for the plot and results.json."""


def workload(log: Study.Rows, features: int, arms: int, rows: int) -> stacks.Workload:
    """Return the first rows of the most frequent items, numbered from 0 and in order of arm."""
    items = np.argsort(-np.bincount(log.items), kind="stable")
    arm_ids = np.argsort(items)[log.items].astype(np.int32)
    chosen = np.flatnonzero(arm_ids < arms)[:rows]
    chosen = chosen[np.argsort(arm_ids[chosen], kind="stable")]
    rewards = log.rewards[chosen] / (np.abs(log.rewards).max() or 1)
    return stacks.Workload(
        arm_ids[chosen],
        log.user_features[log.users[chosen], :features],
        rewards,
        log.item_features[items[:arms], :features],
    )


def main(options: Options) -> None:
    """Run both sweeps."""
    command.require_counts(
        features=options.features, arms=options.arms, rank=options.rank, rows=options.rows
    )
    names, counts = command.algorithm_names(options.algorithms), sorted(set(options.features))
    log = Study(options.read()).rows(counts[-1], options.seed)
    arms = sorted({min(count, len(log.item_features)) for count in options.arms})
    sweeps = {
        "context size": (
            f"{arms[0]} arms",
            {count**2: (count, arms[0], options.rows) for count in counts},
        ),
        "arms": (
            f"context size {counts[0] ** 2}",
            {each: (counts[0], each, len(log.items)) for each in arms},
        ),
    }
    results, panels = {}, []
    for axis, (title, points) in sweeps.items():
        costs: dict[str, list[stacks.Cost]] = {name: [] for name in names}
        with progress(axis, len(points) * len(names)) as advance:
            for count, arm_count, rows in points.values():
                work = workload(log, count, arm_count, rows)
                for name in names:
                    costs[name].append(
                        stacks.cost(name, options.rank, arm_count, work, options.memory_gb * 1e9)
                    )
                    advance()
        print_table(
            f"Against {axis}, at {title}, within {options.memory_gb:g} GB",
            ["algorithm", axis, "fit s", "ms a user", "state", "added peak"],
            (
                [
                    name,
                    point,
                    offline.cell(cost.fit_seconds, ".2f"),
                    offline.cell(cost.score_seconds * 1e3, ".2f"),
                    *(offline.cell(size, offline.megabytes) for size in cost[2:]),
                ]
                for name in names
                for point, cost in zip(points, costs[name], strict=True)
            ),
        )
        results[axis] = {
            name: {point: cost._asdict() for point, cost in zip(points, costs[name], strict=True)}
            for name in names
        }
        for field, label in (
            ("fit_seconds", "seconds to fit"),
            ("state_mb", "state, MB"),
            ("peak_mb", "added peak memory, MB"),
        ):
            lines = {
                name: Line(list(points), [getattr(cost, field) for cost in costs[name]])
                for name in names
            }
            panels.append(Panel(title, axis, label, lines, log="xy"))
    command.write_results(options.out, options, results)
    save_plot(options.out / "scaling.png", panels)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
