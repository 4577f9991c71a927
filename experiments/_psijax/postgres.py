"""A PostgreSQL server of our own, in a temporary folder and on loopback."""

import contextlib
import itertools
import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PATIENCE_SECONDS = 120


def programs() -> Path | None:
    """Return the folder of the server's programs. Debian keeps it off the PATH."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")]
    return next((Path(each).resolve().parent for each in found if each), None)


class Server:
    """It has the settings of a new installation, unless others are given."""

    def __init__(self, folder: Path, settings: dict[str, str]) -> None:
        if (found := programs()) is None:
            raise ValueError("PostgreSQL is not installed: its program initdb was not found")
        self._programs, self.folder, self._numbers = found, folder, itertools.count()
        self._options: dict[str, Any] = {"cwd": folder}
        self.password = secrets.token_hex(8)
        (folder / "password").write_text(self.password)
        if os.name == "posix" and os.geteuid() == 0:  # as which it refuses to run
            self._options |= {"user": "nobody", "extra_groups": []}
            for path in (folder, folder / "password"):
                shutil.chown(path, "nobody")
        flags = "-D data -U psijax -A scram-sha-256 --pwfile=password -E UTF8 --no-locale --no-sync"
        line = [str(found / "initdb"), *flags.split()]
        subprocess.run(line, check=True, stdout=subprocess.DEVNULL, **self._options)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self._settings = settings | {
            "listen_addresses": "127.0.0.1",
            "port": str(self.port),
            "unix_socket_directories": "",
        }

    def address(self, database: str = "postgres") -> str:
        """Return that of a database."""
        return f"postgresql://psijax:{self.password}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options: str = "", name: str | None = None) -> str:
        """Make one, and return its address."""
        import psycopg

        name = name or f"shop{next(self._numbers)}"
        with psycopg.connect(self.address(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.address(name)

    def start(self) -> None:
        """Start it, and wait until it answers."""
        import psycopg

        line = [str(self._programs / "postgres"), "-D", "data"]
        line += [f"--{name}={value}" for name, value in self._settings.items()]
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(line, stdout=log, stderr=log, **self._options)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(psycopg.OperationalError):
                return psycopg.connect(self.address()).close()
            time.sleep(0.05)
        raise OSError(f"PostgreSQL did not start: {(self.folder / 'log').read_text()[-2000:]}")

    def stop(self) -> None:
        """Stop it at once, so that it has to recover as from a crash."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()


@contextlib.contextmanager
def running(**settings: str) -> Iterator[Server]:
    """Start a new one, and afterwards remove all of it."""
    with tempfile.TemporaryDirectory() as folder:
        (server := Server(Path(folder), settings)).start()
        try:
            yield server
        finally:
            server.stop()
