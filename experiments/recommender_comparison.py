"""Quality and efficiency of PSI and the baselines as recommenders, with the hit rate by period.

All methods share the features, and each chooses its own ridge and alpha on the warm-up. Each then
runs in a fresh process, so that times include compilation and peak memory is its own.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, offline
from experiments._psijax.plots import Line, Panel, save_plot
from psijax.console import format_bytes, print_table, progress
from psijax.recommend.protocol import BASELINES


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
    names, study = (
        command.algorithm_names(options.algorithms),
        options.study().changed(rank=options.rank),
    )
    results = {}
    with progress("methods", len(names)) as advance:
        for name in names:
            tuned = study.changed(algorithm=name, ridge=None, alpha=None).run()
            chosen = tuned and {
                key: tuned["settings"][key] for key in ("algorithm", "ridge", "alpha")
            }
            results[name] = study.changed(**chosen).run_isolated() if chosen else None
            advance()
    simple = study.run(BASELINES)
    figures = {name: result and result["models"][name] for name, result in results.items()}
    figures |= {name: simple["models"][name] for name in BASELINES} if simple else {}

    print_table(
        f"{Path(options.log).name}: {study.settings.features} features, rank {options.rank}",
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
