"""Online classification as a linear bandit.

Each round deals one image of each class, and the learner is paid for picking the target class.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, online
from experiments._psijax.paired import EXACT, Reference
from experiments._psijax.plots import Panel, save_plot
from psijax._host.console import format_bytes, note, print_table

# For pixels divided by the largest image norm. Methods that never raise their ridge need more.
DEFAULT_RIDGE = 0.2
OWN_RIDGES = {"psi-paper": 2.0, "soful": 20.0, "cbrap": 0.02, "diagonal": 20.0}


@dataclass(frozen=True)
class Options:
    """The options of the main job."""

    dataset: str = "mnist-5k"
    """mnist-5k (offline), mnist or cifar10 (downloaded once), or a local file or folder."""
    algorithms: tuple[str, ...] = (
        "psi",
        "psi-adaptive",
        "psi-calibrated",
        "psi-paper",
        "sherman-morrison",
    )
    """Any of psi, psi-adaptive, psi-calibrated, psi-paper, cbscfd, soful, cbrap, dbsl, diagonal,
    and the exact linucb and sherman-morrison; or all."""
    rank: int = 10
    """Rank of PSI, and size of the sketches."""
    ridge: float | None = None
    """One ridge for all. By default each algorithm has its own."""
    alpha: float = 0.01
    """Weight of the confidence width, or scale of the Thompson draws."""
    rounds: int = 4000
    """Rounds in a run."""
    runs: int = 10
    """Independent runs. All algorithms are dealt the same images."""
    target: int | None = None
    """The class that pays. By default runs take the classes in turn."""
    thompson: bool = False
    """Explore by Thompson sampling in place of UCB."""
    seed: int = 0
    """The same seed gives the same mistakes."""
    out: Path | None = None
    """A folder for results.json, each run's curve in curves.csv, and a plot as PNG and PDF."""


def main(options: Options) -> None:
    """Run the algorithms, print the table and write the files."""
    command.require_counts(rounds=options.rounds, runs=options.runs)
    names, settings = command.algorithm_names(options.algorithms), []
    command.require_rank(options.rank, names)
    for name in names:
        ridge = OWN_RIDGES.get(name, DEFAULT_RIDGE) if options.ridge is None else options.ridge
        settings.append(online.Setting(name, options.rank, ridge, options.alpha))
        online.check_setting(settings[-1])
    task = online.image_task(options.dataset, options.rounds, options.seed, options.target)
    task = task._replace(thompson=options.thompson)
    outcomes = {setting.name: online.measure(task, setting, options.runs) for setting in settings}
    reference = Reference.among(outcomes)
    base = outcomes[reference.name]

    title = f"{task.name}: {options.rounds} rounds, {options.runs} runs, rank {options.rank}"
    print_table(
        title,
        ["algorithm", "ridge", "mistakes", reference.heading, "µs a round", "compile s", "state"],
        (
            [
                name + " (exact)" * (name in EXACT),
                f"{outcome.setting.ridge:g}",
                *outcome.cells(base),
                f"{outcome.microseconds:.0f}",
                f"{outcome.compile_seconds:.1f}",
                format_bytes(outcome.state_bytes),
            ]
            for name, outcome in outcomes.items()
        ),
    )
    if options.out:
        summaries = {name: outcome.summary(base) for name, outcome in outcomes.items()}
        command.write_results(options.out, options, {"algorithms": summaries})
        lines = {name: outcome.regret_line() for name, outcome in outcomes.items()}
        panel = Panel(title, "round", "cumulative mistakes", lines)
        for file in ("mistakes.png", "mistakes.pdf"):
            save_plot(options.out / file, reference.panels(panel))
        _write_curves(options.out / "curves.csv", outcomes)


def _write_curves(path: Path, outcomes: dict[str, online.Outcome]) -> None:
    """Write the mistakes so far, with a row for each run and round, and a column an algorithm."""
    curves = np.stack([outcome.regret for outcome in outcomes.values()], axis=-1)
    runs, rounds = np.indices(curves.shape[:2]).reshape(2, -1)
    table = np.column_stack([runs, rounds + 1, curves.reshape(len(runs), -1)])
    np.savetxt(path, table, "%d", ",", header=",".join(["run", "round", *outcomes]), comments="")
    note(f"Wrote {path}")


if __name__ == "__main__":
    command.run(main, Options, __doc__)
