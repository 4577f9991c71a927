"""Regret on a synthetic linear bandit, with isotropic, power-law, rotated and one-hot contexts."""

from dataclasses import dataclass
from pathlib import Path

import psijax as pj
from experiments._psijax import command, grid_search, online, sweeps
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Panel, save_plot
from psijax._host.console import print_table


@dataclass(frozen=True)
class Options(sweeps.SweepOptions):
    """The options of the experiment."""

    algorithms: tuple[str, ...] = (
        "psi",
        "psi-adaptive",
        "psi-calibrated",
        "psi-paper",
        "cbscfd",
        "diagonal",
        "sherman-morrison",
    )
    ridges: tuple[float, ...] = (0.2, 20.0)
    rounds: int = 40_000
    runs: int = 2
    """Test runs, each with its own θ."""
    validation_runs: int = 1
    contexts: tuple[str, ...] = ("isotropic", "power-law", "rotated", "one-hot")
    """The kinds of context."""
    dim: int = 200
    """Length of a context."""
    rank: int = 10
    """Rank of PSI, and size of the sketches."""
    alphas: tuple[float, ...] = (0.1,)
    """The grid of alphas."""
    out: Path = Path("results/synthetic_regret")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Tune and test each method on each kind of context. --full takes all methods."""
    options = options.checked(algorithms=online.COMPARED, alphas=online.PAPER_ALPHAS)
    command.require_counts(contexts=len(options.contexts), dim=options.dim)
    names = command.algorithm_names(options.algorithms)
    command.require_rank(options.rank, names)

    def compare(kind: str) -> dict[str, online.Outcome]:
        task = online.Task(
            kind,
            options.dim,
            options.rounds,
            options.seed,
            lambda key, _run: pj.envs.linear(key, options.dim, contexts=kind),
        )
        grid = options.ridges, options.alphas, options.validation_runs
        settings = [grid_search.tune(task, name, options.rank, *grid)[0] for name in names]
        return {setting.name: online.measure(task, setting, options.runs) for setting in settings}

    outcomes = {kind: compare(kind) for kind in options.contexts}
    reference = Reference.among(names)
    rows = {name: [name] for name in names}
    for each in outcomes.values():
        for name, outcome in each.items():
            rows[name] += outcome.cells(each[reference.name])
    print_table(
        f"Regret in {options.rounds} rounds, dim {options.dim}, rank {options.rank}",
        ["algorithm", *(heading for kind in outcomes for heading in (kind, reference.heading))],
        rows.values(),
    )
    results = {
        kind: {name: each[name].summary(each[reference.name], "regret") for name in names}
        for kind, each in outcomes.items()
    }
    command.write_results(options.out, options, {"contexts": results})
    columns = [
        reference.panels(
            Panel(
                f"{kind} contexts",
                "round",
                "cumulative regret",
                {name: outcome.regret_line() for name, outcome in each.items()},
                log="y",
            )
        )
        for kind, each in outcomes.items()
    ]
    panels = [panel for row in zip(*columns, strict=True) for panel in row]
    save_plot(options.out / "regret.png", panels, columns=len(columns))


if __name__ == "__main__":
    command.run(main, Options, __doc__)
