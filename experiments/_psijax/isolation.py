"""Measuring peak memory in a process of its own."""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeVar

import psutil

T = TypeVar("T")


def peak_bytes() -> int:
    """Return the most resident memory that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not start from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measured(function: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, int]:
    return function(*arguments), peak_bytes()


def isolated(function: Callable[..., T], *arguments: Any) -> tuple[T, int]:
    """Call a function in a fresh Python process. Return its result and that process's peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_measured, function, arguments).result()
        except BrokenProcessPool:
            raise MemoryError("the process was killed, most likely for lack of memory") from None
