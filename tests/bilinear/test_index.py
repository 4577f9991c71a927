"""An index gives what scoring every arm does, and leaves most arms unread."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import ALGORITHMS, assert_best, assert_close, for_each, kron, make

import psijax as pj
from psijax import bilinear
from psijax.bilinear import index_bounds
from psijax.bilinear.forms import forms_of
from psijax.bilinear.index_codes import CodeBlock

# Four segments, since the tests have four devices, each with a group that is not full.
DX, DZ, ARMS, K = 3, 7, 20_004, 7
QUICK = ("psi-adaptive", "psi-calibrated", "paper", "diagonal")
SEEDS, ALPHAS = st.integers(0, 2**31), st.sampled_from([-5.0, -0.3, 0.0, 0.1, 0.5, 5.0])
NORMS = st.sampled_from(["equal", "varied", "long-tailed"])


def problem(name, seed, norms="varied", decades=0, rows=40, dz=DZ, arms=ARMS, dtype=np.float32):
    """Return a model that has learnt so many rows, contexts, arms and the generator."""
    rng = np.random.default_rng(seed)
    xs = rng.normal(size=(40, DX)) + rng.choice([0, 3])
    zs = rng.normal(size=(arms, dz)) + rng.choice([0, 2])
    zs /= np.linalg.norm(zs, axis=1, keepdims=True)
    zs *= rng.lognormal(0, {"equal": 0, "varied": 0.3, "long-tailed": 2}[norms], (arms, 1))
    zs *= 10 ** rng.uniform(-decades, decades, dz)
    log = xs, zs[:40], rng.normal(size=40), np.arange(40) < rows
    return bilinear.update(make(name, 0.7, dtype, DX * dz), *log), dtype(xs), dtype(zs), rng


def assert_same(found, scores, mask=None):
    """Compare with sorting all scores, each to within rounding of its own size."""
    (values, ids), (wanted, _) = found, pj.top_k(scores, found[0].shape[1], mask)
    np.testing.assert_allclose(values, wanted, rtol=1e-3, atol=1e-6)
    own = np.where(ids >= 0, np.take_along_axis(np.asarray(scores), np.asarray(ids), 1), -np.inf)
    np.testing.assert_allclose(own, wanted, rtol=1e-3, atol=1e-6)
    assert all(len(set(row[row >= 0])) == np.sum(row >= 0) for row in np.asarray(ids))


CASES = st.fixed_dictionaries(
    {
        "seed": SEEDS,
        "norms": NORMS,
        "rows": st.sampled_from([0, 3, 40]),
        "alpha": ALPHAS,
        "share": st.sampled_from([0, 2e-4, 0.5, 1, 1]),
        "huge": st.sampled_from([1, 1e6, 1e16, 1e30, np.inf]),
    }
)


def check(name, count, decades, dtype, seed, norms, rows, alpha, share, huge):
    state, xs, zs, rng = problem(name, seed, norms, decades, rows, dtype=dtype)
    xs, mask, giant = xs[:count], rng.random((count, ARMS)) < share, int(rng.integers(ARMS))
    zs[giant] *= huge
    zs[rng.integers(ARMS, size=9), rng.integers(DZ, size=9)] = np.nan
    zs[rng.integers(ARMS, size=9)] = 0
    xs[-1] *= rng.choice([1, 1, 1, 1, 0, np.nan])
    found = bilinear.top_k(state, xs, bilinear.index(zs), K, alpha, mask)
    scores = np.array(bilinear.ucb_scores(state, xs, zs, alpha))
    if name != "diagonal" and huge > 1e16 and not np.isfinite(scores[:, giant]).all():
        # A difference of overflows is NaN or infinite, by the order of the terms.
        scores[:, giant] = np.fmax.reduce(np.where(found[1] == giant, found[0], np.nan), axis=1)
    assert_same(found, scores, mask)


@pytest.mark.slow
@for_each(ALGORITHMS, slow=set(ALGORITHMS) - set(QUICK))
@settings(max_examples=60)
@given(case=CASES, decades=st.sampled_from([0, 1]))
def test_it_equals_sorting_all_scores(name, case, decades):
    # One context and several take different products.
    count = 3 if name in ("paper", "psi", "psi-calibrated-unbuffered") else 1
    check(name, count, decades, np.float32, **case)


@pytest.mark.slow
@for_each(["psi-adaptive", "psi-calibrated"], slow={"psi-calibrated"})
@settings(max_examples=60)
@given(case=CASES)
def test_columns_may_differ_a_millionfold(x64, name, case):
    """In float32, the scores themselves would be too coarse to compare."""
    check(name, 1, 3, np.float64, **case)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["psi-adaptive", "psi-calibrated"])
def test_it_equals_the_scores_of_the_explicit_rows(name):
    state, xs, zs, _ = problem(name, 0, dz=70, arms=5001)
    found = bilinear.top_k(state, xs[:9], bilinear.index(zs), K, 0.5)
    assert_best(found, pj.ucb_scores(state, kron(xs[:9, None], zs[None]), 0.5))


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["psi-adaptive", "psi-calibrated", "linucb"])
@given(seed=SEEDS, norms=NORMS, decades=st.sampled_from([0, 3]), alpha=ALPHAS, near=st.booleans())
def test_no_arm_scores_above_its_bounds(name, seed, norms, decades, alpha, near):
    state, xs, zs, rng = problem(name, seed, norms, decades, arms=1025)
    index, scores = bilinear.index(zs), np.asarray(bilinear.ucb_scores(state, xs[:1], zs, alpha))[0]
    centre = zs[np.argsort(-scores)[:3] if near else rng.integers(1025, size=3)]
    places = np.asarray(index.codes.places)[0]
    other = np.float32(rng.lognormal(0, rng.choice([0, 1]), DZ))
    for bounds in all_bounds(state, xs[:1], index.codes, alpha, centre, other):
        assert (np.asarray(bounds)[0, places >= 0] >= scores[places[places >= 0]]).all()


@jax.jit
def all_bounds(state, xs, codes, alpha, centre, other):
    each = jax.vmap(index_bounds.bound, (0, None, None, None))
    forms, alpha, stored = forms_of(state, xs), jnp.float32(alpha), codes.scales[0]
    own, scaled = each(forms, alpha, stored, centre), each(forms, alpha, other, None)
    block = CodeBlock(codes, jnp.int32(0), codes.norms.shape[1])
    slopes = jax.vmap(index_bounds.Bound.slope, (0, None))(scaled, stored / other)
    return [
        slopes[:, None] * codes.norms,
        index_bounds.by_stored_norms(own, stored, block),
        index_bounds.by_decoded_norms(scaled, other, block),
        index_bounds.by_members(scaled, other, block),
    ]


@given(seed=SEEDS, alpha=st.sampled_from([-1.0, 0.0, 1.0]))
def test_ties_go_to_the_lower_id_whatever_the_norms(seed, alpha):
    rng = np.random.default_rng(seed)
    # The mean is the first column, and the others change only the norm, which the model ignores.
    rows = np.eye(DX * DZ, dtype="f")
    state = pj.batch_update(make("diagonal", dim=DX * DZ), rows, rows[0], np.full(len(rows), 1e30))
    zs = np.float32(np.column_stack([rng.integers(3, size=ARMS), rng.normal(size=(ARMS, DZ - 1))]))
    zs[rng.integers(ARMS, size=3), 0], mask = 5, rng.random((1, ARMS)) < 0.7
    ids = bilinear.top_k(state, np.eye(1, DX, dtype="f"), bilinear.index(zs), K, alpha, mask)[1]
    assert ids[0].tolist() == np.argsort(-zs[:, 0] * mask[0], kind="stable")[:K].tolist()


@pytest.mark.parametrize(
    ("name", "norms", "decades", "huge"),
    [
        ("psi-adaptive", "equal", 0, 1e20),
        ("psi-adaptive", "long-tailed", 0, 1),
        ("psi-calibrated", "equal", 2, 1),
        ("diagonal", "equal", 2, 1),
    ],
)
def test_most_arms_are_never_scored(name, norms, decades, huge):
    state, xs, zs, _ = problem(name, 1, norms, decades)
    zs[0] *= huge
    index, mask = bilinear.index(zs), np.ones((1, ARMS), bool)
    wanted = bilinear.top_k(state, xs[:1], index, K, 0.5, mask)[1]
    # Each of these would win if it were scored.
    scores = np.nan_to_num(bilinear.ucb_scores(state, xs[:1], zs, 0.5)[0], posinf=0)
    rng, unread = np.random.default_rng(0), []
    for arm in rng.choice(np.argsort(scores)[: ARMS // 2], 20):
        trapped = index._replace(zs=index.zs.at[arm].set(9 * zs[np.argmax(scores)]))
        unread.append(
            np.array_equal(bilinear.top_k(state, xs[:1], trapped, K, 0.5, mask)[1], wanted)
        )
    assert np.mean(unread) >= 0.8


def test_a_pessimist_finds_arms_of_zeros_and_of_tiny_numbers():
    state, xs, zs, _ = problem("psi-adaptive", 0, "equal", decades=3, rows=0)
    zs[[5, 900]], zs[77], mask = 0, 1e-33 * zs[77], np.ones((1, ARMS), bool)
    ids = bilinear.top_k(state, xs[:1], bilinear.index(zs), K, -1.0, mask)[1]
    assert sorted(ids[0, :3].tolist()) == [5, 77, 900]


def test_a_long_tail_is_not_even_read():
    state, xs, zs, _ = problem("psi-adaptive", 1, "long-tailed")
    index, mask = bilinear.index(zs), np.ones((1, ARMS), bool)
    # An arm without a step is scored if its codes are read.
    steps, last = index.codes.steps.at[:, 256:].set(np.nan), index.codes.places[0, 256]
    codes = jax.tree.map(lambda part: steps if part is index.codes.steps else part, index.codes)
    trapped = index._replace(zs=index.zs.at[last].set(1e9), codes=codes)
    assert_same(
        bilinear.top_k(state, xs[:1], trapped, K, 0.5, mask),
        bilinear.ucb_scores(state, xs[:1], zs, 0.5),
    )


def test_it_adds_a_byte_for_each_number_and_twelve_for_each_arm():
    zs = jnp.ones((20_480, 64))
    index = bilinear.index(zs)
    assert index.zs is zs
    assert bilinear.index(index) is index
    added = sum(part.nbytes for part in jax.tree.leaves(index.codes))
    assert added == pytest.approx(len(zs) * (64 + 12), rel=0.01)


def test_the_codes_are_streamed_without_a_copy():
    codes = jax.eval_shape(bilinear.index, jax.ShapeDtypeStruct((2**18 + 1, 64), "f")).codes
    product = jax.jit(lambda codes, first, query: CodeBlock(codes, first, 2**17).products(query))
    compiled = product.lower(codes, jnp.int32(0), jnp.ones((1, 64))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**17 * 16


@pytest.mark.slow
def test_it_is_made_and_searched_under_jit_vmap_and_scan():
    state, xs, zs, _ = problem("rank-zero", 2, arms=5000)
    catalogues, alphas = np.stack([zs, -zs[::-1]]), jnp.array([0.3, -0.3])

    def play(zs, alpha, prepare):
        arms = prepare(zs)

        def step(state, x):
            arm = bilinear.top_k(state, x[None], arms, 1, alpha)[1][0]
            return bilinear.update(state, x[None], zs[arm], zs[arm, 0]), arm

        return jax.lax.scan(step, state, xs[:8])[1]

    found, wanted = (
        jax.jit(jax.vmap(lambda *given, way=way: play(*given, way)))(catalogues, alphas)
        for way in (bilinear.index, jnp.asarray)
    )
    assert found.tolist() == wanted.tolist()


@pytest.mark.slow
def test_contexts_and_models_can_be_mapped_over_one_index():
    (one, xs, zs, rng), other = problem("psi-calibrated", 3), problem("psi-calibrated", 4)[0]
    states = jax.tree.map(lambda *parts: jnp.stack(parts), one, other)
    masks, index = rng.random((2, ARMS)) < 0.5, bilinear.index(zs)
    rank = jax.vmap(lambda state, x, mask: bilinear.top_k(state, x[None], index, K, 0.5, mask))
    values, ids = rank(states, xs[:2], masks)
    for at, state in enumerate([one, other]):
        scores = bilinear.ucb_scores(state, xs[at : at + 1], index, 0.5)
        assert_same((values[at], ids[at]), scores, masks[at])


@pytest.mark.slow
def test_gradients_pass_through_it():
    state, xs, zs, _ = problem("rank-zero", 5, arms=5000)

    def total(xs, zs, prepare):
        return bilinear.top_k(state, xs, prepare(zs), 2)[0].sum()

    found = jax.grad(total, (0, 1))(xs[:2], zs, bilinear.index)
    wanted = jax.grad(
        lambda *given: jnp.sort(bilinear.ucb_scores(state, *given))[:, -2:].sum(), (0, 1)
    )
    for each, own in zip(found, wanted(xs[:2], zs), strict=True):
        assert_close(each, own, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "arms"), [("float32", "float64"), ("float64", "float16"), ("float64", "int32")]
)
def test_the_arms_may_have_another_dtype_than_the_model(x64, model, arms):
    _, xs, zs, _ = problem("rank-zero", 6, arms=5000)
    zs = (30 * zs).astype(arms)
    state = bilinear.update(make("rank-zero", dtype=model, dim=DX * DZ), xs, zs[:40], xs[:, 0])
    found = bilinear.top_k(state, xs[:1], bilinear.index(zs), K)
    assert found[0].dtype == bilinear.top_k(state, xs, bilinear.index(zs[:9]), K)[0].dtype == model
    assert_same(found, bilinear.ucb_scores(state, xs[:1], zs))


@pytest.mark.slow_but_first
@pytest.mark.parametrize(("arms", "dz", "k"), [(0, 2, 3), (2, 2, 3), (5000, 1, 3), (5000, 2, 0)])
def test_small_sizes(arms, dz, k):
    zs = np.random.default_rng(0).normal(size=(arms, dz))
    state, xs = make("diagonal", dim=dz), np.ones((1, 1))
    found = bilinear.top_k(state, xs, bilinear.index(zs), k)
    assert found[1].tolist() == pj.top_k(bilinear.ucb_scores(state, xs, zs), k)[1].tolist()


@pytest.mark.slow
def test_contexts_may_be_sparse():
    state, xs, zs, _ = problem("rank-zero", 7, arms=5000)
    found = bilinear.top_k(state, scipy.sparse.csr_array(xs[:2]), bilinear.index(zs), K)
    assert_same(found, bilinear.ucb_scores(state, xs[:2], zs))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "devices", "first"),
    [
        (AxisType.Auto, 4, "shard"),
        (AxisType.Explicit, 4, "shard"),
        (AxisType.Auto, 2, "index"),
        (AxisType.Auto, 3, "shard"),
    ],
)
def test_a_sharded_index_is_never_gathered(kind, devices, first):
    state, xs, zs, rng = problem("rank-zero", 8)
    mask = rng.random(ARMS) < 0.5
    mesh = jax.make_mesh((devices,), ("arms",), axis_types=(kind,), devices=jax.devices()[:devices])
    sharding = NamedSharding(mesh, PartitionSpec("arms"))
    if first == "shard":
        index = bilinear.index(jax.device_put(zs, sharding))
    else:
        index = jax.device_put(bilinear.index(zs), sharding)
    for part in jax.tree.leaves(index):
        assert part.addressable_shards[0].data.size * devices == part.size
    rank = jax.jit(lambda index: bilinear.top_k(state, xs[:2], index, 5, 0.5, mask))
    rank = rank.lower(index).compile()
    moved = re.findall(r"= \(?\w+\[([\d,]*)\]\S* (?:all-|collective-|reduce-scat)", rank.as_text())
    assert set(moved) == {f"2,{5 * devices}"}
    assert "s8[" in rank.as_text()
    assert_same(rank(index), bilinear.ucb_scores(state, xs[:2], zs, 0.5), mask)


@pytest.mark.parametrize(
    ("zs", "message"),
    [
        (np.ones(3), r"zs must have shape \(arms, dz\), got \(3,\)"),
        (np.ones((2, 3, 4)), r"zs must have shape \(arms, dz\)"),
        (np.ones((2, 0)), "at least one column"),
        ([["a"]], "real numbers"),
        (jnp.ones((2, 2), jnp.complex64), "real numbers"),
        (scipy.sparse.eye_array(3), "must be dense"),
        (pj.Sparse([[0]], [[1.0]]), "must be dense"),
    ],
)
def test_mistakes_are_named(zs, message):
    with pytest.raises(ValueError, match=message):
        bilinear.index(zs)


def test_an_index_of_another_width_is_refused():
    with pytest.raises(ValueError, match="must multiply to the state's dim, 6, got 2 and 2"):
        bilinear.top_k(make("diagonal", dim=6), [[1, 2]], bilinear.index([[1, 2]]), 1)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(jax, "set_mesh"), reason="older versions of JAX cannot")
@pytest.mark.parametrize("way", ["set_mesh", "shard_map"])
def test_it_works_in_the_callers_own_mesh(way):
    state, xs, zs, _ = problem("psi-calibrated", 9)
    mesh, index = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2]), bilinear.index(zs)

    def rank(xs):
        return bilinear.top_k(state, xs, index if way == "shard_map" else bilinear.index(zs), K)

    if way == "set_mesh":
        with jax.set_mesh(mesh):
            found = rank(xs[:2])
    else:
        placed = jax.device_put(xs[:2], NamedSharding(mesh, PartitionSpec("x")))
        found = jax.jit(jax.shard_map(rank, mesh=mesh, out_specs=PartitionSpec("x")))(placed)
    assert_same(jax.device_get(found), bilinear.ucb_scores(state, xs[:2], zs))
