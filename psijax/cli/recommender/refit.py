"""`psijax refit`."""

from dataclasses import dataclass

from tyro.conf import OmitArgPrefixes

from psijax.cli.output import report
from psijax.cli.recommender.options import ModelOption
from psijax.cli.saving import change
from psijax.recommend import Settings


@dataclass(frozen=True, kw_only=True)
class Refit(ModelOption):
    """Fit a saved recommender afresh to the rows that it holds, with the settings of `fit`."""

    settings: OmitArgPrefixes[Settings]

    def run(self) -> None:
        """Run the command."""
        change(self.model, lambda recommender: recommender.refit(self.settings, progress=report))
