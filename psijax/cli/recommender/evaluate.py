"""`psijax evaluate`."""

import json
from dataclasses import dataclass
from typing import Annotated, Any

from tyro.conf import OmitArgPrefixes, arg

from psijax import recommend
from psijax._host.console import print_table
from psijax.cli.output import report
from psijax.cli.recommender.options import InteractionLogOptions
from psijax.recommend import Settings
from psijax.recommend.evaluation.study import BASELINES


@dataclass(frozen=True, kw_only=True)
class EvaluateRecommender(InteractionLogOptions):
    """Warm up on the first 80% of a log, and score the rest beside baselines."""

    json: bool = False
    """Print JSON in place of tables."""
    k: Annotated[int, arg(aliases=["-k"])] = 10
    """Items a user."""
    periods: int = 5
    """Test periods. Each is scored before it is learnt."""
    baselines: tuple[str, ...] = BASELINES
    """Any of popular, recent, recent-tuned, itemknn, ease, puresvd and random, or best-rate."""
    settings: OmitArgPrefixes[Settings]

    def run(self) -> None:
        """Run the command."""
        result = recommend.evaluate(
            self.read(),
            self.settings,
            k=self.k,
            periods=self.periods,
            baselines=self.baselines,
            progress=report,
        )
        if self.json:
            print(json.dumps(result, indent=1))
        else:
            _print_evaluation(result)


def _print_gap(figure: str, baseline: str, gap: float, *interval: float) -> None:
    print(
        f"\n{figure} minus that of the best baseline, {baseline}: {gap:+.3f}, with a paired 95% "
        f"interval of {interval[0]:+.3f} to {interval[1]:+.3f}"
    )


def _print_evaluation(result: dict[str, Any]) -> None:
    def cell(value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}"

    k, models = result["k"], result["models"]
    print_table(
        f"{result['log']['source']}: {result['users_scored']:,} users scored, once a period. Left "
        f"out: {result['cold_users']:,} cold, {result['repeat_users']:,} with no new item",
        ["model", f"Hit@{k}", "95% interval", f"NDCG@{k}", f"MRR@{k}", "coverage"],
        (
            [
                name,
                cell(each["hit"]),
                " to ".join(map(cell, each["ci95"]["hit"])),
                *(cell(each[figure]) for figure in ("ndcg", "mrr", "coverage")),
            ]
            for name, each in models.items()
        ),
    )
    if gap := result["difference"]:
        _print_gap(f"Hit@{k}", gap["baseline"], gap["hit"], *gap["ci95"]["hit"])
    if result["settings"]["impressions"]:
        print_table(
            "Mean reward of the recommendations that were also shown. Go by this",
            ["model", "rate", "95% interval", "impressions"],
            (
                [
                    name,
                    cell(each["rate"]),
                    " to ".join(map(cell, each["ci95"]["rate"])),
                    each["matched"],
                ]
                for name, each in models.items()
            ),
        )
    if gap := result.get("rate_difference"):
        _print_gap("The rate", gap["baseline"], gap["rate"], *gap["ci95"])
    print_table(
        f"Hit@{k} by period",
        ["period", "users", *models],
        (
            [
                at + 1,
                period["users_scored"],
                *(cell(each["periods"][at]["hit"]) for each in models.values()),
            ]
            for at, period in enumerate(result["periods"])
        ),
    )
