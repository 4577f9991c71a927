"""Relative error of A⁻¹ against rank, for the most frequent items, with the paper's contexts."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, inverse, offline, online
from experiments._psijax.plots import Line, Panel, save_plot
from psijax._host.console import print_table, progress
from psijax.recommend import Study


@dataclass(frozen=True)
class Options(offline.LogOptions):
    """The options of the experiment."""

    algorithms: tuple[str, ...] = inverse.COMPARED
    """The methods to compare."""
    features: int = 41
    """SVD features. Contexts are in the reduced form, of this length."""
    ranks: tuple[int, ...] = (2, 4, 8, 16)
    """Ranks or sizes."""
    arms: int = 20
    """The number of items."""
    ridge: float = 1.0
    """Regularisation."""
    out: Path = Path("results/recommender_inverse")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Measure the error of each method at each rank."""
    command.require_counts(ranks=options.ranks, arms=options.arms, features=options.features)
    online.check_setting(online.Setting("psi", 1, options.ridge, 0))
    names, ranks = command.algorithm_names(options.algorithms), sorted(set(options.ranks))
    log = Study(options.read()).rows(options.features, options.seed)
    row_sets = [
        log.user_features[log.users[log.items == item]] * np.linalg.norm(log.item_features[item])
        for item in np.argsort(-np.bincount(log.items), kind="stable")[: options.arms]
    ]
    truths = [inverse.true_inverse(rows, options.ridge) for rows in row_sets]
    errors = {}
    with progress("methods", len(names)) as advance:
        for name in names:
            errors[name] = np.array(
                [
                    inverse.relative_errors(name, rank, options.ridge, row_sets, truths)
                    for rank in ranks
                ]
            )
            advance()
    title = f"{Path(options.log).name}, {len(row_sets)} items"
    print_table(
        f"Mean relative Frobenius error of the inverse against rank, on {title}",
        ["algorithm", *map(str, ranks)],
        ([name, *map(offline.cell, errors[name].mean(axis=1))] for name in names),
    )
    command.write_results(options.out, options, {"ranks": ranks, "errors": errors})
    lines = {name: Line(ranks, errors[name].mean(axis=1)) for name in names}
    panel = Panel(title, "rank or size", "mean relative error of A⁻¹", lines, log="x")
    save_plot(options.out / "inverse_error.png", [panel])


if __name__ == "__main__":
    command.run(main, Options, __doc__)
