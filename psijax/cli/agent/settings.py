"""`psijax agent settings`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

import polars as pl
from tyro.conf import Positional, arg

from psijax._tables import ids
from psijax.agent import Agent
from psijax.agent.agent import core_of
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
            if self.change(agent := Agent.load(self.model)) | self.give_costs(agent):
                require_unchanged()
                save(agent, self.model)
        settings = dataclasses.asdict(core_of(agent).settings)
        settings["costs"] = {ids.spell(arm): cost for arm, cost in agent.costs.items()}
        if self.json:
            print_json(settings)
        else:
            values = [*map(_spelt, settings.values())]
            print_csv(pl.DataFrame({"setting": list(settings), "value": values}), raw=True)


def _spelt(value: object) -> str | None:
    if value is None or value == {}:
        return None
    return json.dumps(value, ensure_ascii=False) if isinstance(value, dict | tuple) else str(value)
