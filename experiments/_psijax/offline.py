"""What the recommender experiments share."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from experiments._psijax.isolation import isolated
from psijax._host.console import format_bytes, note
from psijax._inputs import checks
from psijax.datasets import Log, read_log
from psijax.recommend import Settings, Study

TOO_LARGE = "would not fit"


@dataclasses.dataclass(frozen=True)
class LogOptions:
    """The options that name a log."""

    log: str = "synthetic"
    """A file, or synthetic, movielens-1m, amazon-magazine, amazon-health or amazon-beauty."""
    columns: str | None = None
    """The columns in order, as in item,user,reward,time, if their names do not tell."""
    time_format: str | None = None
    """The strptime format of dates that are ambiguous."""
    encoding: str | None = None
    """The code page of a file that is neither UTF-8 nor UTF-16."""
    seed: int = 0
    """Seed of the SVD and of sampling."""
    skip_missing: bool = False
    """Leave out the rows that lack an id, a rating or a time."""
    worth: str | None = None
    """What each event or rating is worth, as in view=1,buy=5."""

    def read(self) -> Log:
        """Read the log."""
        log = read_log(
            self.log,
            self.columns,
            time_format=self.time_format,
            encoding=self.encoding,
            skip_missing=self.skip_missing,
            worth=self.worth,
        )
        note(f"Read {len(log):,} rows from {log.source}")
        return log


@dataclasses.dataclass(frozen=True)
class QualityOptions(LogOptions):
    """The options of experiments that run the protocol."""

    paper: bool = False
    """Use the paper's features and rewards in place of ours."""
    features: int | None = None
    """SVD features. By default they are chosen on the end of the warm-up."""
    periods: int = 5
    """Test periods."""
    shared: bool = False
    """Add the blend. Without it the arms rank alone, and their differences show."""

    def setup(self) -> "Setup":
        """Read the log, and choose the features once for all methods."""
        study = Study(self.read(), checks.integer("--periods", self.periods))
        given = Settings(
            paper=self.paper, features=self.features, seed=self.seed, shared=self.shared
        )
        note("Choosing settings on the end of the warm-up")
        return Setup(study, study.choose(given))


@dataclasses.dataclass(frozen=True)
class Setup:
    """A study with complete settings, which each run changes in a few places."""

    study: Study
    settings: Settings

    def changed(self, **changes: Any) -> Self:
        """Return it with other settings."""
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def run(self, baselines: bool = False) -> dict[str, Any] | None:
        """Run the protocol. The result is None if the method would not fit in memory."""
        try:
            return (
                self.study.run(self.settings)
                if baselines
                else self.study.run(self.settings, baselines=())
            )
        except MemoryError as error:
            note(str(error))
            return None

    def run_isolated(self) -> dict[str, Any] | None:
        """Run the protocol in a fresh process, and add its peak memory."""
        result, peak = isolated(self.run)
        return result and result | {"peak_bytes": peak}


def hit(result: dict[str, Any] | None) -> float:
    """Return the bandit's hit rate, or NaN."""
    return result["models"][result["settings"]["algorithm"]]["hit"] if result else float("nan")


def cell(value: float, style: str | Callable[[float], str] = ".3f") -> str:
    """Format a figure, where NaN stands for a method that was too large to run."""
    if value != value:
        return TOO_LARGE
    return format(value, style) if isinstance(style, str) else style(value)


def megabytes(value: float) -> str:
    """Format a size given in MB."""
    return format_bytes(value * 1e6)
