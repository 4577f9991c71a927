"""`psijax agent copy`."""

from dataclasses import dataclass
from typing import Annotated

from tyro.conf import Positional, arg

from psijax.agent.tracking import creation
from psijax.agent.tracking.stores.store import Store
from psijax.cli.output import report


@dataclass(frozen=True, kw_only=True)
class Copy:
    """Copy a tracker as it is at one moment, between SQLite files and PostgreSQL databases."""

    source: Annotated[Positional[str], arg(metavar="FROM")]
    """A tracker's file or address. It is not changed, and may be in use."""
    target: Annotated[Positional[str], arg(metavar="TO")]
    """A file or an address that has no such tracker yet."""
    name: str | None = None
    """The name of the tracker that is copied, if its database has several."""
    new_name: str | None = None
    """The name of the copy. By default it is that of --name."""

    def run(self) -> None:
        """Run the command."""
        source = Store(self.source, self.name)
        target = creation.copy(source, self.target, self.new_name or self.name)
        report(f"Copied {source.label} to {target}")
