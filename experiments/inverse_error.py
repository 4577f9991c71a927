"""Relative error of A⁻¹ against rank, after all methods have learnt the same random images."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from experiments._psijax import command, inverse, online
from experiments._psijax.plots import Line, Panel, save_plot
from psijax._host.console import print_table, progress
from psijax.datasets import load_images


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    dataset: str = "mnist-5k"
    """mnist-5k (offline), mnist or cifar10 (downloaded once), or a local file or folder."""
    algorithms: tuple[str, ...] = inverse.COMPARED
    """The methods to compare."""
    ranks: tuple[int, ...] = (10, 20, 50, 100)
    """Ranks or sizes."""
    ridges: tuple[float, ...] = (0.2, 2.0)
    """One panel each."""
    rows: int = 4000
    """Images to learn."""
    full: bool = False
    """Use the paper's ranks."""
    seed: int = 0
    """Chooses the images."""
    out: Path = Path("results/inverse_error")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Measure the error of each method at each rank and ridge."""
    options = replace(options, ranks=online.PAPER_RANKS) if options.full else options
    command.require_counts(ranks=options.ranks, rows=options.rows, ridges=len(options.ridges))
    names, ranks = command.algorithm_names(options.algorithms), sorted(set(options.ranks))
    features = load_images(options.dataset).features()
    rows = features[np.random.default_rng(options.seed).integers(len(features), size=options.rows)]
    errors: dict[float, dict[str, list[float]]] = {}
    for ridge in options.ridges:
        online.check_setting(online.Setting("psi", 1, ridge, 0))
        truth = inverse.true_inverse(rows, ridge)
        errors[ridge] = {name: [] for name in names}
        with progress(f"ridge {ridge:g}", len(names) * len(ranks)) as advance:
            for name in names:
                for rank in ranks:
                    errors[ridge][name] += inverse.relative_errors(
                        name, rank, ridge, [rows], [truth]
                    )
                    advance()
    print_table(
        f"Relative Frobenius error of the inverse after {options.rows} images, against rank",
        ["algorithm", "ridge", *map(str, ranks)],
        (
            [name, f"{ridge:g}", *(f"{error:.3f}" for error in table[name])]
            for ridge, table in errors.items()
            for name in names
        ),
    )
    command.write_results(options.out, options, {"ranks": ranks, "errors_by_ridge": errors})
    panels = [
        Panel(
            f"{Path(options.dataset).name}: ridge {ridge:g}",
            "rank or size",
            "relative error of A⁻¹",
            {name: Line(ranks, table[name]) for name in names},
            log="x",
        )
        for ridge, table in errors.items()
    ]
    save_plot(options.out / "inverse_error.png", panels)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
