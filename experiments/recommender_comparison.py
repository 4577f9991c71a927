"""Quality and efficiency of PSI and the baselines as recommenders, with the hit rate by period.

All methods share the features, and each chooses its own ridge and alpha on the warm-up. Each then
runs in a fresh process, so that times include compilation and peak memory is its own. The row
"default" is the recommender with its default settings, which include the blend.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, offline
from experiments._psijax.plots import Line, Panel, save_plot
from psijax._host.console import format_bytes, print_table, progress
from psijax.recommend import Settings


@dataclass(frozen=True)
class Options(offline.QualityOptions):
    """The options of the comparison."""

    algorithms: tuple[str, ...] = (
        "psi",
        "psi-adaptive",
        "psi-paper",
        "cbscfd",
        "cbrap",
        "dbsl",
        "linucb",
    )
    """The methods to compare."""
    rank: int = 8
    """Rank of PSI, and size of the sketches."""
    out: Path = Path("results/recommender_comparison")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Run the protocol for each method."""
    names, setup = (
        command.algorithm_names(options.algorithms),
        options.setup().changed(rank=options.rank),
    )
    results = {}
    with progress("methods", len(names)) as advance:
        for name in names:
            tuned = setup.changed(algorithm=name, ridge=None, alpha=None).run()
            chosen = tuned and {
                key: tuned["settings"][key] for key in ("algorithm", "ridge", "alpha")
            }
            results[name] = setup.changed(**chosen).run_isolated() if chosen else None
            advance()
    figures = {name: result and result["models"][name] for name, result in results.items()}
    if usual := offline.Setup(setup.study, Settings(seed=options.seed)).run(baselines=True):
        figures |= {"default": usual["models"].pop("psi"), **usual["models"]}

    print_table(
        f"{Path(options.log).name}: {setup.settings.features} features, rank {options.rank}",
        ["model", "Hit@10", "NDCG@10", "MRR@10", "coverage"],
        (
            [
                name,
                *(
                    offline.cell(each[key] if each else np.nan)
                    for key in ("hit", "ndcg", "mrr", "coverage")
                ),
            ]
            for name, each in figures.items()
        ),
    )
    print_table(
        "Efficiency, with compilation",
        ["model", "warm-up s", "ms a user", "state", "peak of the process"],
        (
            [
                name,
                f"{each['fit_seconds']:.1f}",
                f"{each['score_seconds'] / each['users_scored'] * 1e3:.2f}",
                format_bytes(each["state_bytes"]),
                format_bytes(each["peak_bytes"]),
            ]
            if each
            else [name, *[offline.TOO_LARGE] * 4]
            for name, each in results.items()
        ),
    )
    command.write_results(options.out, options, {"algorithms": results, "quality": figures})
    lines = {
        name: Line(
            range(1, len(each["periods"]) + 1), [period["hit"] for period in each["periods"]]
        )
        for name, each in figures.items()
        if each
    }
    save_plot(
        options.out / "periods.png", [Panel(Path(options.log).name, "test period", "Hit@10", lines)]
    )


if __name__ == "__main__":
    command.run(main, Options, __doc__)
