"""Replacing model files: owners, durability, other writers, and what else is at the path."""

import os
import stat
import struct
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import FIXTURES, run_python

import psijax as pj
from psijax._host import atomic_write
from psijax.datasets import synthetic_log
from psijax.recommend import Recommender, Settings

FIXED = Settings(
    algorithm="diagonal",
    features=3,
    ridge=2.0,
    alpha=0.2,
    half_life=0.5,
    intercept=0.3,
    whitening=0.5,
)
STATE = pj.baselines.diagonal(2)
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


@pytest.fixture
def model(tmp_path):
    pj.save(tmp_path / "model", STATE)
    return tmp_path / "model"


def access(path):
    found = path.stat()
    return found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)


@as_root
def test_root_keeps_the_owner_and_never_opens_a_private_file_to_others(model):
    os.chown(model, 1234, 2345)
    model.chmod(0o600)
    with atomic_write.atomically(model) as file:
        assert access(Path(file.name)) == (1234, 2345, 0o600)
    pj.save(model, STATE)
    assert access(model) == (1234, 2345, 0o600)


@as_root
def test_a_group_that_cannot_be_kept_passes_no_rights_to_another(model, monkeypatch):
    def refuse(*_):
        raise PermissionError

    os.chown(model, 1234, 2345)
    model.chmod(0o664)
    monkeypatch.setattr(os, "fchown", refuse)
    with pytest.warns(UserWarning, match="may not give it back to 1234:2345"):
        pj.save(model, STATE)
    assert access(model)[2] == 0o644


@pytest.mark.skipif(sys.platform != "linux", reason="access lists are kept on Linux")
def test_an_access_list_is_kept(model):
    # The owner may write, user 1234 may read, and the group may do nothing.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    rights = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(model, "system.posix_acl_access", rights)
    except OSError:
        pytest.skip("this file system has no access lists")
    pj.save(model, STATE)
    assert os.getxattr(model, "system.posix_acl_access") == rights


def test_the_file_is_synced_before_the_rename_and_the_folder_after(model, monkeypatch):
    old, synced = model.stat().st_ino, []

    def record(descriptor):
        synced.append((os.fstat(descriptor).st_ino, model.stat().st_ino))

    monkeypatch.setattr(os, "fsync", record)
    pj.save(model, STATE)
    new = model.stat().st_ino
    assert synced == [(new, old), (model.parent.stat().st_ino, new)]


@pytest.mark.parametrize("address", ["gs://bucket/x", Path("gs://bucket/x")])
def test_an_address_is_not_taken_for_a_folder(tmp_path, monkeypatch, address):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="a local path is needed"):
        pj.save(address, STATE)


def test_a_writer_waits_for_the_holder_and_then_sees_its_file(model):
    waiting = threading.Event()

    def second():
        with atomic_write.exclusively(model, waiting.set) as require_unchanged:
            require_unchanged()
            return pj.load(model).dim

    with ThreadPoolExecutor(1) as pool, atomic_write.exclusively(model, pytest.fail):
        result = pool.submit(second)
        assert waiting.wait(60)
        pj.save(model, pj.baselines.diagonal(7))
    assert result.result() == 7


def test_a_writer_that_takes_no_lock_is_noticed(model):
    with atomic_write.exclusively(model, pytest.fail) as require_unchanged:
        pj.save(model, STATE)
        with pytest.raises(ValueError, match="changed by another program"):
            require_unchanged()


@pytest.mark.slow
def test_updates_at_once_are_all_learnt(tmp_path):
    log = synthetic_log(users=40, items=14, rows=200).drop("timestamp", "rating")
    Recommender.fit(log, FIXED).save(tmp_path / "model")

    def update(name):
        (tmp_path / name).write_text(f"user,item\n{name},synthetic-item-0\n")
        line = ("-m", "psijax", "update", "model", name)
        return run_python(*line, cwd=tmp_path, JAX_COMPILATION_CACHE_DIR="").returncode

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(update, "abc")) == [0, 0, 0]
    assert sorted(Recommender.load(tmp_path / "model").users[40:]) == ["a", "b", "c"]


FORK = """
import os, sys, psijax as pj
from psijax.recommend import Recommender
for worker in range(2):
    if os.fork() == 0:
        print(len(Recommender.load(sys.argv[1]).recommend("zoë")), flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.slow
def test_workers_that_fork_after_the_import_can_load_their_own_model():
    result = run_python("-c", FORK, FIXTURES / "recommender/v1-recommender.npz")
    assert (result.stdout.split(), "JAX is multithreaded" in result.stderr) == (["2", "2"], False)


def test_a_name_may_be_as_long_as_the_system_allows(tmp_path):
    pj.save(path := tmp_path / f"{'模' * 80}.npz", STATE)
    assert (pj.load(path).dim, [*tmp_path.iterdir()]) == (2, [path])


def test_the_next_save_clears_up_after_a_kill_but_not_after_a_live_writer(model):
    code = f"""
import os, runpy
with runpy.run_path({atomic_write.__file__!r})["atomically"]({str(model)!r}) as file:
    file.write(b"half"), file.flush(), os.kill(os.getpid(), 9)
"""
    assert run_python("-c", code).returncode == -9
    (abandoned,) = model.parent.glob(".*")
    with atomic_write.atomically(model) as file:
        file.write(b"whole"), file.flush()
        pj.save(model, STATE)
        assert not abandoned.exists()
    assert (model.read_bytes(), [*model.parent.iterdir()]) == (b"whole", [model])
