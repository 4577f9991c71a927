"""The options of the experiments that tune each method on validation runs, and then test it."""

from dataclasses import dataclass, replace
from typing import Any, Self

from experiments._psijax import command, online


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """An experiment changes a default by naming the option again."""

    algorithms: tuple[str, ...] = online.COMPARED
    """The methods to compare."""
    ridges: tuple[float, ...] = (0.02, 0.2, 2.0, 20.0)
    """The grid of ridges."""
    rounds: int = 1000
    """Rounds in a run."""
    runs: int = 5
    """Test runs. On images, they take the classes as targets in turn."""
    validation_runs: int = 2
    """Runs for each point of the grid."""
    full: bool = False
    """Use the paper's grids and its 20 runs, and 4,000 rounds on images. This can take hours."""
    seed: int = 0
    """The same seed gives the same regret."""

    def checked(self, **in_full: Any) -> Self:
        """Apply --full, which also sets these options, and check the counts."""
        if self.full:
            self = replace(self, ridges=online.PAPER_RIDGES, runs=online.PAPER_RUNS, **in_full)
        command.require_counts(
            rounds=self.rounds, runs=self.runs, validation_runs=self.validation_runs
        )
        return self


@dataclass(frozen=True, kw_only=True)
class ImageSweepOptions(SweepOptions):
    """Those of a sweep on images."""

    dataset: str = "mnist-5k"
    """mnist-5k (offline), mnist or cifar10 (downloaded once), or a local file or folder."""
