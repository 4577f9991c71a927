"""Keeping compiled programs between commands. They are machine code, so the folder must be safe."""

import contextlib
import os
import re
import stat
import warnings
from pathlib import Path

import jax
from platformdirs import user_cache_path

from psijax._host.atomic_write import is_url

_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.<>-]+)'"


def keep() -> None:
    """Turn on JAX's cache, in the user's cache folder unless they have named another."""
    chosen = os.environ.get(_VARIABLE)
    if chosen == "" or is_url(chosen or ""):
        return
    folder = Path(chosen) if chosen else user_cache_path("psijax") / "compiled"
    jax.config.update("jax_compilation_cache_dir", None)
    with contextlib.suppress(OSError):
        folder = folder.resolve()
        for each in reversed([folder, *folder.parents]):
            if not each.exists():
                each.mkdir(mode=0o700, exist_ok=True)
        if exposed := _exposed(folder):
            warnings.warn(
                f"other users can write to {exposed}, so compiled programs are not kept in "
                f"{folder}. Make it yours alone, or set {_VARIABLE}",
                stacklevel=2,
            )
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if not chosen:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        _rebuild_damaged_entries(folder)


def _exposed(folder: Path) -> Path | None:
    """Return a place through which another user could plant a program, if there is one."""
    if os.name != "posix":
        return None
    for path in [folder, *folder.parents]:
        found = path.stat()
        # A group of the user's own is usual on their home folders.
        shared = stat.S_IWOTH | stat.S_IWGRP * (path == folder or found.st_gid != os.getegid())
        guarded = path != folder and found.st_mode & stat.S_ISVTX
        if found.st_uid not in (0, os.geteuid()) or (found.st_mode & shared and not guarded):
            return path
    # These may date from a time when the folder was open.
    for entry in folder.glob("*-cache"):
        found = entry.lstat()
        if found.st_uid != os.geteuid() or found.st_mode & stat.S_IWOTH:
            entry.unlink()
    return None


def _rebuild_damaged_entries(folder: Path) -> None:
    """JAX only warns of a damaged entry, and writes a new one only if the old one is gone."""
    show = warnings.showwarning

    def repair(message: Warning | str, *details: object, **options: object) -> None:
        if not (damaged := re.match(_UNREADABLE, str(message))):
            return show(message, *details, **options)  # type: ignore[arg-type]
        for entry in folder.glob(f"{damaged[1]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = repair
