"""`psijax items`."""

from dataclasses import dataclass, field
from pathlib import Path

from tyro.conf import UseAppendAction

from psijax.cli.output import report
from psijax.cli.recommender.options import ModelOption, listed_ids
from psijax.cli.saving import change
from psijax.recommend import Recommender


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
        added, retired = (
            listed_ids(self.add, self.add_file),
            listed_ids(self.retire, self.retire_file),
        )
        if not (added or retired):
            raise ValueError("name items with --add, --add-file, --retire or --retire-file")
        if both := sorted(set(added) & set(retired)):
            raise ValueError(f"the item {both[0]!r} cannot be both added and retired")

        def changed(before: Recommender) -> Recommender:
            after = before.add_items(added).retire_items(retired)
            new = len(after.items) - len(before.items)
            report(f"{new:,} item(s) are new, and {len(after.retired):,} in all are retired")
            return after

        change(self.model, changed)
