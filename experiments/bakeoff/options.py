"""What to play, and for how long."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    """The options of the bake-off."""

    tables: tuple[Path, ...] = ()
    """Tables with a header. If no data at all are given, a made-up one."""
    label: str | None = None
    """The column of the classes. By default, the last."""
    movielens: Path | None = None
    """MovieLens's ratings.csv, beside its movies.csv, for the tasks genres and embeddings, and for
    a catalogue that changes."""
    movietweetings: Path | None = None
    """The ratings of MovieTweetings, for the task tweets."""
    intents: Path | None = None
    """A table of texts and their labels, such as banking77. An arm is a label's words."""
    letor: Path | None = None
    """Queries and their documents in LETOR's format, such as MQ2008."""
    clinc: Path | None = None
    """An npz file of texts' `embedding` and `label`, and each label's `intent_embedding`, such as
    CLINC150's. An arm is a label's embedding."""
    routing: Path | None = None
    """An npz file of prompts' `embedding`, and whether a cheap and a dear model were `correct`."""
    budget: float = 0.3
    """The share of prompts that may go to the dear model."""
    rivals: bool = True
    """Without them, only the agent and the policy play the tables, catalogues and routing."""
    rounds: int = 5000
    """The rounds that are played, if a table has so many rows."""
    runs: int = 5
    """Shuffles of each table or task."""
    seed: int = 0
    """The same seed gives the same results."""
    out: Path = Path("results/bakeoff")
    """The folder for the plots and results.json."""

    @property
    def seeds(self) -> range:
        """That of each run."""
        return range(self.seed, self.seed + self.runs)
