"""The random numbers of an agent: hashes of all that could tell one request from another."""

import hashlib
import zlib

import numpy as np

from psijax._tables import ids
from psijax.policy.choosing import DRAWS


def request_key(id: object) -> str:
    """Check the id of a request, and return its text, or "" for none."""
    try:
        return "" if id is None else ids.cell_key(id)
    except ValueError as error:
        raise ValueError(f"id: {error}") from None


def bits(stream: tuple[int, int, int], draw: int, key: str, x: np.ndarray) -> bytes:
    """Return the random words for an encoded context. A key takes the place of `draw`.

    `stream` is the seed, the code of the arms and the rows learnt. So two agents with one seed draw
    apart, and so do copies of one agent that get different requests.
    """
    text = b"%d %d %d %d %d " % (*stream, zlib.crc32(x.data), -1 if key else draw) + key.encode()
    return hashlib.blake2s(text, digest_size=4 * DRAWS).digest()
