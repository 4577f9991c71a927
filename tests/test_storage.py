import io
import json
import pickle
import re
import zipfile

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    ALGORITHMS,
    DIM,
    FIXTURES,
    RANK,
    assert_close,
    for_each,
    make,
    one_by_one,
    rewrite,
    ridge_regression,
    run_python,
    sample,
)

import psijax as pj
from psijax.state import KINDS


@pytest.fixture
def saved(tmp_path):
    pj.save(tmp_path / "model", one_by_one(make("psi"), *sample(0, 7)[:2]))
    return tmp_path / "model"


@pytest.mark.slow_but_first
@for_each(ALGORITHMS)
def test_models_and_stacks_come_back_whole(tmp_path, name):
    state = one_by_one(make(name), *sample(0, 13)[:2])
    for original in (state, pj.arms.init(state, 3), pj.hybrid.init(state, state, 2)):
        pj.save(tmp_path / "model", original)
        chex.assert_trees_all_equal(pj.load(tmp_path / "model"), original, strict=True)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_vmapped_grid_comes_back_whole(tmp_path):
    grid = jax.vmap(lambda ridge: pj.arms.init(make("psi", ridge), 3))(jnp.array([1.0, 2.0]))
    pj.save(tmp_path / "model", grid)
    chex.assert_trees_all_equal(pj.load(tmp_path / "model"), grid)


@pytest.mark.slow
def test_training_goes_on_bit_for_bit_in_a_new_process(tmp_path):
    xs, rewards, _ = sample(0, 14)
    np.savez(tmp_path / "rows.npz", xs=xs, rewards=rewards)
    program = (
        "import sys, numpy as np, psijax as pj\n"
        "low, high, source, target = sys.argv[1:]; rows = np.load('rows.npz')\n"
        "for variant in ('stable', 'adaptive', 'calibrated', 'paper'):\n"
        "    state = pj.load(variant + source) if source else pj.init(11, 3, variant=variant)\n"
        "    for i in range(int(low), int(high)):\n"
        "        state = pj.rank1_update(state, rows['xs'][i], rows['rewards'][i])\n"
        "        if i in (6, 13): pj.save(f'{variant}{target}{i + 1}', state)\n"
    )
    for arguments in ((0, 14, "", "-whole-"), (7, 14, "-whole-7", "-resumed-")):
        result = run_python("-c", program, *arguments, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    for variant in ("stable", "adaptive", "calibrated", "paper"):
        assert pj.load(tmp_path / f"{variant}-whole-7").count == 4  # a part-full buffer
        assert (tmp_path / f"{variant}-whole-14").read_bytes() == (
            tmp_path / f"{variant}-resumed-14"
        ).read_bytes()


def version_1_log():
    """The rows that the fixtures were trained on. They have rank 2, so every model is exact."""
    steps = np.arange(9.0)
    return np.outer(np.cos(steps), np.eye(5)[0]) + np.outer(steps / 4, np.eye(5)[3]), np.sin(steps)


@pytest.mark.slow
def test_a_calibrated_model_that_has_compressed_opens_and_goes_on_as_it_would_have():
    steps = np.arange(40.0)
    xs, rewards = np.cos(np.outer(steps, np.arange(1.0, 10))), np.sin(steps)
    state = pj.load(FIXTURES / "states/v3-psi-calibrated.npz")
    fresh = one_by_one(pj.init(9, 2, 0.7, "calibrated", ensemble=4), xs[:31], rewards[:31])
    assert (state.ensemble, int(state.rows), float(state.doubt) > 1) == (4, 31, True)
    own, expected = (one_by_one(each, xs[31:], rewards[31:]) for each in (state, fresh))
    assert_close(pj.predict(own, np.eye(9)), pj.predict(expected, np.eye(9)), 1e-3)


@pytest.mark.parametrize("kind", sorted({*KINDS} - {"psi-calibrated"}))
def test_version_1_files_open_and_go_on_learning(kind):
    xs, rewards = version_1_log()
    state = pj.arms.take(pj.load(FIXTURES / f"states/v1-{kind}.npz"), 1)
    if kind == "diagonal":
        assert_close(pj.predict(state, np.eye(5))[0], xs.T @ rewards / (0.7 + (xs**2).sum(0)), 1e-5)
        return
    if kind == "psi-adaptive-0":
        fresh = one_by_one(pj.init(5, 0, 0.7, "adaptive"), xs, rewards)
        chex.assert_trees_all_close(state, fresh, rtol=1e-5)
        return
    features = np.asarray(state.projection) if kind == "cbrap" else np.eye(5)
    for copies in (1, 2):
        expected = ridge_regression(xs @ features, rewards, features, 0.7, np.full(9, copies))
        assert_close(pj.predict(state, np.eye(5)), expected, 1e-4)
        state = (
            pj.rank1_update(state, xs[0], rewards[0])
            if copies == 2
            else one_by_one(state, xs, rewards)
        )


def test_version_1_hybrid_opens():
    xs, rewards = version_1_log()
    mean, width = pj.hybrid.predict(
        pj.load(FIXTURES / "states/v1-hybrid.npz"), np.eye(5), np.eye(5)
    )
    expected = ridge_regression(np.hstack([xs, xs]), rewards, np.hstack([np.eye(5)] * 2), 0.7)
    assert_close((mean[:, 1], width[:, 1]), expected, 1e-4)


@pytest.mark.slow
def test_every_flipped_byte_and_every_cut_is_noticed(tmp_path):
    path = tmp_path / "model"
    pj.save(path, pj.baselines.diagonal(2))
    data = path.read_bytes()
    for position in range(len(data)):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x10]) + data[position + 1 :])
        with pytest.raises(ValueError, match="model is damaged"):
            pj.load(path)
        path.write_bytes(data[:position])
        with pytest.raises(ValueError, match=r"model is .*cut short"):
            pj.load(path)


