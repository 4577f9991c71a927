import json
import re
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from support import (
    DIM,
    FIXTURES,
    assert_close,
    for_each,
    make,
    ridge_regression,
    run_python,
    sample,
)

import psijax as pj
from psijax import sharding

ARMS, ROWS = 13, 61
XS, REWARDS, QUERIES = sample(0, ROWS)
IDS = np.append(np.random.default_rng(0).integers(ARMS, size=ROWS - 3), [-1, ARMS, 99])
COLLECTIVES = (
    r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)[a-z-]*\("
)


def line(devices):
    return Mesh(jax.devices()[:devices], ("arms",))


def trained(name):
    return pj.arms.update(pj.arms.init(make(name), ARMS), IDS, XS, REWARDS)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("name", "mesh", "axis"),
    [
        ("psi", lambda: line(4), None),
        ("cbrap", lambda: jax.make_mesh((3,), ("arms",)), None),
        ("diagonal", lambda: jax.make_mesh((2, 2), ("data", "model")), "model"),
        ("diagonal", lambda: jax.make_mesh((2, 2), ("data", "model")), None),
    ],
)
def test_equals_one_device(name, mesh, axis):
    expected = trained(name)
    sharded = sharding.update(sharding.init(make(name), ARMS, mesh(), axis), IDS, XS, REWARDS)
    assert sharded.skipped == 3
    chex.assert_trees_all_close(sharding.gather(sharded), expected, atol=1e-5)
    rng = np.random.default_rng(1)
    for xs, mask in (
        (QUERIES, None),
        (rng.normal(size=(6, ARMS, DIM)), rng.random((6, ARMS)) < 0.5),
    ):
        assert_close(
            sharding.ucb_scores(sharded, xs, 0.3), pj.arms.ucb_scores(expected, xs, 0.3), 1e-5
        )
        assert_close(
            sharding.top_k(sharded, xs, 15, 0.3, mask),
            pj.arms.top_k(expected, xs, 15, 0.3, mask),
            1e-5,
        )


def test_fewer_arms_than_devices():
    sharded = sharding.init(make("diagonal"), 2, line(4))
    assert sharding.top_k(sharded, QUERIES[:1], 3)[1].tolist() == [[0, 1, -1]]


@pytest.mark.slow
def test_only_candidates_are_exchanged():
    arms, k = 4000, 5
    sharded = sharding.init(make("psi"), arms, line(4))
    assert {shard.data.shape[0] for shard in sharded.states.basis.addressable_shards} == {arms // 4}

    def exchanged(function, *arguments):
        program = jax.jit(function).lower(*arguments).compile().as_text()
        assert f"[{arms}," not in program  # no array ever has all the arms
        shapes = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(COLLECTIVES, program)))
        return {int(np.prod([int(size) for size in shape.split(",")])) for shape in shapes}

    assert exchanged(lambda state: sharding.init(state, arms, line(4)), make("psi")) == set()
    assert exchanged(sharding.update, sharded, IDS, XS, REWARDS) == set()
    in_waves = (np.resize(part, (2048, *part.shape[1:])) for part in (IDS, XS, REWARDS))
    assert exchanged(sharding.update, sharded, *in_waves) == set()
    assert exchanged(lambda *a: sharding.top_k(*a, k), sharded, QUERIES[:1]) == {k * 4}
    assert exchanged(sharding.ucb_scores, sharded, QUERIES) == set()
    assert exchanged(lambda *a: sharding.top_k(*a, k), sharded, QUERIES) == {len(QUERIES) * k * 4}


@pytest.mark.slow_but_first
@for_each(["psi", "psi-dense", "cbrap"])
def test_a_checkpoint_restores_onto_any_number_of_devices(tmp_path, name):
    states = trained(name)
    sharding.save(tmp_path / "model", sharding.place(states, line(3)))
    for devices in (1, 4):
        loaded = sharding.load(tmp_path / "model", line(devices))
        assert len(loaded.states.theta.sharding.device_set) == devices
        chex.assert_trees_all_equal(sharding.gather(loaded), states)
    assert_close(sharding.top_k(loaded, QUERIES, 15), pj.arms.top_k(states, QUERIES, 15), 1e-5)
    with pytest.raises(ValueError, match="exists"):
        sharding.save(tmp_path / "model", loaded)
    with pytest.raises(ValueError, match="not a checkpoint"):
        sharding.load(tmp_path, line(1))


