"""Mistakes in online classification against rank or size, and against ridge."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, grid_search, online, sweeps
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line, Panel, save_plot
from psijax import registry
from psijax._host.console import print_table


@dataclass(frozen=True)
class Options(sweeps.ImageSweepOptions):
    """The options of the two sweeps."""

    algorithms: tuple[str, ...] = ("psi", "psi-paper", "cbscfd", "sherman-morrison")
    ridges: tuple[float, ...] = (0.0002, 0.02, 0.2, 1.0, 2.0, 20.0)
    ranks: tuple[int, ...] = (5, 10, 20)
    """The sweep of ranks. At each, the ridge is chosen on validation seeds."""
    rank: int = 10
    """The rank in the sweep of ridges."""
    alpha: float = 0.01
    """Weight of the confidence width."""
    out: Path = Path("results/sensitivity")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Run both sweeps."""
    options = options.checked(ranks=online.PAPER_RANKS, rounds=4000)
    command.require_counts(ranks=options.ranks, rank=options.rank)
    names = command.algorithm_names(options.algorithms)
    ranks, ridges = sorted(set(options.ranks)), sorted(set(options.ridges))
    task = online.image_task(options.dataset, options.rounds, options.seed)

    def tuned(name: str, rank: int) -> np.ndarray:
        setting, _ = grid_search.tune(
            task, name, rank, ridges, [options.alpha], options.validation_runs
        )
        return online.measure(task, setting, options.runs).totals

    by_rank, by_ridge = {}, {}
    for name in names:
        columns = [tuned(name, rank) for rank in (ranks if name in registry.SIZED else ranks[:1])]
        by_rank[name] = np.broadcast_to(np.transpose(columns), (options.runs, len(ranks)))
        grid = [(ridge, options.alpha) for ridge in ridges]
        by_ridge[name] = online.grid_regret(task, name, options.rank, grid, options.runs)

    panels, reference = [], Reference.among(names)
    for title, label, values, table in (
        (f"{task.name}: ridge tuned", "rank or size", ranks, by_rank),
        (f"{task.name}: rank {options.rank}", "ridge", ridges, by_ridge),
    ):
        print_table(
            f"Mean mistakes in {options.rounds} rounds against {label}; {title}",
            ["algorithm", *(f"{value:g}" for value in values)],
            ([name, *(f"{mean:.0f}" for mean in table[name].mean(axis=0))] for name in names),
        )
        print_table(
            f"The same, {reference.heading}",
            ["algorithm", *(f"{value:g}" for value in values)],
            (
                [name, *map(reference.cell, table[name].T, table[reference.name].T)]
                for name in names
                if name != reference.name
            ),
        )
        lines = {name: Line(values, table[name]) for name in names}
        panels += reference.panels(Panel(title, label, "mistakes", lines, log="x"))
    sweeps = {"by_rank": by_rank, "by_ridge": by_ridge}
    results = {
        name: {key: table[name].T for key, table in sweeps.items()}
        | {
            f"difference_{key}": reference.summary(table[name], table[reference.name])
            for key, table in sweeps.items()
        }
        for name in names
    }
    command.write_results(
        options.out, options, {"ranks": ranks, "ridges": ridges, "algorithms": results}
    )
    save_plot(options.out / "sensitivity.png", panels, columns=2)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
