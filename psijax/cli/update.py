"""`psijax update`."""

from dataclasses import dataclass

from psijax.cli.files import holding, require_writable, save
from psijax.cli.options import LogOptions, ModelOption
from psijax.recommend import Recommender


@dataclass(frozen=True, kw_only=True)
class Update(LogOptions, ModelOption):
    """Teach a saved recommender a later log. A failed update leaves the file as it was."""

    def run(self) -> None:
        """Run the command."""
        with holding(self.model) as require_unchanged:
            recommender = Recommender.load(self.model)
            require_writable(self.model)
            if (updated := recommender._update(self.read)) is not recommender:
                require_unchanged()
                save(updated, self.model)