def test_the_version_1_checkpoint_opens():
    fixtures = FIXTURES / "states"
    with pytest.warns(UserWarning, match="no checksums"):
        loaded = sharding.load(fixtures / "v1-sharded", line(4))
    chex.assert_trees_all_equal(sharding.gather(loaded), pj.load(fixtures / "v1-psi.npz"))


@pytest.fixture
def checkpoint(tmp_path):
    sharding.save(tmp_path / "model", sharding.place(trained("diagonal"), line(4)))
    return tmp_path / "model"


@pytest.mark.slow
def test_a_flipped_bit_is_refused_or_harmless(checkpoint):
    rng, refusals, expected = np.random.default_rng(0), [], trained("diagonal")
    for path in sorted(path for path in checkpoint.rglob("*") if path.is_file()):
        data = path.read_bytes()
        for position in rng.integers(len(data), size=4) if data else ():
            path.write_bytes(data[:position] + bytes([data[position] ^ 4]) + data[position + 1 :])
            try:
                loaded = sharding.load(checkpoint, line(2))
            except ValueError as error:
                refusals.append(str(error))
            else:
                chex.assert_trees_all_equal(sharding.gather(loaded), expected)
        path.write_bytes(data)
    assert len(refusals) >= 8
    assert all("model is damaged" in refusal for refusal in refusals)


def test_changed_arrays_are_refused(checkpoint, tmp_path):
    states = trained("diagonal")
    nudged = states.moment.at[12, 3].set(np.nextafter(states.moment[12, 3], np.float32(9)))
    for number, moment in enumerate([nudged, states.moment[::-1], states.moment[:, ::-1]]):
        other = tmp_path / str(number)
        sharding.save(other, sharding.place(states._replace(moment=moment), line(4)))
        shutil.copy(checkpoint / "meta/metadata", other / "meta/metadata")
        with pytest.raises(ValueError, match="checksums do not match"):
            sharding.load(other, line(2))


@pytest.mark.parametrize("sealed", [True, False], ids=["with checksums", "without"])
@pytest.mark.parametrize(
    "edit",
    [
        {"stack": [5]},
        {"stack": [10**9]},
        {"stack": []},
        {"settings": {"dim": DIM - 1}},
        {"settings": {"dim": DIM + 1}},
        {"kind": "linucb"},
        {"format_version": "1"},
    ],
    ids=str,
)
def test_edited_sizes_are_refused(checkpoint, edit, sealed):
    meta = json.loads((checkpoint / "meta/metadata").read_text()) | edit
    if not sealed:
        del meta["seal"], meta["checksums"]
    (checkpoint / "meta/metadata").write_text(json.dumps(meta))
    with pytest.raises(ValueError, match="model is damaged"):
        sharding.load(checkpoint, line(2))


def test_the_address_of_a_bucket_reaches_orbax_whole(tmp_path, monkeypatch):
    import orbax.checkpoint as ocp

    seen = []

    def redirected(method):
        def call(self, path, *arguments):
            seen.append(path)
            return method(self, tmp_path / "bucket", *arguments)

        return call

    for name in ("save", "restore", "metadata"):
        monkeypatch.setattr(ocp.Checkpointer, name, redirected(getattr(ocp.Checkpointer, name)))
    monkeypatch.chdir(tmp_path)
    sharding.save("gs://bucket/x", sharding.place(trained("diagonal"), line(4)))
    loaded = sharding.load("gs://bucket/x", line(2))
    chex.assert_trees_all_equal(sharding.gather(loaded), trained("diagonal"))
    assert set(seen) == {"gs://bucket/x"}
    assert [path.name for path in tmp_path.iterdir()] == ["bucket"]


