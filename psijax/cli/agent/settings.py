"""`psijax agent settings`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import polars as pl
from tyro.conf import Positional, arg

from psijax.agent import Agent
from psijax.agent.agent import parts_of
from psijax.cli.agent.options import ChangeableSettings
from psijax.cli.output import print_csv, print_json
from psijax.cli.saving import holding, save


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShowSettings(ChangeableSettings):
    """Change an agent's settings, if any is given. Print CSV with the columns setting,value."""

    model: Annotated[Positional[Path], arg(metavar="MODEL")]
    """A file from `psijax agent learn` or `Agent.save`."""
    json: bool = False
    """Print JSON in place of CSV."""

    def run(self) -> None:
        """Run the command."""
        with holding(self.model) as require_unchanged:
            if self.change(agent := Agent.load(self.model)):
                require_unchanged()
                save(agent, self.model)
        settings = dataclasses.asdict(parts_of(agent).learner.settings)
        if self.json:
            print_json(settings)
        else:
            values = [None if value is None else str(value) for value in settings.values()]
            print_csv(pl.DataFrame({"setting": list(settings), "value": values}), raw=True)
