"""Who owns which memory, and tables as arrays."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.sharding import Mesh
from jax.tree_util import Partial
from support import DIM, assert_close, make, ridge_regression

import psijax as pj
from psijax._inputs.host_arrays import aligned_zeros

KEY = jax.random.key(0)
MESH = Mesh(jax.devices()[:2], ("arms",))


@jax.jit
def late(tree):
    """The same arrays, ready only after a while, so that a call on them cannot have started."""
    spin = jax.lax.fori_loop(0, 60, lambda _, m: jnp.tanh(m @ m), jnp.eye(200))[0, 0] > 9
    return jax.tree.map(lambda leaf: jnp.where(spin, jnp.zeros_like(leaf), leaf), tree)


def deal(table, _key, t):
    return pj.envs.Round(table, table[:, 0])


def calls(state):
    stack, hybrid = pj.arms.init(state, 4), pj.hybrid.init(state, state, 4)
    sharded = pj.sharding.init(state, 4, MESH)
    return {
        "rank1_update": lambda a: pj.rank1_update(late(state), a.xs[0], a.one, a.one),
        "batch_update": lambda a: pj.batch_update(late(state), a.xs, a.column, a.column),
        "predict": lambda a: pj.predict(late(state), a.xs),
        "ucb_scores": lambda a: pj.ucb_scores(late(state), a.xs, a.one),
        "thompson_scores": lambda a: pj.thompson_scores(a.key, late(state), a.xs, a.one),
        "Sparse": lambda a: pj.ucb_scores(late(state), pj.Sparse(a.ids, a.column)),
        "forget": lambda a: pj.forget(late(pj.rank1_update(state, np.ones(DIM), 1)), a.half),
        "select": lambda a: pj.select(a.key, late(jnp.ones((50, 4))), a.mask),
        "top_k": lambda a: pj.top_k(a.column, 2, late(jnp.ones(4, bool))),
        "psi_step": lambda a: pj.psi_step(*late([jnp.eye(4, 2)] * 2), a.xs, a.xs),
        "arms.update": lambda a: pj.arms.update(late(stack), a.ids, a.xs, a.column),
        "arms.ucb_scores": lambda a: pj.arms.ucb_scores(late(stack), a.xs, a.one),
        "arms.thompson_scores": lambda a: pj.arms.thompson_scores(a.key, late(stack), a.xs),
        "arms.top_k": lambda a: pj.arms.top_k(late(stack), a.xs, 3, a.one, a.mask),
        "hybrid.update": lambda a: pj.hybrid.update(late(hybrid), a.ids, a.xs, a.xs, a.column),
        "hybrid.ucb_scores": lambda a: pj.hybrid.ucb_scores(late(hybrid), a.xs, a.xs, a.one),
        "sharding.top_k": lambda a: pj.sharding.top_k(late(sharded), a.xs, 3, a.one, a.mask),
        "envs.labelling": lambda a: jax.tree.leaves(pj.envs.labelling(a.xs, a.ids)),
        "rollout": lambda a: pj.envs.rollout(a.key, late(state), Partial(deal, a.xs), 2, a.one),
    }


class Buffers:
    """Arrays that JAX can use in place."""

    def __init__(self):
        rng = np.random.default_rng(0)
        for name, values in {
            "xs": rng.normal(size=(4, DIM)).astype(np.float32),
            "column": np.float32([1, 2, 3, 4]),
            "one": np.array(2, np.float32),
            "half": np.array(0.5, np.float32),
            "ids": np.int32([3, 1, 1, 2]),
            "mask": np.array([True, False, True, True]),
            "key": np.uint32([1, 2]),
        }.items():
            setattr(self, name, aligned_zeros(values.shape, values.dtype))
            getattr(self, name)[...] = values


CALLS = calls(make("diagonal"))


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", CALLS)
def test_arrays_may_be_refilled_as_soon_as_a_call_returns(name):
    expected, buffers = jax.device_get(CALLS[name](Buffers())), Buffers()
    found = CALLS[name](buffers)
    for array in vars(buffers).values():
        array[...] = 0
    chex.assert_trees_all_equal(jax.device_get(found), expected)


@pytest.mark.parametrize("rows", [3, 20_000], ids=["small", "large"])
def test_one_buffer_for_every_batch(rows):
    xs = np.random.default_rng(0).normal(size=(5, rows, DIM)).astype(np.float32)
    buffer, state = aligned_zeros(xs.shape[1:], np.float32), late(make("linucb"))
    for batch in xs:
        buffer[:] = batch
        state = pj.batch_update(state, buffer, batch[:, 0])
    buffer[:] = 0
    flat = xs.reshape(-1, DIM)
    expected = ridge_regression(flat, flat[:, 0], np.eye(DIM), 0.7)
    assert_close(pj.predict(state, np.eye(DIM)), expected, 1e-4)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    "derive",
    [
        lambda one, stack: pj.arms.init(one, 2),
        lambda one, stack: pj.arms.take(stack, [0, 2]),
        lambda one, stack: pj.arms.take(stack, 1),
        lambda one, stack: pj.arms.add(stack, one),
        lambda one, stack: pj.arms.add(stack, one, 0),
        lambda one, stack: pj.arms.update(stack, [], [], []),
        lambda one, stack: pj.batch_update(one, [], []),
        lambda one, stack: pj.hybrid.init(one, one, 2),
        lambda one, stack: pj.diagnose(stack),
        lambda one, stack: pj.sharding.init(one, 3, MESH),
        lambda one, stack: pj.sharding.place(stack, MESH),
    ],
)
def test_donating_either_a_result_or_its_source_leaves_the_other_whole(derive):
    donate = jax.jit(lambda tree: jax.tree.map(jnp.flip, tree), donate_argnums=0)
    for doomed in (0, 1):
        one = make("cbrap")
        source = one, pj.arms.init(make("cbrap"), 3)
        pair = [source, derive(*source)]
        donate(pair.pop(doomed))
        assert not any(leaf.is_deleted() for leaf in jax.tree.leaves(pair))


COLUMNS = {"count": [1, 2, None], "price": [0.5, 1.5, 2.0], "flag": [True, False, True]}
NULLABLE = pd.DataFrame(COLUMNS).astype({"count": "Int64", "price": "Float64", "flag": "boolean"})
FLOATS = np.array([[1, 0.5, 1], [2, 1.5, 0], [np.nan, 2, 1]])


@pytest.mark.parametrize(
    "table",
    [
        NULLABLE,
        NULLABLE.to_numpy(),
        pd.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS),
        np.ma.masked_equal(np.nan_to_num(FLOATS, nan=-9), -9),
    ],
    ids=["nullable", "objects", "mixed", "polars", "masked"],
)
def test_tables_are_floats_and_a_gap_is_a_bad_row(table):
    state = pj.batch_update(pj.baselines.linucb(3), table, pd.Series([1, 0, 1], dtype="Int64"))
    assert state.skipped == 1
    expected = ridge_regression(FLOATS[:2], [1, 0], FLOATS, 1.0)
    assert_close(pj.predict(state, table), expected, 1e-5)


@pytest.mark.parametrize("ids", [pd.Series([1, None, 1], dtype="Int64"), pl.Series([1, None, 1])])
def test_gaps_in_ids_rewards_and_masks(ids):
    clicks = pd.Series([True, True, None], dtype="boolean")
    states = pj.arms.update(pj.arms.init(pj.baselines.diagonal(1), 3), ids, np.ones((3, 1)), clicks)
    assert states.skipped.tolist() == [1, 1, 0]
    values, arms = pj.arms.top_k(states, [[1]], 3, 0, mask=clicks)
    assert (values[0, :2].tolist(), arms.tolist()) == ([0.5, 0], [[1, 0, -1]])


def test_a_row_of_a_frame_is_a_context_but_text_is_not():
    assert pj.ucb_scores(pj.baselines.diagonal(3), NULLABLE.iloc[0]) == 1.5
    with pytest.raises(ValueError, match="xs must hold real numbers"):
        pj.ucb_scores(pj.baselines.diagonal(3), NULLABLE.assign(price="1"))
