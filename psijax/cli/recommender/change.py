"""The commands that change a saved recommender: `update`, `refit`, `items` and `delete`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from tyro.conf import OmitArgPrefixes, UseAppendAction

from psijax.cli.output import report
from psijax.cli.recommender.options import (
    InteractionLogOptions,
    ModelOption,
    UserOptions,
    listed_ids,
)
from psijax.cli.saving import holding, require_writable, save
from psijax.recommend import Recommender, Settings


@dataclass(frozen=True, kw_only=True)
class Update(InteractionLogOptions, ModelOption):
    """Teach a saved recommender a later log. A failed update leaves the file as it was."""

    def run(self) -> None:
        """Run the command."""
        _change(self.model, lambda recommender: recommender._update(self.read, report))


@dataclass(frozen=True, kw_only=True)
class Refit(ModelOption):
    """Fit a saved recommender afresh to the rows that it holds, with the settings of `fit`."""

    settings: OmitArgPrefixes[Settings]

    def run(self) -> None:
        """Run the command."""
        _change(self.model, lambda recommender: recommender.refit(self.settings, progress=report))


@dataclass(frozen=True, kw_only=True)
class Items(ModelOption):
    """Add items that have no rows yet, or retire items."""

    add: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """One or more ids to add, or to bring back. `recommend --explore` gets them shown."""
    add_file: Path | None = None
    """A file of those, one a line."""
    retire: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """One or more ids that are no longer to be recommended."""
    retire_file: Path | None = None
    """A file of those, one a line."""

    def run(self) -> None:
        """Run the command."""
        added = listed_ids(self.add, self.add_file)
        retired = listed_ids(self.retire, self.retire_file)
        if not (added or retired):
            raise ValueError("name items with --add, --add-file, --retire or --retire-file")
        if both := sorted(set(added) & set(retired)):
            raise ValueError(f"the item {both[0]!r} cannot be both added and retired")

        def changed(before: Recommender) -> Recommender:
            after = before.add_items(added).retire_items(retired)
            new = len(after.items) - len(before.items)
            report(f"{new:,} item(s) are new, and {len(after.retired):,} in all are retired")
            return after

        _change(self.model, changed)


@dataclass(frozen=True, kw_only=True)
class Delete(UserOptions):
    """Remove users and their rows from a model. It is fitted afresh, so name many at once."""

    def run(self) -> None:
        """Run the command."""
        if not (users := listed_ids(self.user, self.users_file)):
            raise ValueError("name users with --user or --users-file")
        _change(self.model, lambda recommender: recommender.delete_users(users, progress=report))


def _change(path: Path, how: Callable[[Recommender], Recommender]) -> None:
    """Replace a saved recommender, taking turns with other commands. A failure leaves it whole."""
    with holding(path) as require_unchanged:
        recommender = Recommender.load(path)
        require_writable(path)
        if (changed := how(recommender)) is not recommender:
            require_unchanged()
            save(changed, path)
