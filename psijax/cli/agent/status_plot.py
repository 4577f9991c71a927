"""The plot of `psijax agent status`."""

from pathlib import Path
from typing import Any

import numpy as np

from psijax._host import atomic_write
from psijax._host.console import printable
from psijax._tables import ids

_FORMATS = "png", "svg", "pdf"
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933"
_COUNTS = {
    "decisions": "black",
    "cancelled": "#D55E00",
    "skipped": "#999999",
    "late_rewards": "#0072B2",
}


def save(found: dict[str, Any], path: Path) -> None:
    """Draw a summary's most chosen arms by day, above the day's counts."""
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise ValueError(f"--plot must end in .png, .svg or .pdf, got {path}")
    if not found["days"]:
        raise ValueError("the tracker has no decisions to plot")
    try:
        from matplotlib import dates, rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install matplotlib") from None

    days = np.array([each["day"] for each in found["days"]], "datetime64[D]")
    noons, hours = days + np.timedelta64(12, "h"), np.timedelta64(24, "h")
    by_day = {(ids.spell(each["arm"]), each["day"]): each for each in found["arms_by_day"]}
    with rc_context({"text.parse_math": False, "lines.marker": "o", "lines.markersize": 3.5}):
        figure = Figure((9, 8), layout="constrained")
        shares, means, counts = panels = figure.subplots(3, sharex=True)
        for arm, colour in zip(found["arms"], _COLOURS, strict=False):
            name = ids.spell(arm["arm"])
            own = [by_day.get((name, str(day)), {"share": 0}) for day in days]
            # A legend leaves out a label that starts with an underscore.
            label = f" {printable(name):.30}"
            shares.plot(noons, [100 * each["share"] for each in own], color=colour, label=label)
            means.plot(
                noons, np.array([each.get("mean_reward") for each in own], float), color=colour
            )
        overall = np.array([each["mean_reward"] for each in found["days"]], float)
        means.plot(noons, overall, "k--", label="all arms")
        for name, colour in _COUNTS.items():
            values = [each[name] for each in found["days"]]
            counts.plot(noons, values, color=colour, label=name.replace("_", " "))
        times = [np.datetime64(each["time"][:19]) for each in found["replacements"]]
        for axes, title in zip(
            panels, ("Share of decisions, %", "Mean reward", "Count"), strict=True
        ):
            for at, time in enumerate(times):
                label = "model replaced" if axes is means and not at else "_"
                axes.axvline(time, color="#555555", linestyle=":", marker="", label=label)
            axes.set_ylabel(title)
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        if len(found["arms"]) > len(_COLOURS):
            shares.set_title(f"The {len(_COLOURS)} most chosen of {len(found['arms']):,} arms")
        shares.set_ylim(bottom=0)
        counts.set(xlabel="Day, UTC", xlim=(days[0], max([days[-1], *times[-1:]]) + hours))
        step = int((days[-1] - days[0]).astype(int)) // 7 + 1
        counts.set_xticks(np.arange(days[0], days[-1] + 1, step))
        counts.xaxis.set_major_formatter(dates.DateFormatter("%Y-%m-%d"))
        counts.tick_params(axis="x", labelsize=8)
        with atomic_write.atomically(path) as file:
            figure.savefig(file, format=kind, dpi=100)
