"""Every method on online classification, each tuned on the same grid.

Settings are chosen on validation seeds, and mistakes and time are reported on other seeds.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, grid_search, online, sweeps
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line, Panel, save_plot
from psijax import registry
from psijax._host.console import format_bytes, print_table


@dataclass(frozen=True)
class Options(sweeps.ImageSweepOptions):
    """The options of the comparison."""

    ranks: tuple[int, ...] = (10,)
    """Ranks or sizes. Each is tuned and reported, and the curves use the best in validation."""
    alphas: tuple[float, ...] = (0.01, 0.1)
    """The grid of alphas."""
    resume: bool = False
    """Go on from the sizes that earlier runs with the same options and --out have tuned."""
    out: Path = Path("results/online_comparison")
    """The folder for the plots and results.json."""


def main(options: Options) -> None:
    """Tune, test and report."""
    options = options.checked(
        alphas=online.PAPER_ALPHAS, ranks=online.PAPER_RANKS, rounds=4000, validation_runs=10
    )
    command.require_counts(ranks=options.ranks)
    names, ranks = command.algorithm_names(options.algorithms), sorted(set(options.ranks))
    task = online.image_task(options.dataset, options.rounds, options.seed)
    grid = options.ridges, options.alphas, options.validation_runs
    journal = options.out / "tuning.jsonl", options.resume
    sizes = {name: ranks if name in registry.SIZED else ranks[:1] for name in names}
    tuned = {
        name: grid_search.tune_sizes(task, name, sizes[name], *grid, *journal) for name in names
    }
    outcomes: dict[str, list[online.Outcome]] = {}
    best: dict[str, online.Outcome] = {}
    for name, choices in tuned.items():
        outcomes[name] = [online.measure(task, setting, options.runs) for setting, _ in choices]
        best[name] = outcomes[name][int(np.argmin([regret for _, regret in choices]))]
    reference = Reference.among(names)
    base = best[reference.name]

    title = f"{task.name}: {options.rounds} rounds, {options.runs} runs"
    print_table(
        title,
        ["algorithm", "ridge", "alpha", "mistakes", reference.heading, "µs a round", "state"],
        (
            _row(outcome, base, outcome is best[name] and len(outcomes[name]) > 1)
            for name in names
            for outcome in outcomes[name]
        ),
    )
    results = {
        name: {**best[name].summary(base), "sizes": [each.summary(base) for each in outcomes[name]]}
        for name in names
    }
    command.write_results(options.out, options, {"algorithms": results})
    mistakes = {name: outcome.regret_line() for name, outcome in best.items()}
    seconds = {name: outcome.time_line() for name, outcome in best.items()}
    top = 2.5 * min(outcome.totals.mean() for outcome in best.values())
    panels = [
        *reference.panels(Panel(title, "round", "cumulative mistakes", mistakes, top=top)),
        Panel("Time, without compilation", "round", "seconds", seconds, log="y"),
    ]
    if len(ranks) > 1:
        totals = {name: [each.totals.mean() for each in outcomes[name]] for name in names}
        lines = {name: Line(ranks, np.broadcast_to(totals[name], len(ranks))) for name in names}
        panels.append(Panel("Tuned at each size", "rank or size", "mean mistakes", lines, log="xy"))
    save_plot(options.out / "comparison.png", panels, columns=2 if len(panels) == 4 else 3)
    if len(ranks) > 1:
        kilobytes = {name: [each.state_bytes / 1e3 for each in outcomes[name]] for name in names}
        lines = {name: Line(kilobytes[name], totals[name]) for name in names}
        panel = Panel(title, "memory of the model, kB", "mean mistakes", lines, log="xy")
        save_plot(options.out / "memory.png", [panel])


def _row(outcome: online.Outcome, base: online.Outcome, chosen: bool) -> list[str]:
    size = format_bytes(outcome.state_bytes)
    if outcome.live_bytes < outcome.state_bytes:
        size += f" ({format_bytes(outcome.live_bytes)} live)"
    return [
        outcome.setting.label + " (chosen)" * chosen,
        f"{outcome.setting.ridge:g}",
        f"{outcome.setting.alpha:g}",
        *outcome.cells(base),
        f"{outcome.microseconds:.0f}",
        size,
    ]


if __name__ == "__main__":
    command.run(main, Options, __doc__)
