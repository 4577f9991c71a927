"""Line plots in one style. An algorithm has the same colour in all of them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psijax._host.console import note

_COLOURS = {
    "default": "#000000",
    "psi": "#0072B2",
    "psi-calibrated": "#C1121F",
    "psi-adaptive": "#7B2D8E",
    "psi-adaptive, equal memory": "#009E73",
    "psi-adaptive, rank 0": "#DDAA33",
    "psi-adaptive, 8 merged": "#009E73",
    "psijax": "#7B2D8E",
    "Vowpal Wabbit": "#D55E00",
    "Thompson": "#555555",
    "a model for each arm": "#009E73",
    "no forgetting": "#555555",
    "psi-paper": "#56B4E9",
    "cbscfd": "#D55E00",
    "soful": "#E69F00",
    "cbrap": "#CC79A7",
    "dbsl": "#009E73",
    "diagonal": "#999999",
    "linucb": "#555555",
    "sherman-morrison": "#000000",
}
_SPARE_COLOURS = ("#882255", "#999933", "#332288", "#AA4499", "#44AA99", "#661100", "#88CCEE")
_EXACT = ("linucb", "sherman-morrison")
_LINEAR_UP_TO = 10


class Line(NamedTuple):
    """Values at `x`. With one row of `y` a run, the mean has a band of ± its standard error."""

    x: Any
    y: Any


class Panel(NamedTuple):
    """One set of axes. `log` names the logarithmic ones: "", "x", "y" or "xy"."""

    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, Line]
    log: str = ""
    top: float | None = None  # where to cut off lines that would squash the others
    signed: bool = False  # whether y is a difference: linear near 0, and logarithmic further out
    y_ticks: tuple[float, ...] = ()  # which also set the range


def standard_error(runs: np.ndarray) -> np.ndarray:
    """Return the standard error of the mean of two or more rows."""
    return runs.std(axis=0, ddof=1) / np.sqrt(len(runs))


def save_plot(path: Path, panels: Sequence[Panel], columns: int = 3) -> None:
    """Draw the panels in a grid, with one legend below. The path's suffix sets the format."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure((max(4.6 * columns, 6.5), 3.7 * rows + 0.6), layout="constrained")
    names = dict.fromkeys(name for panel in panels for name in panel.lines)
    others = [name for name in names if name not in _COLOURS]
    colours = _COLOURS | {
        name: _SPARE_COLOURS[i % len(_SPARE_COLOURS)] for i, name in enumerate(others)
    }
    handles = {}
    for position, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, position + 1)
        for name, line in panel.lines.items():
            runs = np.atleast_2d(np.asarray(line.y, float))
            mean = runs.mean(axis=0)
            (handles[name],) = axes.plot(
                line.x,
                mean,
                color=colours[name],
                linewidth=2.4 if name == "psi" else 1.4,
                linestyle="--" if name in _EXACT else "-",
                marker="o" if len(mean) <= 16 else None,
                markersize=4,
            )
            if len(mean) == 1:
                axes.axhline(mean[0], color=colours[name], linewidth=0.8, linestyle="--")
            if len(runs) > 1:
                band = mean - standard_error(runs), mean + standard_error(runs)
                axes.fill_between(line.x, *band, color=colours[name], alpha=0.2, lw=0)
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        axes.set(**{f"{axis}scale": "log" for axis in panel.log})
        ticks = sorted({float(x) for line in panel.lines.values() for x in line.x})
        if len(ticks) <= 9:
            axes.set_xticks(ticks, list(map(_short, ticks)), fontsize=8)
            axes.xaxis.set_minor_formatter(NullFormatter())
        elif "x" not in panel.log:
            axes.locator_params(axis="x", nbins=5)
        if panel.y_ticks:
            axes.set_yticks(panel.y_ticks, [f"{tick:g}" for tick in panel.y_ticks])
            axes.set_ylim(0.93 * panel.y_ticks[0], 1.02 * panel.y_ticks[-1])
            axes.yaxis.set_minor_formatter(NullFormatter())
        elif panel.signed:
            _scale_differences(axes)
        elif "y" not in panel.log:
            axes.set_ylim(0, min(panel.top or np.inf, 1.03 * axes.get_ylim()[1]))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        handles.values(),
        [f"{name} (exact)" if name in _EXACT else name for name in handles],
        loc="outside lower center",
        ncols=min(len(handles), 2 + 2 * columns),
        frameon=False,
    )
    with rc_context({"axes.formatter.min_exponent": 5}):  # 400 on a logarithmic axis, not 4 × 10²
        figure.savefig(path, dpi=100)
    note(f"Wrote {path}")


def _short(tick: float) -> str:
    """Keep large round numbers from running into one another."""
    for unit, size in (("M", 10**6), ("k", 1000)):
        if tick >= size and not tick % size:
            return f"{tick / size:g}{unit}"
    return f"{tick:g}"


def _scale_differences(axes: Any) -> None:
    """Keep small differences readable beside ones that are a hundred times as large."""
    if max(map(abs, axes.dataLim.intervaly)) > 10 * _LINEAR_UP_TO:
        axes.set_yscale("symlog", linthresh=_LINEAR_UP_TO, linscale=0.7)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.autoscale(axis="y")
