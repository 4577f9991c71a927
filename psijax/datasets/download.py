"""Cached, checksummed downloads."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

from psijax import extras

_TIMEOUT_SECONDS = (4, 30)  # to connect, and between bytes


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
        return path
    pooch.get_logger().setLevel("WARNING")
    cause = ""
    for mirror in remote.mirrors:
        print(f"Downloading {mirror}{remote.name}", file=sys.stderr)
        try:
            pooch.retrieve(
                mirror + remote.name,
                known_hash=remote.md5 and f"md5:{remote.md5}",
                fname=remote.name,
                path=folder,
                downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
            )
        except ValueError:
            cause = "the server's file has the wrong checksum"
        except OSError as error:
            cause = error.strerror if isinstance(error.strerror, str) else type(error).__name__
        else:
            return path
    raise OSError(
        f"could not download {remote.name} ({cause}). "
        f"Get {remote.mirrors[0]}{remote.name} another way and put it at {path}"
    )
