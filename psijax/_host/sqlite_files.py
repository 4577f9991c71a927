"""Telling an SQLite file without opening it, and keeping all else away from it.

A process that closes a file loses every lock that it has on it. If it also serves a tracker from
that file, another process then takes the file for unused, and deletes its write-ahead log.
"""

import contextlib
import os
import re
import sqlite3
from pathlib import Path
from typing import Any

from psijax._host.addresses import is_postgres, without_password


def is_database(source: Any) -> bool:
    """Whether this is the path of an SQLite file. SQLite itself looks, which keeps the locks."""
    if not isinstance(source, str | os.PathLike):
        return False
    try:
        # `Path.expanduser` would raise for a name such as ~old.db.
        if not (path := Path(os.path.expanduser(source)).resolve()).is_file():  # noqa: PTH111
            return False
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as file:
            return file.execute("PRAGMA schema_version").fetchone()[0] > 0
    except (sqlite3.Error, OSError, ValueError, RuntimeError) as error:
        return error_code(error) == sqlite3.SQLITE_CORRUPT


def error_code(error: Exception) -> int:
    """Return SQLite's primary code for an error, or 0 if it is not SQLite's."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def refuse_database(path: str | os.PathLike[str], advice: str) -> None:
    """Call this before opening a user's file. It also knows those that lie beside a database."""
    if is_postgres(path):
        raise ValueError(f"{without_password(path)} is a database's address, and a file is needed")
    real = os.path.realpath(path)
    if is_database(real):
        raise ValueError(f"{path} is an SQLite database{advice}")
    if (main := re.sub(r"-(wal|shm|journal)$", "", real)) != real and is_database(main):
        raise ValueError(f"{path} is a part of an SQLite database{advice}")
