"""Cached downloads, which are checked before they are kept."""

import gzip
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from psijax._host import console, extras
from psijax._host.archives import reading
from psijax._host.atomic_write import atomically

_TIMEOUT_SECONDS = (4, 30)  # to connect, and between bytes
_PAUSES = (0.0, 0.5, 2.0)  # in seconds, before each round of the mirrors


class Remote(NamedTuple):
    """A file with the folders that serve it, and its MD5 if one is published."""

    name: str
    mirrors: tuple[str, ...]
    md5: str | None


def fetch(remote: Remote) -> Path:
    """Return the file from the cache, which is `$PSIJAX_DATA` if set, downloading it if need be."""
    extras.require("experiments", "pooch")
    import pooch

    folder = Path(os.environ.get("PSIJAX_DATA") or pooch.os_cache("psijax")).expanduser()
    path = folder / remote.name
    if path.exists():
        if remote.md5 and (found := pooch.file_hash(str(path), "md5")) != remote.md5:
            raise ValueError(
                f"{path} is cut short or is another file: its MD5 is {found}, not {remote.md5}. "
                "Delete it to download it again"
            )
        if remote.md5 or not (fault := _fault(path, remote.name)):
            return path
        console.note(f"{path} is {fault}")
    mirrors, cause = list(remote.mirrors), ""
    for pause in _PAUSES:
        time.sleep(pause if mirrors else 0)
        for mirror in list(mirrors):
            try:
                _download(mirror + remote.name, remote, path)
            except OSError as error:
                status = getattr(getattr(error, "response", None), "status_code", 0)
                reason = error.strerror if isinstance(error.strerror, str) else type(error).__name__
                cause = f"HTTP status {status}" if status else reason
                if status in (401, 403, 404, 410):
                    mirrors.remove(mirror)
            except ValueError as error:
                cause = str(error)
            else:
                return path
            console.note(f"The download failed: {cause}")
    raise OSError(
        f"could not download {remote.name} ({cause}). "
        f"Get {remote.mirrors[0]}{remote.name} another way and put it at {path}"
    )


def _download(url: str, remote: Remote, path: Path) -> None:
    """Download beside `path`, and rename the file only if it passes the checks."""
    import pooch

    path.parent.mkdir(parents=True, exist_ok=True)
    with atomically(path) as file:
        with console.transfer(f"Downloading {url}") as report:
            options = {"timeout": _TIMEOUT_SECONDS, "chunk_size": 2**16}
            pooch.HTTPDownloader(progressbar=_Meter(report), **options)(url, file, None)
        file.flush()
        if remote.md5 and pooch.file_hash(file.name, "md5") != remote.md5:
            raise ValueError("the server's file has the wrong checksum")
        if not remote.md5 and (fault := _fault(Path(file.name), remote.name)):
            raise ValueError(f"the server's file is {fault}")


class _Meter:
    """The part of tqdm's interface that pooch calls."""

    def __init__(self, report: Callable[[int, int], None]) -> None:
        self.report, self.total, self.done = report, 0, 0

    def update(self, count: int) -> None:
        self.done += count
        self.report(min(self.done, self.total or self.done), self.total)

    def reset(self) -> None:
        """Ignore pooch's last refill of the bar."""
        self.report = lambda _done, _total: None

    def close(self) -> None:
        pass


def _fault(path: Path, name: str) -> str | None:
    """Say what is wrong with a file that has no published checksum, by its format's own."""
    with path.open("rb") as file:
        head = file.read(4096)
    try:
        with reading(path):
            if head.startswith(b"\x1f\x8b"):
                with gzip.open(path) as stream:
                    while stream.read(2**20):
                        pass
                return None
            if head.startswith(b"PK"):
                with zipfile.ZipFile(path) as archive:
                    return "damaged" if archive.testzip() else None
    except ValueError:
        return "cut short or damaged"
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return "a web page"
    # A browser or a server may have unpacked JSON Lines on the way.
    unpacked = head.startswith(b"{") and b"}\n{" in head.replace(b"\r", b"")
    if not head or (name.endswith((".gz", ".zip")) and not unpacked):
        return "empty or not an archive"
    return None
