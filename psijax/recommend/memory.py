"""Refusing a job that cannot fit, before it starts."""

import contextlib
import os
from pathlib import Path

import jax
import psutil

from psijax import arms, registry
from psijax.console import format_bytes
from psijax.recommend.history import History
from psijax.recommend.settings import Settings

_WORKSPACE = 400e6  # compilation, and chunks of rows and of scores


def available() -> float:
    """Return the bytes that this process can still take, or `$PSIJAX_MEMORY_GB` if that is set."""
    if limit := os.environ.get("PSIJAX_MEMORY_GB"):
        try:
            return float(limit) * 1e9
        except ValueError:
            raise ValueError(f"PSIJAX_MEMORY_GB must be a number, got {limit!r}") from None
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    # A container's limit is not part of what the system reports.
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(space - used.vms)
    return max(min(limits), 0)


def stack_bytes(algorithm: str, dim: int, rank: int, buffer: int, count: int) -> int:
    """Return the size of a stack without building it."""
    return jax.eval_shape(
        lambda: arms.init(
            registry.build(algorithm, jax.random.key(0), dim, rank, 1.0, buffer), count
        )
    ).nbytes


def require(
    history: History, settings: Settings, features: int, arm_count: int, copies: int
) -> None:
    """Raise `MemoryError` unless this many copies of the stack, and the features, would fit."""
    algorithm = str(settings.algorithm)
    stack = stack_bytes(algorithm, features + 1, settings.rank, settings.buffer, arm_count)
    svd = 8 * features * (3 * sum(history.shape) + 2 * min(history.shape))
    needed = max(copies * stack + 8 * features * arm_count, svd) + 60 * len(history) + _WORKSPACE
    if needed > (free := available()):
        sized = algorithm in registry.SIZED
        advice = f"or --rank ({settings.rank})" if sized else "or use --algorithm psi"
        raise MemoryError(
            f"this job needs about {format_bytes(needed)} of memory and {format_bytes(free)} is "
            f"available. The {algorithm} models of {history.shape[1]:,} items take "
            f"{format_bytes(stack)}. Lower --features ({features}) {advice}, or drop rare items"
        )