WORKER = """
import sys, jax, numpy as np
rank, port = map(int, sys.argv[1:])
address = f"127.0.0.1:{port}"
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
# Gloo would otherwise listen on whatever address the host's name resolves to.
from jax._src import distributed, xla_bridge
from jaxlib import _jax
gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname="127.0.0.1")
xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(gloo))
import psijax as pj
log = np.load("log.npz")
sharded = pj.sharding.init(pj.init(11, 4, 0.7), 13, jax.make_mesh((4,), ("arms",)))
assert not sharded.states.basis.is_fully_addressable
sharded = pj.sharding.update(sharded, log["ids"], log["xs"], log["rewards"])
scores, ids = pj.sharding.top_k(sharded, log["queries"], 5)
np.savez(f"top{rank}.npz", scores=scores, ids=ids)
pj.save(f"gathered{rank}.npz", pj.sharding.gather(sharded))
mesh = jax.make_mesh((4,), ("rows",))
learnt = pj.sharding.batch_update(pj.baselines.linucb(11, 0.7), log["xs"], log["rewards"], mesh)
pj.save(f"learnt{rank}.npz", learnt)
pj.sharding.save("checkpoint", sharded)
assert pj.sharding.load("checkpoint", jax.make_mesh((4,), ("arms",))).num_arms == 13
"""


@pytest.mark.slow
def test_two_processes_equal_one_device(tmp_path):
    np.savez(tmp_path / "log.npz", ids=IDS, xs=XS, rewards=REWARDS, queries=QUERIES)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        results = list(
            pool.map(
                lambda rank: run_python(
                    "-c", WORKER, rank, port, cwd=tmp_path, no_proxy="127.0.0.1"
                ),
                (0, 1),
            )
        )
    expected = trained("psi")
    for rank, result in enumerate(results):
        assert result.returncode == 0, result.stderr
        learnt = pj.predict(pj.load(tmp_path / f"learnt{rank}.npz"), QUERIES)
        assert_close(learnt, ridge_regression(XS, REWARDS, QUERIES, 0.7), 1e-4)
        with np.load(tmp_path / f"top{rank}.npz") as top:
            assert_close((top["scores"], top["ids"]), pj.arms.top_k(expected, QUERIES, 5), 1e-4)
    restored = sharding.gather(sharding.load(tmp_path / "checkpoint", line(3)))
    chex.assert_trees_all_equal(restored, pj.load(tmp_path / "gathered1.npz"))


@pytest.mark.slow
def test_devices_share_the_rows_of_one_model():
    xs, rewards, queries = sample(0, ROWS, rank=3)
    rewards[0], weights = np.nan, np.arange(ROWS) % 3 + 1
    state = pj.batch_update(make("psi-adaptive"), xs, rewards)
    state = sharding.batch_update(state, xs, rewards, line(3), weights)
    assert state.skipped == 2
    expected = ridge_regression(xs[1:], rewards[1:], queries, 0.7, weights[1:] + 1)
    assert_close(pj.predict(state, queries), expected, 1e-3)


def test_many_small_shared_batches_close_in_on_the_truth():
    rng, state = np.random.default_rng(0), make("rank-zero")
    for xs in rng.normal(size=(40, 40, DIM)):
        state = sharding.batch_update(state, xs, xs.sum(axis=1), line(4))
    assert_close(pj.predict(state, np.eye(DIM))[0], np.ones(DIM), 0.12)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_only_models_move_when_rows_are_shared(kind):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    rows = jax.device_put((XS[:60], REWARDS[:60]), NamedSharding(mesh, PartitionSpec(("a", "b"))))
    update = jax.jit(lambda *rows: sharding.batch_update(make("diagonal"), *rows, mesh))
    moved = "".join(re.findall(COLLECTIVES, update.lower(*rows).compile().as_text()))
    assert set(re.findall(r"\[([\d,]*)\]", moved)) == {"4", f"4,{DIM}"}
    expected = pj.batch_update(make("diagonal"), XS[:60], REWARDS[:60])
    chex.assert_trees_all_close(jax.device_get(update(*rows)), expected, rtol=1e-4)
    plain = sharding.batch_update(make("diagonal"), jnp.asarray(XS), REWARDS, mesh)
    chex.assert_trees_all_close(plain, pj.batch_update(make("diagonal"), XS, REWARDS), rtol=1e-4)


@pytest.mark.slow
def test_mistakes_are_named():
    with pytest.raises(ValueError, match="state cannot be merged"):
        sharding.batch_update(make("paper"), XS, REWARDS, line(2))
    with pytest.raises(ValueError, match="axis"):
        sharding.init(make("psi"), 5, line(2), "model")
    with pytest.raises(ValueError, match=r"psijax\.sharding"):
        sharding.top_k(pj.arms.init(make("psi"), 5), jnp.ones((1, DIM)), 2)
