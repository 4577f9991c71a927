import gzip
import hashlib
import io
import re
import socket
import struct
import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax.datasets import images as named
from psijax.datasets import load_images
from psijax.datasets.download import Remote, fetch

IMAGES = np.random.default_rng(0).integers(256, size=(6, 32, 32, 3), dtype=np.uint8)
LABELS = np.array([3, 1, 4, 1, 5, 9], np.uint8)
GREY = IMAGES[:, :5, :4, 0]


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def cifar_batch(rows):
    return b"".join(bytes([LABELS[i]]) + IMAGES[i].transpose(2, 0, 1).tobytes() for i in rows)


BATCHES = {"data_batch_2.bin": cifar_batch([4, 5]), "data_batch_1.bin": cifar_batch(range(4))}


def archive(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name, data in members.items():
            info = tarfile.TarInfo(f"cifar-10-batches-bin/{name}")
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


FILES = {
    "a-images-idx3-ubyte": (idx(GREY), GREY),
    "a-labels-idx1-ubyte": (idx(LABELS), GREY),
    "b-images-idx3-ubyte.gz": (gzip.compress(idx(GREY)), GREY),
    "b-labels-idx1-ubyte.gz": (gzip.compress(idx(LABELS)), GREY),
    "cifar.tar.gz": (archive({**BATCHES, "test_batch.bin": cifar_batch([0])}), IMAGES),
    "all.bin": (cifar_batch(range(6)), IMAGES),
    "set.npz": (npz(images=IMAGES, labels=LABELS), IMAGES),
}


@pytest.fixture
def folder(tmp_path):
    for name, (data, _) in FILES.items():
        (tmp_path / name).write_bytes(data)
    return tmp_path


def assert_holds(source, images):
    data = load_images(source)
    np.testing.assert_array_equal(data.images, images)
    np.testing.assert_array_equal(data.labels, LABELS)


@pytest.mark.parametrize("name", FILES)
def test_each_format_is_read(folder, name):
    assert_holds(folder / name, FILES[name][1])


def test_folders_are_searched(tmp_path):
    (tmp_path / "cifar/cifar-10-batches-bin").mkdir(parents=True)
    for name, data in BATCHES.items():
        (tmp_path / "cifar/cifar-10-batches-bin" / name).write_bytes(data)
    assert_holds(tmp_path / "cifar", IMAGES)
    for prefix, images in (("t10k", GREY // 2), ("train", GREY)):
        (tmp_path / f"{prefix}-images.idx3-ubyte").write_bytes(idx(images))
        (tmp_path / f"{prefix}-labels.idx1-ubyte").write_bytes(idx(LABELS))
    assert_holds(tmp_path, GREY)


@pytest.mark.parametrize("name", FILES)
@given(share=st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_named(folder, name, share):
    data = FILES[name][0]
    length = int(share * len(data))
    (folder / name).write_bytes(data[: length - (length > 0 and length % 3073 == 0)])
    with pytest.raises(ValueError, match=re.escape(name)):
        load_images(folder / name)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"<html>404</html>", "not an image set"),
        (archive({"data_batch_1": b"\x80\x02"}), "never unpickles"),
        (npz(images=np.array([None]), labels=LABELS), "pickled"),
        (npz(x=IMAGES), "'images' and 'labels'"),
        (npz(images=IMAGES, labels=LABELS[1:]), "6 images, but labels"),
        (npz(images=IMAGES, labels=LABELS / 2), "whole numbers"),
        (npz(images=IMAGES * np.nan, labels=LABELS), "finite"),
        (idx(GREY), "labels must be beside it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_file_is_named(tmp_path, data, message):
    (tmp_path / "wrong").write_bytes(data)
    with pytest.raises(ValueError, match=f"wrong.*{message}"):
        load_images(tmp_path / "wrong")


def test_the_offline_default_is_real_mnist():
    data = load_images()
    assert data.images.shape == (5000, 28, 28)
    assert np.bincount(data.labels).tolist() == [500] * 10
    assert np.linalg.norm(data.features(), axis=1).max() == pytest.approx(1)


def test_downloads_are_checked_and_cached(server, monkeypatch):
    for constant, name in (
        ("MNIST_IMAGES", "b-images-idx3-ubyte.gz"),
        ("MNIST_LABELS", "b-labels-idx1-ubyte.gz"),
        ("CIFAR", "cifar.tar.gz"),
    ):
        data = FILES[name][0]
        (server.folder / name).write_bytes(data)
        remote = Remote(name, (server.url + "missing/", server.url), hashlib.md5(data).hexdigest())
        monkeypatch.setattr(named, constant, remote)
    assert_holds("mnist", GREY)
    assert_holds("cifar10", IMAGES)

    (server.folder / "cifar.tar.gz").write_bytes(b"changed")
    assert_holds("cifar10", IMAGES)
    (server.cache / "cifar.tar.gz").write_bytes(b"cut")
    with pytest.raises(ValueError, match=r"cifar\.tar\.gz is cut short"):
        load_images("cifar10")
    (server.cache / "cifar.tar.gz").unlink()
    with pytest.raises(OSError, match="wrong checksum"):
        load_images("cifar10")
    assert not (server.cache / "cifar.tar.gz").exists()


def test_without_a_network_the_error_says_which_file_to_put_where(server):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/"
        with pytest.raises(
            OSError, match=re.escape(f"{url}a.gz another way and put it at {server.cache}")
        ):
            fetch(Remote("a.gz", (url,), None))
