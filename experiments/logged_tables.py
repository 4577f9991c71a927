"""Estimates from a simulated log, beside the true value that a labelled table gives away.

An agent that explores a great deal plays the table and keeps a log. A second one learns the first
half of that log, and is evaluated on the second.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from experiments._psijax import command, labelled_tables
from psijax._host.console import print_table
from psijax._inputs import checks
from psijax.agent import Evaluation, simulation
from psijax.agent.simulation import LabelledTable


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    tables: tuple[Path, ...] = ()
    """Tables with a header. By default, a made-up one."""
    label: str | None = None
    """The column of the classes. By default, the last."""
    rounds: int = 10_000
    """The rows that are logged, if a table has so many."""
    seed: int = 0
    """The same seed gives the same log."""
    out: Path = Path("results/logged_tables")
    """The folder for results.json."""


def _judge(game: LabelledTable, seed: int) -> tuple[float, Evaluation]:
    logger = labelled_tables.agent_for(game, seed, floor=0.5 / len(game.arms))
    # The roles get names that a table is unlikely to have.
    played = simulation.play(logger, game).select(pl.all().name.prefix("logged "))
    contexts, (arm, probability, reward) = pl.DataFrame(game.contexts), played.columns
    log, half, agent = (
        contexts.hstack(played),
        len(game) // 2,
        labelled_tables.agent_for(game, seed),
    )
    agent.learn_log(log[:half], arm, reward, ignore=[probability])
    right = agent.probabilities(contexts[half:])[np.arange(len(game) - half), game.labels[half:]]
    return right.mean(), agent.evaluate(log[half:], arm, reward, probability, policy="current")


def main(options: Options) -> None:
    """Log, learn and evaluate on each table, and report."""
    rounds, rows, results = checks.integer("--rounds", options.rounds, minimum=2), [], {}
    for name, game in labelled_tables.games(options.tables, options.label, rounds).items():
        truth, found = _judge(game.take(rounds, options.seed), options.seed)
        cells = (f"{each.value:.3f} ({each.low:.3f} to {each.high:.3f})" for each in found[3:])
        rows.append([name, f"{found.logged.value:.3f}", f"{truth:.3f}", *cells])
        results[name] = {"truth": truth} | {
            estimator: each._asdict() for estimator, each in found.estimates.items()
        }
    header = ["table", "the log's mean", "truth", "ips", "snips", "doubly_robust"]
    print_table("The value of an agent, with 95% intervals", header, rows)
    command.write_results(options.out, options, {"tables": results})


if __name__ == "__main__":
    command.run(main, Options, __doc__)
