"""Replacing a file without losing it, its owner, or another process's change to it."""

import contextlib
import glob
import os
import re
import secrets
import stat
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from psijax._host.addresses import is_postgres, without_password
from psijax._host.sqlite_files import refuse_database

_ACCESS_LIST = "system.posix_acl_access"
_NAME_BYTES = 100  # of the target's name that a partial file takes, since most systems allow 255
_STALE_SECONDS = 3600


def is_url(path: str | os.PathLike[str]) -> bool:
    """Whether this is an address such as gs://bucket/x, which `Path` would make a local folder."""
    return bool(re.match(r"[A-Za-z][A-Za-z\d+.-]+://", os.fspath(path)))


def local(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path, refusing an address, also one that `Path` has cut a slash from."""
    if (
        is_url(path)
        or is_postgres(path)
        or re.match(r"(gs|s3|az|hf|hdfs|https?):[/\\]", os.fspath(path))
    ):
        raise ValueError(f"cannot use {without_password(path)}: a local path is needed here")
    return Path(path).resolve()


@contextlib.contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of `path` once it is whole and on the disk."""
    target = local(path)
    refuse_database(path, ", and would be lost. Choose another name")
    stem = os.fsencode(target.name)[:_NAME_BYTES].decode(errors="ignore")
    partial, held = (
        target.with_name(f".{stem}.{secrets.token_hex(4)}.partial"),
        contextlib.ExitStack(),
    )
    try:
        _remove_abandoned(target.parent, stem)
        old = target.stat() if target.exists() else None
        if old and not stat.S_ISREG(old.st_mode):
            raise ValueError(f"cannot save to {path}: it is not a regular file")
        # Whoever opens the new file can go on reading it, so it starts private.
        mode = 0o600 if old else 0o666
        with open(partial, "xb+", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if sys.platform != "win32":
                _lock(held, partial, waiting=lambda: None)
            if old and os.name == "posix":
                _inherit_access(file.fileno(), target, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        if not error.errno:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
        held.close()


def _remove_abandoned(folder: Path, stem: str) -> None:
    """Remove the partial files of writers that were killed."""
    for path in folder.glob(f".{glob.escape(stem)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            found = path.lstat()
            is_old = time.time() - found.st_mtime > _STALE_SECONDS
            # A writer locks its file before it writes a byte.
            if stat.S_ISREG(found.st_mode) and (is_old or (found.st_size and _is_unlocked(path))):
                path.unlink()


def _is_unlocked(path: Path) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    with path.open("rb") as file, contextlib.suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return True
    return False


def _inherit_access(file: int, target: Path, old: os.stat_result) -> None:
    """Give the new file the old one's owner, group and permissions, as far as this user may."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(file, owner, group)
    new, mode = os.fstat(file), stat.S_IMODE(old.st_mode)
    if sys.platform == "linux":
        # With an access list, the group's bits are a mask, and alone they would grant more.
        with contextlib.suppress(OSError):
            os.removexattr(file, _ACCESS_LIST)
        if new.st_gid == old.st_gid:
            with contextlib.suppress(OSError):
                os.setxattr(file, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    if new.st_gid != old.st_gid:
        mode &= ~0o070 | (mode & 0o007) << 3
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        warnings.warn(
            f"{target} now belongs to {new.st_uid}:{new.st_gid}, since this user may not give it "
            f"back to {old.st_uid}:{old.st_gid}. Check that its readers can still open it",
            stacklevel=2,
        )
    os.fchmod(file, mode)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Some systems cannot open or sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def exclusively(path: Path, waiting: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Hold a file against others who call this, and call `waiting` if one of them has it.

    Yield a function that raises if the file has changed all the same, which a writer that takes
    no lock, or a file system without locks, allows.
    """
    while True:
        with contextlib.ExitStack() as stack:
            before = _identity(path)
            if before and sys.platform != "win32":
                _lock(stack, path, waiting)
            if before != _identity(path):
                continue  # the holder has put a new file in its place

            def require_unchanged(before: object = before) -> None:
                if before != _identity(path):
                    raise ValueError(
                        f"{path} was changed by another program in the meantime, and has been "
                        "left as that program wrote it. Run this command again"
                    )

            yield require_unchanged
            return


def _lock(stack: contextlib.ExitStack, path: Path, waiting: Callable[[], None]) -> None:
    import fcntl

    with contextlib.suppress(OSError):
        # NFS locks only a file that is open for writing.
        file = stack.enter_context(path.open("rb+" if os.access(path, os.W_OK) else "rb"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            waiting()
            fcntl.flock(file, fcntl.LOCK_EX)


def _identity(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except FileNotFoundError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns
