"""Comparing methods run by run.

All methods are dealt the same rounds, and runs differ far more than methods do, because each has
its own target. So the uncertainty of a comparison is that of the difference within a run.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from experiments._psijax.plots import Line, Panel, standard_error

EXACT = ("sherman-morrison", "linucb")


class Reference(NamedTuple):
    """The method that the others are compared with."""

    name: str

    @classmethod
    def among(cls, names: Iterable[str]) -> "Reference":
        """Take exact LinUCB if it was run, and otherwise the first method."""
        return cls(min(names, key=lambda name: name not in EXACT))

    @property
    def heading(self) -> str:
        """The title of a column or an axis of differences."""
        return f"minus {'exact' if self.name in EXACT else self.name} (± s.e.)"

    @staticmethod
    def cell(totals: np.ndarray, reference: np.ndarray) -> str:
        """Format the mean difference between the totals of the same runs."""
        gaps = totals - reference
        if not gaps.any():
            return "0"
        error = f" ± {standard_error(gaps):.1f}" if len(gaps) > 1 else ""
        return f"{gaps.mean():+z.1f}{error}"

    def summary(self, totals: np.ndarray, reference: np.ndarray) -> dict[str, object]:
        """The entry for results.json, from arrays with one row a run."""
        gaps = totals - reference
        error = standard_error(gaps) if len(gaps) > 1 else None
        return {"from": self.name, "mean": gaps.mean(axis=0), "standard_error": error}

    def panels(self, panel: Panel) -> list[Panel]:
        """Split a panel whose lines have one row a run: their means, then their differences."""
        means = {name: Line(x, np.mean(y, axis=0)) for name, (x, y) in panel.lines.items()}
        own = panel._replace(lines=means, y_label=f"mean {panel.y_label}")
        if len(panel.lines) == 1:
            return [own]
        base = np.asarray(panel.lines[self.name].y)
        gaps = {name: Line(x, y - base) for name, (x, y) in panel.lines.items()}
        label = f"{panel.y_label.removeprefix('cumulative ')} {self.heading}"
        log = panel.log.replace("y", "")
        return [own, Panel("Paired differences", panel.x_label, label, gaps, log, signed=True)]
