"""`psijax agent evaluate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import polars as pl

from psijax.agent.agent import core_of
from psijax.agent.evaluation import Rule
from psijax.cli.agent.options import DecisionLogOptions
from psijax.cli.output import print_csv, print_json, report

_MEANINGS = {
    "current": "the agent as it stands",
    "learning": "an untrained agent that learns each row after it is judged on it",
    "given": "a rule that always chooses one arm",
    "uniform": "a uniform choice among the arms",
}


@dataclass(frozen=True, kw_only=True)
class EvaluateAgent(DecisionLogOptions):
    """Estimate what an agent would have earned for each decision of a log, with 95% intervals."""

    model: Path | None = None
    """A trained agent. Without one, a new agent learns the log as it goes."""
    policy: Literal["current", "learning", "uniform"] | None = None
    """The model as it stands, an untrained copy that learns as it goes, or a uniform choice. By
    default it is the first, unless the model has learnt from this log."""
    always: str | None = None
    """In place of --policy, judge the rule that always chooses this arm."""
    clip: float | None = None
    """The largest importance weight."""

    def run(self) -> None:
        """Run the command."""
        if self.policy == "current" and not self.model:
            raise ValueError("--policy current needs a --model")
        if self.policy and self.always is not None:
            raise ValueError("give either --policy or --always, and not both")
        trained = self.load(self.model) if self.model else None
        agent, log = self.open(trained, needs_probability=True)
        names = (log.roles[role] for role in ("arm", "reward", "probability"))
        self.give_costs(agent)
        core_of(agent).roles = core_of(agent).roles | log.roles
        policy: str | Rule | None = self.policy
        if self.always is not None:
            policy = lambda _: self.always  # noqa: E731
        report("Evaluating")
        found = agent.evaluate(
            log.table, *names, policy=policy, clip=self.clip, allowed=self.allowed
        )
        report(f"Judged {_MEANINGS[found.policy]}")
        rows = {
            name: each._asdict() | {"reliable": each.reliable}
            for name, each in found.estimates.items()
        }
        if self.json:
            print_json({"policy": found.policy, "rows": found.rows, **rows})
        else:
            table = pl.DataFrame([{"estimator": name, **row} for name, row in rows.items()])
            print_csv(table.with_columns(pl.col(pl.Float64).fill_nan(None).round_sig_figs(6)))
