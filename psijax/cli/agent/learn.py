"""`psijax agent learn`."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from psijax._tables import NoRowsError, Table, listed
from psijax.agent import Agent
from psijax.agent.agent import core_of
from psijax.agent.settings import CHANGEABLE
from psijax.cli.agent.options import DecisionLogOptions, new_arms
from psijax.cli.output import print_csv, print_json, report
from psijax.cli.saving import holding, require_writable, save


@dataclass(frozen=True, kw_only=True)
class Learn(DecisionLogOptions):
    """Create an agent from a log, or teach it one more. Print CSV with the columns column,kind."""

    model: Path
    """The agent's file. It is made if it does not exist, and left as it was by a failure."""
    add_columns: bool = False
    """Let a trained agent take the log's new columns. It keeps all that it has learnt."""

    def run(self) -> None:
        """Run the command."""
        require_writable(self.model)
        with holding(self.model) as require_unchanged:
            exists = self.model.exists() and self.model.stat().st_size
            loaded = self.load(self.model, self.add_columns) if exists else None
            learnt = core_of(loaded).fingerprints if loaded else None
            try:
                agent, log = self.open(loaded, needs_probability=False, learnt=learnt)
            except NoRowsError as error:
                if not loaded:
                    raise
                if self.arms:
                    require_unchanged()
                    save(loaded, self.model)
                report(f"{error}, so nothing {'is learnt' if self.arms else 'has changed'}")
                return
            has_features = core_of(agent).arm_columns is not None
            if not has_features and (new := new_arms(agent, log.table, log.roles["arm"])):
                agent.add_arms(new)
                report(f"New arms: {listed(new)}")
            if loaded and self.add_columns:
                self._add_columns(agent, log.contexts)
            self.give_costs(agent)
            before, unneeded = agent.skipped, log.roles.get("probability", ())
            agent.learn_log(
                log.table,
                log.roles["arm"],
                log.roles["reward"],
                ignore=unneeded,
                **self.optional_roles(),
            )
            core_of(agent).fingerprints.trackers.update(log.trackers)
            if skipped := agent.skipped - before:
                report(f"Left out {skipped:,} rows of arms that have been removed")
            require_unchanged()
            save(agent, self.model)
        if self.json:
            names = ["arms", "kinds", "rows", "skipped", *CHANGEABLE]
            names += ["arm_kinds", "matches"] * has_features
            print_json({name: getattr(agent, name) for name in names})
        else:
            schema = dict.fromkeys(("column", "kind"), pl.String)
            print_csv(pl.DataFrame(list(agent.kinds.items()), schema, orient="row"))

    def _add_columns(self, agent: Agent, contexts: Table) -> None:
        if new := core_of(agent).encoder.unknown_in(contexts):
            agent.add_columns(
                contexts, kinds={n: kind for n, kind in self._kinds().items() if n in new}
            )
            report(f"New columns: {listed(new)}")
