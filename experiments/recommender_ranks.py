"""Hit rate against rank or size, beside exact LinUCB. All runs share their other settings."""

from dataclasses import dataclass
from pathlib import Path

from experiments._psijax import command, offline
from experiments._psijax.plots import Line, Panel, save_plot
from psijax import registry
from psijax._host.console import print_table, progress


@dataclass(frozen=True)
class Options(offline.QualityOptions):
    """The options of the sweep."""

    algorithms: tuple[str, ...] = ("psi", "psi-paper", "cbscfd", "cbrap", "linucb")
    """The methods to compare."""
    ranks: tuple[int, ...] = (2, 4, 8, 16)
    """Ranks or sizes."""
    out: Path = Path("results/recommender_ranks")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Run the protocol for each method at each rank."""
    command.require_counts(ranks=options.ranks)
    names, ranks = command.algorithm_names(options.algorithms), sorted(set(options.ranks))
    setup, hits = options.setup(), {}
    with progress("methods", len(names)) as advance:
        for name in names:
            own = ranks if name in registry.SIZED else ranks[:1]
            found = [offline.hit(setup.changed(algorithm=name, rank=rank).run()) for rank in own]
            hits[name] = found * (len(ranks) // len(own))
            advance()
    title = f"{Path(options.log).name}, {setup.settings.features} features"
    print_table(
        f"Hit@10 against rank or size on {title}",
        ["algorithm", *map(str, ranks)],
        ([name, *map(offline.cell, hits[name])] for name in names),
    )
    command.write_results(options.out, options, {"ranks": ranks, "hit": hits})
    lines = {name: Line(ranks, hits[name]) for name in names}
    save_plot(options.out / "ranks.png", [Panel(title, "rank or size", "Hit@10", lines, log="x")])


if __name__ == "__main__":
    command.run(main, Options, __doc__)
