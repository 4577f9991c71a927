"""Sparse contexts against the dense rows that they stand for."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from support import ALGORITHMS, assert_close, for_each, make, ridge_regression

import psijax as pj
from psijax._inputs import contexts, scipy_sparse
from psijax._inputs.sparse import to_sparse_rows
from psijax.arms import scoring

# Long enough for one context to be gathered. A stack takes several as dense windows.
DIM = 150
KEY = jax.random.key(0)


@pytest.fixture(autouse=True, scope="module")
def small_gathers():
    """Let small stacks gather too, and in both forms."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring, "GATHER_COST", 8)
        patch.setattr(scoring, "_MOST_GATHER_COST", 128)
        patch.setattr("psijax._xla.sparse_rows.FEW_GATHERS", 200)
        yield


def draw(seed, *shape, width=5, dim=DIM):
    """Rows with repeats and padding, and their dense form."""
    rng = np.random.default_rng(seed)
    indices = rng.choice([0, 1, 2, 3, 7, 50, 51, 99, 100, dim - 1], (*shape, width))
    values = rng.normal(size=indices.shape) * (rng.random(indices.shape) < 0.8)
    dense = np.einsum("...k,...kd->...d", values, indices[..., None] == np.arange(dim))
    return pj.Sparse(
        np.where(values == 0, rng.choice([-1, 0, dim], indices.shape), indices), values
    ), dense


