"""`psijax update`."""

from dataclasses import dataclass

from psijax.cli.output import report
from psijax.cli.recommender.options import InteractionLogOptions, ModelOption
from psijax.cli.saving import change


@dataclass(frozen=True, kw_only=True)
class Update(InteractionLogOptions, ModelOption):
    """Teach a saved recommender a later log. A failed update leaves the file as it was."""

    def run(self) -> None:
        """Run the command."""
        change(self.model, lambda recommender: recommender._update(self.read, report))
