"""`psijax delete`."""

from dataclasses import dataclass, field
from pathlib import Path

from tyro.conf import UseAppendAction

from psijax.cli.output import report
from psijax.cli.recommender.options import ModelOption, listed_ids
from psijax.cli.saving import change


@dataclass(frozen=True, kw_only=True)
class Delete(ModelOption):
    """Remove users and their rows from a model. It is fitted afresh, so name many at once."""

    user: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """One or more user ids."""
    users_file: Path | None = None
    """A file with one user id a line."""

    def run(self) -> None:
        """Run the command."""
        if not (users := listed_ids(self.user, self.users_file)):
            raise ValueError("name users with --user or --users-file")
        change(self.model, lambda recommender: recommender.delete_users(users, progress=report))
