"""Refusing a job that cannot fit, before it starts."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax
import psutil

from psijax import arms, registry
from psijax.console import format_bytes
from psijax.recommend.history import History
from psijax.recommend.settings import Settings

_WORKSPACE = 400e6  # compilation, and chunks of rows and of scores

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For cgroup v2 and v1: the folder, the file with the limit, and the counts that use it up.
_VERSIONS = {
    "": ("", "memory.max", ("anon", "shmem")),
    "memory": ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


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
    # The limits of a container, a service or a batch job are not part of what the system reports.
    limits += _room_in_control_groups(used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(space - used.vms)
    return max(min(limits), 0)


def _room_in_control_groups(own_bytes: int) -> Iterator[int]:
    """Yield what is left under the limit of this process's group, and of each group above it."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        memberships = []
    for controllers, (mount, limit, held) in _VERSIONS.items():
        groups = [group for _, names, group in memberships if controllers in names.split(",")]
        group = PurePosixPath(groups[0] if groups else "/")
        for level in (group, *group.parents):
            folder, used = _GROUPS / mount / level.relative_to("/"), own_bytes
            # File cache counts towards the limit too, but is given back when memory is needed.
            with contextlib.suppress(OSError, ValueError):
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                used = max(used, sum(int(counts.get(name, 0)) for name in held))
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit).read_text()) - used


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
