"""The model file: a versioned npz that is written atomically and checked as it is read."""

import contextlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from psijax._host.archives import array_header, read_array, reading
from psijax._host.atomic_write import atomically
from psijax._host.sqlite_files import refuse_database

FORMAT_VERSION = 4

# What using a description that is not what it should be can raise.
INVALID_DESCRIPTION = KeyError, TypeError, ValueError, AttributeError, OverflowError, RecursionError

# A zip's own CRCs cover the members' data only. The archive comment holds one for the whole file.
_SEAL = b"psijax crc32 "
_DIGITS = 8
_MAX_META_CHARACTERS = 2**16
_HEADINGS = {"format_version.npy", "meta.npy"}
# We write no compressed member, but a user may have zipped a model again.
_MAX_EXPANSION, _ALWAYS_ALLOWED_BYTES = 50, 2**20
NOT_A_MODEL = (
    ", and not a model file. If it is a tracker's, take Tracker(path).agent, or make a model with "
    "`psijax agent learn`"
)


class InMemory(io.BytesIO):
    """A model file that is kept inside something else. Messages call it by its `name`."""

    name = "the model"


Location = str | os.PathLike[str] | InMemory


def write(path: Location, meta: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write a new file beside `path` and rename it, so that a failure leaves the old one whole."""
    if len(described := json.dumps(meta)) > _MAX_META_CHARACTERS:
        raise ValueError(f"the model's description is too long for a file: {described:.80}")
    members = {"format_version": np.int64(FORMAT_VERSION), "meta": described, **arrays}
    with contextlib.nullcontext(path) if isinstance(path, InMemory) else atomically(path) as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.comment = _SEAL + b"0" * _DIGITS
            for name, array in members.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        digits = _checksum(file)
        file.seek(-_DIGITS, os.SEEK_END)
        file.write(digits)


def is_model(path: Path) -> bool:
    """Whether a file was written as a model, even if it is damaged now."""
    refuse_database(path, NOT_A_MODEL)
    with path.open("rb") as file:
        head = file.read(64)
        if head.startswith(b"PK") and b"format_version.npy" in head:
            return True
        with contextlib.suppress(ValueError), reading(path), zipfile.ZipFile(file) as archive:
            return set(archive.namelist()) >= _HEADINGS
    return False


def _checksum(file: IO[bytes]) -> bytes:
    left, crc = file.seek(0, os.SEEK_END) - _DIGITS, 0
    file.seek(0)
    while left > 0 and (block := file.read(min(left, 2**20))):
        crc, left = zlib.crc32(block, crc), left - len(block)
    return b"%08x" % crc


class Reader:
    """An open model file, whose version and checksum have been verified."""

    def __init__(self, path: Path | str, archive: zipfile.ZipFile, size: int) -> None:
        self.path, self._archive = path, archive
        if not set(archive.namelist()) >= _HEADINGS:
            raise ValueError(f"{path} is not a psijax model file: it has no format version")
        unpacked = sum(each.file_size for each in archive.infolist())
        if unpacked > _MAX_EXPANSION * size + _ALWAYS_ALLOWED_BYTES:
            raise ValueError(
                f"{path} is compressed, and would expand from {size:,} to {unpacked:,} bytes. "
                "psijax writes no such file. If you trust it, zip it again without compression"
            )
        shape, dtype = array_header(archive, "format_version")
        if shape != () or dtype.kind not in "iu":
            raise self.damaged("its format version is not an integer")
        self.version = version = int(read_array(archive, "format_version"))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, which is newer than this psijax reads "
                f"({FORMAT_VERSION}): upgrade psijax"
            )
        shape, dtype = array_header(archive, "meta")
        if (
            version < 1
            or shape != ()
            or dtype.kind != "U"
            or dtype.itemsize > 4 * _MAX_META_CHARACTERS
        ):
            raise self.damaged("its version or its description is not valid")
        try:
            self.meta: dict[str, Any] = dict(json.loads(read_array(archive, "meta").item()))
        except (ValueError, TypeError, RecursionError):
            raise self.damaged("its description is not a JSON object") from None

    def damaged(self, cause: str) -> ValueError:
        """Return the error for a file that contradicts itself."""
        return ValueError(f"{self.path} is damaged: {cause}")

    def expect(self, name: str, shape: tuple[int | None, ...], dtype: DTypeLike) -> None:
        """Check an array's header, in which None stands for any length. Nothing is allocated."""
        if f"{name}.npy" not in self._archive.namelist():
            raise self.damaged(f"the array '{name}' is missing")
        found, stored = array_header(self._archive, name)
        fits = len(found) == len(shape) and all(
            want in (None, have) for want, have in zip(shape, found, strict=True)
        )
        if not fits or stored.newbyteorder("=") != dtype:
            raise self.damaged(
                f"'{name}' is {stored} of shape {found}, not {np.dtype(dtype)} of shape {shape}"
            )

    def array(self, name: str, shape: tuple[int | None, ...], dtype: DTypeLike) -> np.ndarray:
        """Check an array and read it."""
        self.expect(name, shape, dtype)
        return read_array(self._archive, name).astype(dtype, copy=False)


@contextlib.contextmanager
def read(source: Location) -> Iterator[Reader]:
    """Open a model file. A damaged, foreign or newer one raises `ValueError`."""
    path = source.name if isinstance(source, InMemory) else Path(source)
    if not isinstance(source, InMemory):
        refuse_database(path, NOT_A_MODEL)
    with source if isinstance(source, InMemory) else Path(path).open("rb") as file, reading(path):
        file.seek(0)
        head, size = file.read(64), file.seek(0, os.SEEK_END)
        file.seek(max(size - len(_SEAL) - _DIGITS, 0))
        tail = file.read()
        sealed = tail.startswith(_SEAL)
        if sealed and tail[-_DIGITS:] != _checksum(file):
            raise ValueError(f"{path} is damaged: its checksum does not match its content")
        if not b"PK\x03\x04".startswith(head[:4]):
            raise ValueError(f"{path} is not a psijax model file: it is not an npz archive")
        if not zipfile.is_zipfile(file):
            raise ValueError(f"{path} is cut short (truncated): the end of the archive is missing")
        with zipfile.ZipFile(file) as archive:
            # A file that another tool rewrote has no comment, and relies on the members' CRCs.
            if not sealed and archive.comment and b"format_version.npy" in head:
                raise ValueError(f"{path} is damaged or cut short: its checksum is unreadable")
            if not sealed and tail.endswith(b"%c\0" % (len(_SEAL) + _DIGITS)):
                raise ValueError(f"{path} is cut short (truncated): its checksum is missing")
            archive.filename = str(path)
            yield Reader(path, archive, size)
