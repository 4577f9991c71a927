"""The policy and the agent against Vowpal Wabbit and others, on tables, catalogues and texts."""

from typing import Any

from experiments._psijax import command
from experiments.bakeoff import catalogues, embeddings, tables
from experiments.bakeoff.options import Options
from psijax._host import extras


def main(options: Options) -> None:
    """Play what was given, and report."""
    command.require_counts(rounds=options.rounds, runs=options.runs)
    tasks, results = catalogues.tasks_of(options), dict[str, Any]()
    plays_tables = options.tables or not (tasks or options.clinc or options.routing)
    if options.rivals and (plays_tables or tasks):
        extras.require("peers", "vowpalwabbit")
    if options.clinc:
        results["clinc"] = embeddings.report_intents(options.clinc, options)
    if options.routing:
        results["routing"] = embeddings.report_routing(options.routing, options)
    if plays_tables:
        results["tables"] = tables.report(options)
    if tasks:
        results["catalogues"] = catalogues.report(tasks, options)
    if options.movielens:
        best = results["catalogues"]["embeddings"]["best"]
        results["turnover"] = catalogues.report_turnover(options.movielens, best, options)
    command.write_results(options.out, options, results)