def both(function, *pairs, tolerance=1e-8):
    found, expected = (function(*(pair[kind] for pair in pairs)) for kind in (0, 1))
    chex.assert_trees_all_close(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.slow_but_first
@for_each(ALGORITHMS)
def test_one_model_gives_what_it_does_for_dense_rows(x64, name):
    rewards, weights = np.random.default_rng(0).choice([0, 0.5, 2], (2, 21))

    def run(xs, queries):
        state = pj.batch_update(make(name, dtype=jnp.float64, dim=DIM), xs, rewards, weights)
        for row in range(3):
            state = pj.rank1_update(state, xs[row], 1.0, 2.0)
        return pj.predict(state, queries), pj.thompson_scores(KEY, state, queries), state.mass

    both(run, draw(0, 21), draw(1, 2, 3))


@pytest.mark.slow
@for_each(["psi", "psi-adaptive", "psi-calibrated", "rank-zero", "diagonal", "paper", "cbrap"])
def test_a_stack_gives_what_it_does_for_dense_rows(x64, name):
    rng = np.random.default_rng(1)
    ids, rewards, mask = rng.integers(-1, 4, 40), rng.normal(size=40), [True, False, True]

    def run(xs, many, own):
        states = pj.arms.init(make(name, dtype=jnp.float64, dim=DIM), 3)
        states = pj.arms.update(pj.arms.update(states, ids, xs, rewards), [2], xs[:1], [1.0])
        return (
            [pj.arms.ucb_scores(states, each) for each in (many[:1], many, own)],
            pj.arms.top_k(states, many[:1], 3, 0.5, mask),
            pj.arms.thompson_scores(KEY, states, own),
            states.skipped,
        )

    both(run, draw(2, 40), draw(3, 9), draw(4, 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [DIM, 3000])
def test_windows_of_contexts_keep_their_masks(monkeypatch, dim):
    monkeypatch.setattr(contexts, "_WINDOW_FLOATS", 700)
    (xs, dense), mask = draw(5, 13, dim=dim), np.random.default_rng(5).random((13, 5)) < 0.6
    states = pj.arms.init(make("psi-adaptive", dim=dim), 5)
    states = pj.arms.update(states, np.arange(13) % 5, dense, dense[:, :9].sum(axis=1) + 1)

    def run(xs):
        return (
            pj.arms.top_k(states, xs, 2, 0.3, mask),
            pj.arms.top_k(states, xs, 2, 0.3, mask[0]),
            pj.ucb_scores(pj.arms.take(states, 1), xs),
        )

    both(run, (xs, dense), tolerance=1e-4)


@pytest.mark.slow
def test_waves_take_sparse_rows(x64, accelerator_forms):
    ids, rewards = np.arange(30) % 7, np.linspace(-1, 1, 30)

    @jax.jit
    def run(xs):
        states = pj.arms.init(make("psi-adaptive", dtype=jnp.float64, dim=DIM), 7)
        return pj.arms.ucb_scores(pj.arms.update(states, ids, xs, rewards), xs[:1])

    both(run, draw(6, 30))


@for_each(["psi-adaptive", "psi-calibrated", "rank-zero"])
@pytest.mark.slow
def test_hybrid_models_shards_and_rollouts_take_sparse_rows(x64, name):
    fresh = make(name, dtype=jnp.float64, dim=DIM)
    ids, rewards = np.arange(20) % 3, np.linspace(-1, 2, 20)

    def run(xs, zs, own):
        model = pj.hybrid.update(pj.hybrid.init(fresh, fresh, 3), ids, zs, xs, rewards)
        sharded = pj.sharding.init(fresh, 3, jax.make_mesh((2,), ("arms",)))
        sharded = pj.sharding.update(sharded, ids, xs, rewards)
        stacked = pj.envs.rollout(KEY, pj.arms.init(fresh, 3), pj.envs.labelling(xs, ids), 20)
        single = pj.envs.rollout(KEY, fresh, pj.envs.classification(xs, ids, 1), 20)
        return (
            pj.hybrid.ucb_scores(model, zs[:2], own),
            pj.sharding.ucb_scores(sharded, own),
            pj.sharding.top_k(sharded, xs[:1], 2),
            pj.arms.ucb_scores(stacked[0], own).sum(),
            pj.ucb_scores(single[0], xs),
        )

    both(run, draw(7, 20), draw(8, 20), draw(9, 2, 3))


@pytest.mark.parametrize("width", [1, 9, 200])
@given(data=st.data())
def test_entries_are_distinct_and_add_up_to_the_row(width, data):
    def rows(elements):
        return np.resize(data.draw(st.lists(elements, min_size=1, max_size=40)), (2, width))

    indices, values = rows(st.integers(-1, 8)), rows(st.integers(-2, 2))
    entries = jax.jit(to_sparse_rows, static_argnums=(0, 2, 3))(
        "xs", pj.Sparse(indices, values), 8, "f"
    )
    for row in range(2):
        places, found = np.asarray(entries.indices[row]), np.asarray(entries.values[row])
        bad = values[row][(indices[row] < 0) | (indices[row] > 7)].any()
        assert np.isnan(found).any() == bad
        assert len(set(places[places < 8])) == np.sum(places < 8)
        if not bad:
            expected = [values[row][indices[row] == index].sum() for index in range(8)]
            assert np.bincount(places, found, 9).tolist() == [*expected, 0]


@pytest.mark.slow_but_first
@pytest.mark.parametrize("dim", [3, DIM])
@for_each(
    ["psi", "psi-adaptive", "psi-calibrated", "rank-zero", "diagonal", "paper", "linucb"],
)
def test_repeats_empty_rows_and_indices_outside(name, dim):
    fresh, x = make(name, 4.0, dim=dim), np.eye(dim)[2]
    state = pj.rank1_update(fresh, pj.Sparse([2, 2], [1, 1]), 1.0)
    assert_close(pj.predict(state, x), [2 / 8, 8**-0.5], 1e-6)
    assert_close(pj.predict(state, pj.Sparse([2, 2], [1, 1])), [4 / 8, 2 * 8**-0.5], 1e-6)
    for empty in (pj.Sparse([], []), pj.Sparse([dim, -1], [0, 0])):
        chex.assert_trees_all_close(pj.rank1_update(state, empty, 1.0), state)
        assert pj.ucb_scores(state, empty) == jax.jit(pj.ucb_scores)(state, empty) == 0
    for index in (dim, -1, 2**32 + 2):
        bad = pj.Sparse([1, index], [1, 1])
        assert np.isnan(pj.ucb_scores(state, bad))
        after = pj.batch_update(pj.rank1_update(state, bad, 1.0), bad[None], [1.0])
        chex.assert_trees_all_close(after, state._replace(skipped=state.skipped + 2))


def test_a_well_known_context_gets_a_precise_width_from_a_small_basis():
    xs, dense = draw(10, 3)
    state = pj.batch_update(make("psi", dim=DIM), 1000 * dense[:2], [1.0, 2.0])
    truth = ridge_regression(1000 * dense[:2], [1, 2], dense, 0.7)[1]
    np.testing.assert_allclose(pj.predict(state, xs)[1], truth, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psi-adaptive", "psi-calibrated", "rank-zero"])
def test_scores_have_the_gradient_of_dense_rows(x64, name):
    dense = draw(11, 20)[1]
    state = pj.batch_update(make(name, dtype=jnp.float64, dim=DIM), dense, np.ones(20))
    indices, values = np.array([3, 50, 3, 8]), np.array([1.0, -2.0, 0.5, 0.0])
    found = jax.grad(lambda values: pj.ucb_scores(state, pj.Sparse(indices, values)))(values)
    expected = jax.grad(lambda x: pj.ucb_scores(state, x))(np.bincount(indices, values, DIM))
    assert_close(found, np.asarray(expected)[indices], 1e-9)


def workspace(function, *arguments):
    return jax.jit(function, donate_argnums=0).lower(*arguments).compile().memory_analysis()


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    "name", ["psi", "psi-adaptive", "psi-calibrated", "rank-zero", "diagonal", "cbscfd"]
)
def test_nothing_as_long_as_a_context_is_made(name):
    dim, (xs, _) = 2**20, draw(12, 50)
    state = jax.eval_shape(lambda: make(name, dim=dim))
    states = jax.eval_shape(lambda: pj.arms.init(make(name, dim=dim), 3))
    ones = jnp.ones(50)

    def scan(state):
        return jax.lax.scan(lambda state, x: (pj.rank1_update(state, x, 1.0), None), state, xs)[0]

    jobs = [
        (lambda state: (state, pj.ucb_scores(state, xs)), state),
        (lambda states: (states, pj.arms.top_k(states, xs, 2)), states),
    ]
    if name in ("rank-zero", "diagonal"):
        jobs += [
            (scan, state),
            (lambda state: pj.batch_update(state, xs, ones), state),
            (lambda states: pj.arms.update(states, jnp.arange(50) % 3, xs, ones), states),
        ]
    for job in jobs:
        assert workspace(*job).temp_size_in_bytes < dim


@pytest.mark.slow
@pytest.mark.parametrize("name", ["psi-adaptive", "psi-calibrated", "paper"])
def test_a_long_log_is_never_made_dense(name):
    rows, dim = 200_000, 2**14
    xs = pj.Sparse(jnp.zeros((rows, 30), jnp.int32), jnp.zeros((rows, 30)))

    def run(state, xs):
        state = pj.batch_update(state, xs, jnp.ones(rows))
        return state, pj.ucb_scores(state, xs)

    assert workspace(run, make(name, dim=dim), xs).temp_size_in_bytes < 4 * rows * dim / 50


MATRICES = {
    "csr_matrix": scipy.sparse.csr_matrix,
    "csc_array": scipy.sparse.csc_array,
    "lil_matrix": scipy.sparse.lil_matrix,
    "coo with repeats": lambda xs: scipy.sparse.coo_matrix(
        (np.tile(xs[xs != 0] / 2, 2), np.tile(np.nonzero(xs), 2)), xs.shape
    ),
    "csr with repeats": lambda xs: scipy.sparse.csr_matrix(
        (
            np.repeat(xs[xs != 0] / 2, 2),
            np.repeat(np.nonzero(xs)[1], 2),
            np.r_[0, 2 * (xs != 0).sum(1).cumsum()],
        ),
        xs.shape,
    ),
    "BCOO": lambda xs: BCOO.fromdense(xs, nse=70),
    "batched BCOO": lambda xs: BCOO.fromdense(xs, n_batch=1),
    "BCSR": BCSR.fromdense,
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("kind", MATRICES)
def test_sparse_matrices_are_converted_and_left_as_they_were(kind):
    dense, rewards = draw(13, 12)[1], np.linspace(0, 1, 12)
    dense[4] = 0
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        matrix = MATRICES[kind](dense)
    stored = len(matrix.data)

    def run(xs):
        state = pj.batch_update(make("psi-adaptive", dim=DIM), xs, rewards)
        states = pj.arms.update(pj.arms.init(state, 2), np.arange(12) % 2, xs, rewards)
        return pj.ucb_scores(state, xs), pj.arms.ucb_scores(states, xs)

    both(run, (matrix, dense), tolerance=1e-4)
    assert len(matrix.data) == stored


@pytest.mark.slow
def test_a_row_of_a_matrix_is_one_context():
    dense = draw(14, 2, 3)[1]
    state = pj.rank1_update(make("rank-zero", dim=DIM), dense[0, 1], 1.0)
    for row in (scipy.sparse.csr_matrix(dense[0])[1], BCOO.fromdense(dense[0, 1])):
        found = pj.rank1_update(make("rank-zero", dim=DIM), row, 1.0)
        chex.assert_trees_all_close(found, state, rtol=1e-5)
    assert_close(pj.ucb_scores(state, BCOO.fromdense(dense)), pj.ucb_scores(state, dense), 1e-5)
    counts = scipy.sparse.csr_matrix(np.eye(DIM, dtype=bool)[:2])
    assert_close(pj.ucb_scores(state, counts), pj.ucb_scores(state, np.eye(DIM)[:2]), 1e-6)
    assert pj.ucb_scores(state, scipy.sparse.csr_matrix((0, DIM))).shape == (0,)


@pytest.mark.slow
def test_one_long_row_does_not_pad_all_the_others(monkeypatch):
    monkeypatch.setattr(scipy_sparse, "_MOST_ENTRIES", 2000)
    shapes, convert = [], scipy_sparse.matrix_to_sparse_rows
    monkeypatch.setattr(
        scipy_sparse, "matrix_to_sparse_rows", lambda *m: shapes.append(m[1].shape) or convert(*m)
    )
    dense, rng = draw(15, 32)[1], np.random.default_rng(15)
    dense[20], ids, rewards = 0.1, rng.integers(3, size=32).tolist(), rng.normal(size=32)
    mask = rng.random((32, 3)) < 0.7

    def run(xs):
        states = pj.arms.update(pj.arms.init(make("rank-zero", dim=DIM), 3), ids, xs, rewards)
        model, zs = pj.hybrid.init(*[make("diagonal", dim=DIM)] * 2, 3), draw(16, 32)[0]
        return pj.arms.top_k(states, xs=xs, k=2, mask=mask), pj.hybrid.predict(model, zs, xs)

    both(run, (scipy.sparse.csr_matrix(dense), dense), tolerance=1e-4)
    assert [rows for rows, _ in shapes] == [16, 8, 8] * 3
    with pytest.raises(ValueError, match="rewards must have 32 rows, as xs has, got 33"):
        pj.batch_update(make("rank-zero", dim=DIM), scipy.sparse.csr_matrix(dense), np.ones(33))


def test_rows_of_any_few_lengths_share_a_compilation(compilations):
    state = make("rank-zero", dim=157)
    compilations.clear()
    for count in range(9):
        pj.ucb_scores(state, pj.Sparse(np.arange(count), np.ones(count)))
    assert len(compilations) == 1


def test_a_refilled_buffer_does_not_change_a_context():
    indices, values = np.int32([1, 2]), np.float32([3, 4])
    x = pj.Sparse(indices, values)
    indices[:], values[:] = 0, 0
    assert pj.ucb_scores(make("diagonal", 1.0), x) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.Sparse([0.5], [1]), "indices must be integers"),
        (lambda: pj.Sparse([[0], [1, 2]], [[1], [1, 1]]), "indices must be a rectangular array"),
        (lambda: pj.Sparse([0], ["a"]), "values must hold real numbers"),
        (lambda: pj.Sparse([0, 1], [1]), r"one shape \(\.\.\., nnz\), got \(2,\) and \(1,\)"),
        (lambda: pj.Sparse(0, 1), "one shape"),
        (lambda: pj.rank1_update(make("psi"), pj.Sparse([[0]], [[1]]), 1), r"x must .*\(nnz,\)"),
        (lambda: pj.batch_update(make("psi"), pj.Sparse([0], [1]), [1]), r"xs must .*\(n, nnz\)"),
        (lambda: pj.ucb_scores(make("psi"), scipy.sparse.eye(3)), r"\(3, 11\), got \(3, 3\)"),
        (lambda: pj.ucb_scores(make("psi"), 1j * scipy.sparse.eye(11)), "xs must hold real"),
        (
            lambda: jax.jit(pj.ucb_scores)(make("psi"), BCOO.fromdense(np.eye(11))),
            r"traced BCOO.*psijax\.Sparse",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
