"""The model inside a tracker. It is written in pieces, so that no writer waits for long."""

import contextlib
import copy
import threading
import time
import warnings
from collections.abc import Iterator

from psijax._host.errors import StorageError
from psijax._host.model_file import InMemory
from psijax.agent.core import Core
from psijax.agent.files import storage
from psijax.agent.tracking.stores.connection import PAUSE_SECONDS
from psijax.agent.tracking.stores.schema import Position, Progress
from psijax.agent.tracking.stores.store import Store

# Work is counted in decisions learnt. A larger model is written less often.
_LEAST_INTERVAL, _BYTES_A_DECISION = 2000, 5000


def interval(size: int) -> int:
    """Return the work between two snapshots of so many bytes."""
    return max(_LEAST_INTERVAL, size // _BYTES_A_DECISION)


def read(store: Store) -> tuple[Core, Position, int]:
    """Return the latest snapshot and its format version, within `Store.one_state`."""
    file = InMemory()
    file.name = f"the model in {store.label}"
    with store.decoding("its model"):
        position, pieces = store.snapshot()
        file.writelines(pieces)
    core, version = storage.read(file)
    return core, position, version


def serialised(core: Core) -> memoryview:
    """Return the bytes that `Agent.save` would write."""
    storage.write(file := InMemory(), core)
    return file.getbuffer()


@contextlib.contextmanager
def written(store: Store, number: int, core: Core) -> Iterator[int]:
    """Write the pieces of a snapshot that was claimed, and yield its size for it to be installed.

    Whichever snapshots are not in use afterwards are removed.
    """
    try:
        for _ in store.write_pieces(number, data := serialised(core)):
            time.sleep(PAUSE_SECONDS)
        yield len(data)
    finally:
        with contextlib.suppress(OSError, StorageError):  # the next snapshot will do it
            store.remove_unused_pieces(number)


def write(store: Store, number: int, core: Core, position: Position) -> None:
    """Write a snapshot that was claimed. The old one stands until this one is whole."""
    with written(store, number, core) as size:
        store.install(number, size, position)


class Saver:
    """Writes a process's snapshots on a thread, so that no request waits for one."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread: threading.Thread | None = None

    def begin_if_due(self, progress: Progress, core: Core, position: Position) -> None:
        """Begin one, unless this or another process has done so too little work ago."""
        least_work = interval(progress.snapshot_bytes)
        if position.work < progress.claimed_work + least_work:
            return
        if self._thread is not None and self._thread.is_alive():
            return
        if (number := self._store.claim_snapshot(position, least_work)) is not None:
            claimed = number, copy.copy(core), position
            self._thread = threading.Thread(
                None, self._write_or_warn, "psijax snapshot", claimed, daemon=False
            )
            self._thread.start()

    def _write_or_warn(self, number: int, core: Core, position: Position) -> None:
        try:
            with self._store.another().writing() as store:
                write(store, number, core, position)
        except (OSError, ValueError, MemoryError) as error:
            message = f"no snapshot was written, so opening will take longer: {error}"
            warnings.warn(message, stacklevel=1)

    def wait(self) -> None:
        """Return once no snapshot is being written."""
        if self._thread is not None:
            self._thread.join()
