"""Named columns that are loaded but not parsed, with what an error needs to point at a cell."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from psijax._tables.names import find, listed, shown

Flags = pl.Series | np.ndarray  # one for each row


class Table(NamedTuple):
    """Columns by name. In a message about a cell, `{}` stands for its value."""

    source: str
    cells: dict[str, pl.Series]
    labels: dict[str, str]  # what messages call each column, also one that was not loaded
    place: Callable[[str, int], str]  # the file, line and column of a cell
    decimal_comma: bool = False
    rows: int = 0  # for a table that may have no columns
    nouns: Mapping[str, str] = {}  # what messages call a column's cells, if not "value"
    has_commas: bool = False  # whether some of its numbers are known to have a decimal comma

    def column(self, name: str) -> str:
        """Return a column's name as the table spells it."""
        if (found := find(name, list(self.cells))) is None:
            raise ValueError(f"{self.source} has no column {name!r}; it has {listed(self.cells)}")
        return found

    def keep(self, rows: pl.Series) -> "Table":
        """Return the table of the rows marked true."""
        kept = rows.arg_true()
        cells = {name: each.filter(rows) for name, each in self.cells.items()}
        table = self._replace(cells=cells, rows=len(kept))
        return table._replace(place=lambda name, row: self.place(name, kept[row]))

    def parts(self, size: int) -> Iterator[tuple[slice, "Table"]]:
        """Yield runs of at most so many rows, each as a table."""
        for start in range(0, self.rows, size):
            cells = {name: each.slice(start, size) for name, each in self.cells.items()}

            def place(name: str, row: int, start: int = start) -> str:
                return self.place(name, start + row)

            part = self._replace(cells=cells, place=place, rows=min(size, self.rows - start))
            yield slice(start, start + size), part

    def without(self, names: Collection[str]) -> "Table":
        """Return a table that never had these columns."""
        return self._replace(
            cells={name: cells for name, cells in self.cells.items() if name not in names},
            labels={name: label for name, label in self.labels.items() if name not in names},
        )

    def inside(self, outer: str, names: Collection[str]) -> "Table":
        """Return these columns, whose names all start with `outer`, by the rest of their names."""
        return self._replace(
            cells={name.removeprefix(outer): self.cells[name] for name in names},
            labels={name.removeprefix(outer): self.labels[name] for name in names},
            place=lambda name, row: self.place(outer + name, row),
        )

    def error(self, name: str, row: int, problem: str) -> ValueError:
        """Return the error for one cell."""
        return ValueError(f"{self.place(name, row)}: {problem}")

    def describe_first(self, name: str, bad: Flags, problem: str) -> str:
        """Describe the first bad cell, or return "" if there is none."""
        if isinstance(bad, np.ndarray) and not bad.any():
            return ""
        rows = pl.Series(bad).fill_null(True).arg_true()
        if rows.is_empty():
            return ""
        text = problem.replace("{}", shown(self.cells[name][rows[0]]))
        others = f" ({len(rows) - 1} more rows like it)" * (len(rows) > 1)
        return str(self.error(name, rows[0], text + others))

    def refuse(self, name: str, bad: Flags, problem: str, advice: str = "") -> None:
        """Raise for the first bad cell, if there is one."""
        if message := self.describe_first(name, bad, problem):
            raise ValueError(message + advice)

    def warn(self, name: str, odd: Flags, problem: str) -> None:
        """Warn of the first odd cell, if there is one."""
        if message := self.describe_first(name, odd, problem):
            warnings.warn(message, stacklevel=2)