@pytest.mark.slow
@settings(max_examples=200)
@given(share=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_a_file_rewritten_without_its_seal_is_never_a_wrong_model(saved, share, bit):
    original, path = pj.load(saved), saved.with_name("copy")
    path.write_bytes(saved.read_bytes())
    rewrite(path)
    data = bytearray(path.read_bytes())
    data[int(share * len(data))] ^= 1 << bit
    path.write_bytes(data)
    try:
        loaded = pj.load(path)
    except ValueError:
        return
    chex.assert_trees_all_equal(loaded, original)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 99}, "version 99, which is newer"),
        ({"format_version": None}, "not a psijax model"),
        ({"basis": None}, "'basis' is missing"),
        ({"basis": np.zeros((3, DIM), np.float32)}, "'basis' is float32 of shape"),
        ({"theta": np.array([None] * DIM)}, "pickled"),
        ({"meta": {"kind": "oracle"}}, "'oracle' is unknown"),
        ({"meta": {"dtype": "float64"}}, "JAX_ENABLE_X64"),
        ({"meta": {"stack": [10**9]}}, "damaged"),
        ({"meta": {"stack": [10**30]}}, "damaged"),
        ({"meta": {"settings": {"dim": 10**12, "rank": RANK, "buffer": RANK}}}, "damaged"),
        ({"meta": {"settings": {"dim": DIM}}}, "damaged"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(ValueError, match=message):
        pj.load(saved)


def test_a_declared_size_is_checked_before_it_is_allocated(saved):
    rewrite(saved, {"stack": [10**9]}, ridge=None)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (10**9,)}
    )
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("ridge.npy", header.getvalue())
    with pytest.raises(ValueError, match="'ridge' declares shape"):
        pj.load(saved)


def repack(path, method):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def test_a_model_that_was_zipped_again_opens_unless_it_could_be_a_bomb(saved):
    original = pj.load(saved)
    repack(saved, zipfile.ZIP_DEFLATED)
    chex.assert_trees_all_equal(pj.load(saved), original)
    repack(saved, zipfile.ZIP_BZIP2)
    with pytest.raises(ValueError, match="compressed by a method"):
        pj.load(saved)
    pj.save(saved, pj.baselines.diagonal(10**6))
    repack(saved, zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match=r"would expand from [\d,]{5,6} to 8,00"):
        pj.load(saved)


@pytest.mark.parametrize(
    "value",
    [float("inf"), float("nan"), 10**400, -1, 1.5, None, "x", [], {}],
    ids=lambda v: f"{v}"[:5],
)
@pytest.mark.parametrize("version", [1, 2])
def test_no_value_in_a_recommender_s_description_gives_a_traceback(tmp_path, value, version):
    path, original = (
        tmp_path / "model",
        (FIXTURES / f"recommender/v{version}-recommender.npz").read_bytes(),
    )
    with np.load(io.BytesIO(original)) as file:
        meta = json.loads(file["meta"].item())
    edits = [{"anchor": value}, {"arms": value}, {"columns": value}]
    edits += [{"columns": {"roles": value, "width": None}}]
    edits += [{"arms": meta["arms"] | {key: value}} for key in meta["arms"]]
    edits += [
        {"settings": meta["settings"] | {key: value}} for key in ("buffer", "features", "seed")
    ]
    edits += [{"last_time": value}] * (value not in (-1, 1.5, None))
    if version > 1:
        edits += [{"feedback": value}, {"worth": {"buy": [value]}}]
        edits += [{"origin": value}] * (value not in (-1, 1.5))
    for edit in edits:
        path.write_bytes(original)
        rewrite(path, edit)
        with pytest.raises(ValueError, match=re.escape(str(path))):
            pj.recommend.Recommender.load(path)


@pytest.mark.parametrize("data", [pickle.dumps([1]), b"user,item\n"])
def test_a_foreign_file_is_refused(saved, data):
    saved.write_bytes(data)
    with pytest.raises(ValueError, match="not a psijax model file"):
        pj.load(saved)


@pytest.mark.slow
@pytest.mark.parametrize("signal", ["SIG_IGN", "SIG_DFL"])
def test_a_full_disk_or_a_kill_leaves_the_old_file_whole(saved, signal):
    # Past the size limit a write fails, or, with the signal left on, the process is killed.
    program = (
        "import resource, signal, sys, psijax as pj; state = pj.init(9000, 9);"
        f"signal.signal(signal.SIGXFSZ, signal.{signal});"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0));"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)); pj.save(sys.argv[1], state)"
    )
    before = saved.read_bytes()
    result = run_python("-c", program, saved)
    assert saved.read_bytes() == before
    if signal == "SIG_IGN":
        assert f"File too large: '{saved}'" in result.stderr
        assert list(saved.parent.iterdir()) == [saved]
    else:
        assert result.returncode < 0


def test_saving_keeps_permissions_and_links(saved):
    link = saved.with_name("link")
    link.symlink_to(saved)
    saved.chmod(0o640)
    pj.save(link, pj.baselines.diagonal(2))
    assert link.is_symlink()
    assert (pj.load(saved).dim, saved.stat().st_mode & 0o777) == (2, 0o640)
