"""The random numbers of an agent: hashes of all that could tell one request from another."""

import hashlib
import zlib
from typing import Any

from psijax._tables import ids


def request_key(id: Any) -> str:
    """Check the id of a request, and return its text, or "" for none."""
    try:
        return "" if id is None else ids.cell_key(id)
    except ValueError as error:
        raise ValueError(f"id: {error}") from None


def uniform(stream: tuple[int, int, int], draw: int, key: str, context: Any, place: int) -> float:
    """Return a number from [0, 1) for an encoded context. A key takes the place of `draw`.

    `stream` is the seed, the code of the arms and the rows learnt. So two agents with one seed draw
    apart, and so do copies of one agent that get different requests. Each `place` has a number of
    its own, which for 0 is exact in float32.
    """
    text = b"%d %d %d %d %d " % (*stream, zlib.crc32(context), -1 if key else draw) + key.encode()
    if not place:
        return int.from_bytes(hashlib.blake2s(text, digest_size=3).digest()) / 2**24
    return int.from_bytes(hashlib.blake2s(b"%d " % place + text, digest_size=6).digest()) / 2**48
