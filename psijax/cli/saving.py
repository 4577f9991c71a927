"""Writing a command's files without losing another."""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path

from psijax._host import atomic_write, model_file
from psijax._host.sqlite_files import refuse_database
from psijax.agent import Agent
from psijax.cli.output import report
from psijax.recommend import Recommender


def require_writable(path: Path) -> None:
    """Fail now, not after the training."""
    target = atomic_write.local(path)
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise ValueError(f"cannot save to {path}: it is {kind}")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"cannot save to {path}: {error.strerror}") from None


def require_replaceable(out: Path) -> None:
    """Refuse to write a model over anything else."""
    if out.exists() and out.stat().st_size and not model_file.is_model(out):
        raise ValueError(
            f"--out {out} is not a psijax model, and would be lost. Choose another name"
        )


def holding(model: Path) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Keep other commands from changing a model."""
    refuse_database(model, model_file.NOT_A_MODEL)
    return atomic_write.exclusively(
        model, waiting=lambda: report(f"Waiting for another command to finish with {model}")
    )


def save(model: Recommender | Agent, path: Path) -> None:
    """Save, and say so."""
    model.save(path)
    shown = f"an agent with {model.rows:,} rows learnt" if isinstance(model, Agent) else model
    report(f"Saved {shown} to {path}")
