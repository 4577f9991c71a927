"""A labelled table as contexts: an intercept, its numbers, and its categories one-hot."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import psijax as pj
from psijax.console import note
from psijax.datasets.logs import ids, values
from psijax.datasets.logs.columns import Table
from psijax.datasets.logs.files import read_path
from psijax.datasets.logs.headers import Hints


class Labelled(NamedTuple):
    """One context a row, and its class from 0 on."""

    name: str
    contexts: pj.Sparse
    dim: int
    labels: np.ndarray

    def dense(self, rows: np.ndarray) -> np.ndarray:
        """Return the contexts of these rows."""
        xs = np.zeros((len(rows), self.dim))
        picked = self.contexts[rows]
        xs[np.arange(len(rows))[:, None], picked.indices] = picked.values
        return xs


class _FirstFullRow(Hints):
    """The header need not name a user and an item."""

    def is_header(self, cells: Sequence[str]) -> bool:
        return sum(bool(cell.strip()) for cell in cells) >= max(len(cells) - 1, 2)


def read_table(path: Path, standardise: bool) -> Labelled:
    """Read a table that has a header, and the class in its last column."""
    raw = read_path(path, _FirstFullRow(None), None)
    # A delimiter at the end of each line makes a column with no name.
    positions = range(max((at + 1 for at, name in enumerate(raw.names) if name.strip()), default=0))
    if raw.is_empty or len(positions) < 2:
        raise ValueError(f"{raw.source} must have rows, and a column beside the class")
    cells = raw.load(positions, positions)
    table = Table(
        raw.source,
        {str(at): column for at, column in enumerate(cells.columns)},
        {},
        lambda at, row: cells.place(row, int(at)),
        raw.decimal_comma,
    )
    *features, label = table.cells
    values.refuse(table, label, ids.to_text(table.cells[label]) == "", "the class is missing")
    labels = _codes(table.cells[label])
    indices, entries, dim = [np.zeros_like(labels)], [np.ones(len(labels))], 1
    for column in features:
        numbers = _numbers(table, column)
        codes = _codes(table.cells[column]) if numbers is None else np.zeros_like(labels)
        if numbers is not None and standardise and not np.isin(numbers, (0, 1)).all():
            numbers = (numbers - numbers.mean()) / (numbers.std() or 1)
        indices.append(dim + codes)
        entries.append(np.ones(len(labels)) if numbers is None else numbers)
        dim += int(codes.max()) + 1
    classes = f"{labels.max() + 1} classes in column {raw.labels[int(label)]}"
    note(f"{raw.source}: {dim} coordinates, and {classes}")
    contexts = pj.Sparse(np.column_stack(indices), np.column_stack(entries))
    return Labelled(path.name.split(".")[0], contexts, dim, labels)


def _codes(cells: pl.Series) -> np.ndarray:
    """Number the distinct values in order of first appearance."""
    text = ids.keys(ids.to_text(cells).fill_null(""))
    return ids.positions(text, text.unique(maintain_order=True)).to_numpy()


def _numbers(table: Table, column: str) -> np.ndarray | None:
    """Return a column of numbers with its mean in the gaps, or None for any other column."""
    known = ~values.gaps(table, column)
    filled = table.keep(known)
    found = values.read_numbers(filled, column)
    digits = ids.to_text(filled.cells[column]).str.contains(r"\d") & found.is_not_null()
    if found.is_empty() or (found.null_count() and 4 * digits.sum() <= 3 * len(found)):
        return None
    values.refuse(filled, column, found.is_null(), "cannot read {} in a column of numbers")
    numbers = np.full(len(known), found.mean())
    numbers[known.to_numpy()] = found.to_numpy()
    return numbers
