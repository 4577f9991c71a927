"""The machine around a command: its memory, its cache of programs and its terminal."""

import os

import jax
import pytest
from support import run_python

from psijax._host import console, memory

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/memory.max": 3, "a/memory.max": "max"}, 2),
        ("0::/a/b", {"a/b/memory.max": 9, "a/memory.max": 4}, 3),
        ("0::/a", {"a/memory.max": 5, "a/memory.stat": f"anon {3 * GB}\nfile {GB}"}, 2),
        ("5:cpu:/x\n4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": 3}, 2),
        ("4:memory:/outside/the/container", {"memory/memory.limit_in_bytes": 6}, 5),
    ],
)
def test_the_limit_of_the_process_s_own_group_counts(
    tmp_path, monkeypatch, membership, files, expected
):
    for name, value in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value * GB if isinstance(value, int) else value}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "self")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert min(memory._room_in_control_groups(own_bytes=GB)) == expected * GB
    assert memory.available() < (expected + 1) * GB


def test_jax_out_of_memory_is_a_plain_message():
    with pytest.raises(SystemExit, match=r"^error: JAX ran out of memory"), console.plain_errors():
        jax.numpy.ones((2**29, 2**29)).block_until_ready()
    with pytest.raises(RuntimeError, match="a bug"), console.plain_errors():
        raise RuntimeError("a bug")


def test_control_characters_are_spelt_out(capsys):
    title = "é\x1b]0;x\x07\x9b\r\u202e"
    console.note(title)
    console.print_table(title, [title], [[title]])
    with pytest.raises(SystemExit) as failure, console.plain_errors():
        raise ValueError(title)
    shown = "".join([*capsys.readouterr(), failure.value.code])
    assert shown.count(r"é\x1b]0;x\x07\x9b\r\u202e") == 5


PROGRAM = """
import jax
from psijax._host import compilation_cache, console
with console.plain_errors():
    compilation_cache.keep()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(jax.jit(jax.numpy.negative)(3))
"""


@pytest.fixture
def cached(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def run():
        result = run_python("-c", PROGRAM, XDG_CACHE_HOME=str(tmp_path), HOME=str(tmp_path))
        assert result.stdout == "-3\n", result.stderr
        return result.stderr, list(tmp_path.rglob("*-cache"))

    return run


@pytest.mark.slow
def test_a_cut_or_planted_entry_is_rebuilt(cached):
    _, (entry,) = cached()
    size = entry.stat().st_size
    for length in (size // 2, 0):
        os.truncate(entry, length)
        assert "Error reading" not in cached()[0]
        assert entry.stat().st_size == pytest.approx(size, rel=0.2)
    entry.chmod(0o666)
    cached()
    assert entry.stat().st_mode & 0o002 == 0


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1], ids=["itself", "its parent"])
def test_a_cache_that_others_can_write_to_is_not_used(cached, level):
    _, (entry,) = cached()
    entry.unlink()
    entry.parents[level].chmod(0o777)
    notes, entries = cached()
    assert (f"other users can write to {entry.parents[level]}," in notes, entries) == (True, [])
