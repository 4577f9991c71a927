"""Reading users' archives without trusting them."""

import contextlib
import gzip
import lzma
import math
import os
import struct
import tarfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np

from psijax._host.sqlite_files import refuse_database

# What the standard library's readers raise on bytes that are not what they should be.
_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    tarfile.TarError,
    zipfile.BadZipFile,
    NotImplementedError,
    RuntimeError,
    UnicodeDecodeError,
    OSError,
)
_BEST_DEFLATE_RATIO = 1032


@contextlib.contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn the errors of decompressors into a `ValueError` that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None


def open_maybe_gzipped(path: Path) -> IO[bytes]:
    """Open a file for reading, through gzip if its first bytes say so."""
    refuse_database(path, ": export its table as CSV")
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else path.open("rb")


def array_header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and dtype of an npz member, if the file can really hold that much."""
    info, path = archive.getinfo(f"{name}.npy"), archive.filename or ""
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # `zipfile` unpacks these with no limit on memory, whatever size the member declares.
        raise ValueError(f"{path} is compressed by a method that npz files do not use")
    readers = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
    with archive.open(info) as member:
        try:
            shape, _, dtype = readers[np.lib.format.read_magic(member)[0]](member)
        except (ValueError, KeyError, SyntaxError, TypeError, tokenize.TokenError):
            raise ValueError(f"{path} is damaged: '{name}' has no valid array header") from None
        declared = member.tell() + math.prod(shape) * dtype.itemsize
    if dtype.hasobject:
        raise ValueError(f"{path} holds pickled objects in '{name}', which psijax never loads")
    ratio = 1 if info.compress_type == zipfile.ZIP_STORED else _BEST_DEFLATE_RATIO
    size = cast(IO[bytes], archive.fp).seek(0, os.SEEK_END)
    if declared != info.file_size or declared > ratio * size:
        raise ValueError(
            f"{path} is damaged: '{name}' declares shape {shape}, which is not the size of its data"
        )
    return shape, dtype


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an npz member, checking its declared size first and its CRC on the way."""
    array_header(archive, name)
    with archive.open(f"{name}.npy") as member:
        try:
            return np.lib.format.read_array(member, allow_pickle=False)
        except ValueError as error:
            raise ValueError(f"{archive.filename} is damaged: '{name}': {error}") from None
