"""Batch size against rank: the hit rate and training time as compressions become rarer.

The batch is the number of rows that an arm takes in between two compressions, its `buffer`.
"""

from dataclasses import dataclass
from pathlib import Path

from experiments._psijax import command, offline
from experiments._psijax.plots import Line, Panel, save_plot
from psijax._host.console import print_table, progress


@dataclass(frozen=True)
class Options(offline.QualityOptions):
    """The options of the sweep."""

    ranks: tuple[int, ...] = (2, 8)
    """Ranks of PSI."""
    ratios: tuple[int, ...] = (1, 2, 4)
    """Batch sizes, as multiples of the rank."""
    out: Path = Path("results/recommender_batches")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Run the protocol at each rank and batch size."""
    command.require_counts(ranks=options.ranks, ratios=options.ratios)
    setup, ratios = options.setup(), sorted(set(options.ratios))
    hits: dict[str, list[float]] = {f"rank {rank}": [] for rank in options.ranks}
    seconds: dict[str, list[float]] = {name: [] for name in hits}
    with progress("settings", len(hits) * len(ratios)) as advance:
        for name, rank in zip(hits, dict.fromkeys(options.ranks), strict=True):
            for ratio in ratios:
                run = setup.changed(rank=rank, buffer=rank * ratio).run
                result = run() and run()  # the second run has nothing to compile
                hits[name].append(offline.hit(result))
                seconds[name].append(result["fit_seconds"] if result else float("nan"))
                advance()
    title = f"{Path(options.log).name}, {setup.settings.algorithm}"
    print_table(
        f"Hit@10 and seconds of warm-up, without compilation, on {title}",
        ["rank", *(f"batch {ratio} × rank" for ratio in ratios)],
        (
            [
                name,
                *(
                    f"{offline.cell(hit)}, {offline.cell(time, '.2f')} s"
                    for hit, time in zip(hits[name], seconds[name], strict=True)
                ),
            ]
            for name in hits
        ),
    )
    command.write_results(options.out, options, {"ratios": ratios, "hit": hits, "seconds": seconds})
    panels = [
        Panel(
            title, "batch size / rank", label, {name: Line(ratios, table[name]) for name in table}
        )
        for label, table in (("Hit@10", hits), ("seconds of warm-up", seconds))
    ]
    save_plot(options.out / "batches.png", panels)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
