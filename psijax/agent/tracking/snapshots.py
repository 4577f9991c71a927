"""The model inside a tracker. It is written in pieces, so that no writer waits for long."""

import contextlib
import time
from collections.abc import Iterator

from psijax._host.errors import StorageError
from psijax._host.model_file import InMemory
from psijax.agent.core import Core
from psijax.agent.files import storage
from psijax.agent.tracking.stores.schema import Position
from psijax.agent.tracking.stores.store import PAUSE_SECONDS, Store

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
