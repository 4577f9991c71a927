"""`psijax fit`."""

from dataclasses import dataclass
from pathlib import Path

from tyro.conf import OmitArgPrefixes

from psijax.cli.output import report
from psijax.cli.recommender.options import InteractionLogOptions
from psijax.cli.saving import holding, require_replaceable, require_writable, save
from psijax.recommend import Recommender, Settings


@dataclass(frozen=True, kw_only=True)
class Fit(InteractionLogOptions):
    """Fit a recommender to a log, and save it."""

    out: Path
    """The model file to write."""
    settings: OmitArgPrefixes[Settings]

    def run(self) -> None:
        """Run the command."""
        require_writable(self.out)
        if self.out.exists() and Path(self.log).exists() and self.out.samefile(self.log):
            raise ValueError(f"--out {self.out} is the log itself, which would be lost")
        require_replaceable(self.out)
        recommender = Recommender.fit(self.read(), self.settings, progress=report)
        with holding(self.out):
            require_replaceable(self.out)
            save(recommender, self.out)
