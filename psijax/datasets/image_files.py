"""Readers for IDX, CIFAR-10 binary and npz files. Each returns images and labels."""

import math
import re
import tarfile
import zipfile
from pathlib import Path

import numpy as np

from psijax._host.archives import open_maybe_gzipped, read_array, reading

Pair = tuple[np.ndarray, np.ndarray]

_CIFAR_RECORD = 1 + 3 * 32 * 32
_CIFAR_BATCH = re.compile(r"data_batch_\d\.bin")
_IDX_IMAGES = re.compile(r"images[-.]idx3")
_FORMATS = "IDX images (plain or gzipped), the CIFAR-10 binary version, or an npz"


def read_path(path: Path) -> Pair:
    """Read a file or a folder, telling the format by content."""
    if path.is_dir():
        return _read_folder(path)
    with reading(path):
        head = _read_bytes(path, 512)
        if head.startswith(b"PK"):
            return _read_npz(path)
        if head[257:262] == b"ustar":
            return _read_cifar_archive(path)
        if path.suffix == ".bin" and not _IDX_IMAGES.search(path.name):
            return _parse_cifar(_read_bytes(path), str(path))
    if head.startswith(b"\0\0\x08\x03"):
        return read_idx_pair(path, _sibling(path, "images", "labels"))
    if head.startswith(b"\0\0\x08\x01"):
        return read_idx_pair(_sibling(path, "labels", "images"), path)
    raise ValueError(f"{path} is not an image set that psijax reads: expected {_FORMATS}")


def _read_bytes(path: Path, count: int = -1) -> bytes:
    with reading(path), open_maybe_gzipped(path) as file:
        return file.read(count)


def _read_folder(folder: Path) -> Pair:
    files = sorted(path for path in [*folder.glob("*"), *folder.glob("*/*")] if path.is_file())
    files = [path for path in files if not path.name.startswith(".")]
    if batches := [path for path in files if _CIFAR_BATCH.fullmatch(path.name)]:
        return _join([_parse_cifar(_read_bytes(path), str(path)) for path in batches])
    # MNIST's training set is preferred to its test set, and plain files to their gzipped twins.
    idx = [path for path in files if _IDX_IMAGES.search(path.name)]
    others = [path for path in files if path.name.endswith((".npz", ".tar.gz", ".tar"))]
    found = ([path for path in idx if path.name.startswith("train")] or idx)[:1] + others
    if not found:
        raise ValueError(f"{folder} holds no image set: expected {_FORMATS}")
    if len(found) > 1:
        names = ", ".join(str(path.relative_to(folder)) for path in found)
        raise ValueError(f"{folder} holds several image sets ({names}): give the path of one")
    return read_path(found[0])


def _sibling(path: Path, own: str, other: str) -> Path:
    axes = {"images": "idx3", "labels": "idx1"}
    name = path.name.removesuffix(".gz").replace(own, other).replace(axes[own], axes[other])
    for candidate in (path.with_name(name), path.with_name(name + ".gz")):
        if own in path.name and candidate.is_file():
            return candidate
    wanted = name if own in path.name else f"a name with '{other}' where its own has '{own}'"
    raise ValueError(f"{path} holds {own}; its {other} must be beside it, as {wanted}")


def read_idx_pair(images: Path, labels: Path) -> Pair:
    """Read an IDX file of images and one of labels."""
    pair = _read_idx(images, 3), _read_idx(labels, 1)
    if len(pair[0]) != len(pair[1]):
        raise ValueError(
            f"{images} has {len(pair[0])} images but {labels} has {len(pair[1])} labels"
        )
    return pair


def _read_idx(path: Path, axes: int) -> np.ndarray:
    data, offset = _read_bytes(path), 4 + 4 * axes
    if len(data) < offset or data[:4] != bytes([0, 0, 8, axes]):
        raise ValueError(f"{path} is cut short or is not an IDX file of bytes with {axes} axes")
    shape = np.frombuffer(data, ">u4", axes, offset=4).tolist()
    if len(data) - offset != math.prod(shape):
        raise ValueError(
            f"{path} is damaged or cut short: its header promises {math.prod(shape)} bytes "
            f"of data and it has {len(data) - offset}"
        )
    return np.frombuffer(data, np.uint8, offset=offset).reshape(shape)


def _read_cifar_archive(path: Path) -> Pair:
    batches = {}
    with open_maybe_gzipped(path) as stream:
        with tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                wanted = member.isfile() and _CIFAR_BATCH.fullmatch(Path(member.name).name)
                if wanted and (file := archive.extractfile(member)):
                    batches[member.name] = _parse_cifar(file.read(), f"{path}: {member.name}")
        stream.read()  # gzip checks its CRC only at the very end
    if not batches:
        raise ValueError(
            f"{path} has no data_batch_N.bin. Use the binary version of CIFAR-10: "
            "the Python version is pickled, and psijax never unpickles a file"
        )
    return _join([batches[name] for name in sorted(batches)])


def _parse_cifar(data: bytes, name: str) -> Pair:
    if not data or len(data) % _CIFAR_RECORD:
        raise ValueError(
            f"{name} is cut short or is not a CIFAR-10 batch: {len(data)} bytes is not a whole "
            f"number of {_CIFAR_RECORD}-byte records"
        )
    records = np.frombuffer(data, np.uint8).reshape(-1, _CIFAR_RECORD)
    if records[:, 0].max() > 9:
        raise ValueError(f"{name} is not a CIFAR-10 batch: it has label {records[:, 0].max()}")
    return records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]


def _join(pairs: list[Pair]) -> Pair:
    images, labels = zip(*pairs, strict=True)
    return np.concatenate(images), np.concatenate(labels)


def _read_npz(path: Path) -> Pair:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        for images, labels in (("images", "labels"), ("x_train", "y_train")):
            if {f"{images}.npy", f"{labels}.npy"} <= set(archive.namelist()):
                return read_array(archive, images), read_array(archive, labels)
    raise ValueError(f"{path} must hold arrays 'images' and 'labels', but has {names[:8]}")
