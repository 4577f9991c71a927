"""The search finds what sorting all scores does, on one device or several."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import assert_best, assert_close, kron, make

import psijax as pj
from psijax import bilinear
from psijax.bilinear.bounds import group_ceilings
from psijax.bilinear.forms import forms_of

DX, DZ, ARMS = 3, 6, 9004


def problem(name, seed, rows=40):
    rng = np.random.default_rng(seed)
    xs = rng.normal(size=(40, DX)) + rng.choice([0, 3])
    zs = (rng.normal(size=(ARMS, DZ)) + rng.choice([0, 3])) * rng.lognormal(
        0, rng.random(), (ARMS, 1)
    )
    log = xs, zs[:40], rng.normal(size=40), np.arange(40) < rows
    return bilinear.update(make(name, dim=DX * DZ), *log), np.float32(xs), np.float32(zs), rng


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("psi-adaptive", 1),
        ("psi-calibrated", 1),
        ("psi", 3),
        ("paper", 1),
        ("rank-zero", 3),
        ("cbrap", 3),
    ],
)
@given(
    seed=st.integers(0, 2**31),
    rows=st.sampled_from([0, 3, 40]),
    alpha=st.sampled_from([-1.0, 0.0, 0.1, 5.0]),
    share=st.sampled_from([0, 3e-4, 0.5, 1]),
)
def test_it_equals_sorting_all_scores(name, count, seed, rows, alpha, share):
    state, xs, zs, rng = problem(name, seed, rows)
    xs, mask = xs[:count], rng.random((count, ARMS)) < share
    zs[rng.integers(ARMS, size=9)], zs[-1] = np.nan, 3 * zs[-1]
    xs[-1] *= rng.choice([1, 1, 0, np.nan])
    scores = pj.ucb_scores(state, kron(xs[:, None], zs[None]), alpha)
    assert_best(bilinear.top_k(state, xs, zs, 7, alpha, mask), scores, mask)


def test_ties_go_to_the_lower_id_whatever_the_order_of_the_search():
    state, zs = make("psi-adaptive", dim=DX * DZ), np.ones((ARMS, DZ), "f")
    zs[[8000, ARMS - 1]] = 2
    ids = bilinear.top_k(state, np.ones((1, DX), "f"), zs, 7, 1.0, np.arange(ARMS)[None] != 1)[1]
    assert ids.tolist() == [[8000, ARMS - 1, 0, 2, 3, 4, 5]]


@pytest.mark.slow
def test_a_sweep_finds_what_the_first_steps_miss():
    # To a pessimist, the ceilings say nothing of widths in the directions that are well known.
    state, xs, _, rng = problem("psi-adaptive", 0)
    zs = rng.normal(size=(140_001, DZ)).astype("f")
    zs /= np.linalg.norm(zs, axis=1, keepdims=True)
    scores = pj.ucb_scores(state, kron(xs[:1, None], zs[None]), -20.0)
    assert_best(bilinear.top_k(state, xs[:1], zs, 7, -20.0), scores)


@pytest.mark.parametrize("count", [1, 3])
def test_the_ceilings_rule_out_most_groups(count):
    state, xs, zs, _ = problem("psi-adaptive", 0)
    ceilings = jax.jit(
        lambda: group_ceilings(
            forms_of(state, xs[:count]), jnp.asarray(zs), jnp.float32(0.1), None, 32
        )
    )()
    scores = np.asarray(pj.ucb_scores(state, kron(xs[:count, None], zs[None]), 0.1))
    assert (
        ceilings[:, :-1] >= scores[:, : ARMS // 32 * 32].reshape(count, -1, 32).max(axis=2)
    ).all()
    assert np.mean(ceilings >= np.sort(scores)[:, [-5]]) < 0.1


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("kind", "traced"), [(AxisType.Auto, False), (AxisType.Auto, True), (AxisType.Explicit, True)]
)
def test_sharded_arms_are_never_gathered(kind, traced):
    state, xs, zs, rng = problem("rank-zero", 1)
    zs, mask = np.vstack([zs, -zs]), rng.random(2 * ARMS) < 0.5
    mesh = jax.make_mesh((4,), ("arms",), axis_types=(kind,))
    placed = jax.device_put(zs, NamedSharding(mesh, PartitionSpec("arms")))

    def rank(zs):
        return bilinear.top_k(state, xs[:2], zs, 5, 0.5, mask), bilinear.ucb_scores(
            state, xs[:2], zs, 0.5
        )

    if traced:
        rank = jax.jit(rank).lower(placed).compile()
        moved = re.findall(
            r"= \(?\w+\[([\d,]*)\]\S* (?:all-|collective-|reduce-scatter)", rank.as_text()
        )
        assert set(moved) == {"2,20"}
    best, scores = rank(placed)
    assert scores.addressable_shards[0].data.shape == (2, ARMS // 2)
    assert_close(scores, pj.ucb_scores(state, kron(xs[:2, None], zs[None]), 0.5), 1e-4)
    assert_best(best, np.asarray(scores), mask)
