"""A neural-linear bandit on online classification, beside linear models on the pixels.

An encoder is trained with optax on replayed rounds, and a PSI head is rebuilt on its features.
"""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, neural, online
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Panel, save_plot
from psijax._host.console import print_table, progress


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    dataset: str = "mnist-5k"
    """mnist-5k (offline), mnist or cifar10 (downloaded once), or a local file or folder."""
    rounds: int = 10_000
    """Rounds in a run. The encoder is trained after every 100."""
    runs: int = 3
    """Independent runs, which take the classes as targets in turn."""
    rank: int = 10
    """Rank of the head, and of PSI on pixels."""
    features: int = 32
    """Outputs of the encoder."""
    alpha: float = 0.1
    """Weight of the head's confidence width. Too small a one can leave good contexts untried."""
    linear: tuple[str, ...] = ("psi", "sherman-morrison")
    """The models on pixels."""
    seed: int = 0
    """The same seed gives the same mistakes."""
    out: Path = Path("results/neural_linear")
    """The folder for the plot and results.json."""


def main(options: Options) -> None:
    """Play the neural model and the linear ones."""
    command.require_counts(
        rounds=options.rounds, runs=options.runs, rank=options.rank, features=options.features
    )
    online.check_setting(online.Setting("psi", options.rank, 1.0, options.alpha))
    names = command.algorithm_names(options.linear)
    task = online.image_task(options.dataset, options.rounds, options.seed)
    config = neural.Config(options.rank, options.features, options.alpha)
    runs, began = [], time.perf_counter()
    with progress("neural-linear", options.runs) as advance:
        for run in range(options.runs):
            _, key, env = task.deal(online.TEST, run)
            regret = neural.play(key, env, -(-options.rounds // config.stretch), config)
            runs.append(np.cumsum(np.asarray(regret)[: options.rounds]))
            advance()
    curves, seconds = (
        {"neural-linear": np.array(runs)},
        {"neural-linear": time.perf_counter() - began},
    )
    for name in names:
        outcome = online.measure(task, online.Setting(name, options.rank, 0.2, 0.01), options.runs)
        curves[name], seconds[name] = (
            outcome.regret,
            outcome.elapsed[:, -1].sum() + outcome.compile_seconds,
        )

    title = f"{task.name}: {options.rounds} rounds, {options.runs} runs"
    totals = {name: each[:, -1] for name, each in curves.items()}
    late = {name: each[:, -1] - each[:, (options.rounds - 1) // 2] for name, each in curves.items()}
    reference = Reference.among(names)

    def cells(name: str, table: dict[str, np.ndarray]) -> list[str]:
        return [f"{table[name].mean():.0f}", reference.cell(table[name], table[reference.name])]

    gap = reference.heading
    print_table(
        title,
        ["model", "mistakes", gap, "in the second half", gap, "seconds, with compilation"],
        (
            [name, *cells(name, totals), *cells(name, late), f"{seconds[name]:.0f}"]
            for name in curves
        ),
    )
    results = {
        name: {
            "mistakes": each.astype(int),
            "difference": reference.summary(each, totals[reference.name]),
            "seconds_with_compilation": seconds[name],
        }
        for name, each in totals.items()
    }
    command.write_results(options.out, options, {"algorithms": results})
    lines = {name: online.cumulative_line(each) for name, each in curves.items()}
    panel = Panel(title, "round", "cumulative mistakes", lines)
    save_plot(options.out / "neural_linear.png", reference.panels(panel))


if __name__ == "__main__":
    command.run(main, Options, __doc__)
