"""Noticing that a column's values are unlike the sample's, which the agent learns badly."""

import shlex
import warnings

from psijax.agent.encoding.column_kinds import Category, Column

# A column is judged each time it has had so many unusual values.
_ENOUGH = 50
_MOST_SHARE = 1 / 3


def kinds_option(name: str, kind: str) -> str:
    """Return how to give a column a kind, for a message."""
    return f"--kinds {shlex.quote(f'{name}={kind}')} (in Python, kinds={{{name!r}: {kind!r}}})"


class MisfitWatch:
    """Warns once for each column. It takes no lock, since a count that is lost does no harm."""

    def __init__(self) -> None:
        self.rows = 0  # which the encoder counts
        self._since: dict[str, tuple[int, int]] = {}  # a row, and the unusual values after it
        self._warned: set[str] = set()

    def add(self, column: Column, count: int) -> None:
        """Note unusual values among the rows that were last counted."""
        start, before = self._since.get(column.name, (0, 0))
        if (count := before + count) < _ENOUGH or column.name in self._warned:
            self._since[column.name] = start, count
            return
        self._since[column.name] = self.rows, 0
        if count > _MOST_SHARE * (self.rows - start):
            self._warned.add(column.name)
            problem, other = "far outside the sample's range, and hard to tell apart", "ignore"
            if isinstance(column, Category):
                problem, other = "new or rare, and share a few hashed coordinates", "text"
            warnings.warn(
                f"many values of the column {column.name!r} are {problem}. Make the agent from a "
                f"more typical sample, or give the column another kind than {column.kind}, as with "
                f"{kinds_option(column.name, other)}",
                stacklevel=2,
            )
