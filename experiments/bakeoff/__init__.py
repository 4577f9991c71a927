"""The agent with its defaults against Vowpal Wabbit, on tables and on arms with features."""

from typing import Any

from experiments._psijax import command
from experiments.bakeoff import catalogues, tables
from experiments.bakeoff.options import Options
from psijax._host import extras


def main(options: Options) -> None:
    """Play what was given, and report."""
    extras.require("peers", "vowpalwabbit")
    command.require_counts(rounds=options.rounds, runs=options.runs)
    tasks, results = catalogues.tasks_of(options), dict[str, Any]()
    if options.tables or not tasks:
        results["tables"] = tables.report(options)
    if tasks:
        results["catalogues"] = catalogues.report(tasks, options)
    if options.movielens:
        best = results["catalogues"]["embeddings"]["best"]
        results["turnover"] = catalogues.report_turnover(options.movielens, best, options)
    command.write_results(options.out, options, results)
