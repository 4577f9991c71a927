"""The memory that is left to this process, and giving back what it no longer uses."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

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


def give_back() -> None:
    """Return freed memory to the system. glibc would keep hundreds of MB after XLA has compiled."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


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
