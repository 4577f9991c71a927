"""A policy in files, under `vmap`, in a rollout, and lowered for accelerators."""

import chex
import jax
import numpy as np
import pytest
from policies import FILMS, KEY, XS, films, log_for, small, trained
from support import FIXTURES, assert_close, lowered_products, rewrite

import psijax as pj
from psijax.policy.parts import catalogue


@pytest.mark.slow_but_first
@pytest.mark.parametrize("make", [small, films])
def test_it_comes_back_whole_from_a_file(make, tmp_path):
    for state in (trained(make), jax.vmap(lambda alpha: make(alpha=alpha))(np.float32([0, 1]))):
        pj.save(tmp_path / "policy", state)
        chex.assert_trees_all_equal(pj.load(tmp_path / "policy"), state, strict=True)


def test_an_index_is_made_again_when_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "_INDEXED_FLOATS", 1)
    state = pj.policy.init(FILMS[:600], XS, matches=[([3, 0], [1, 2])])
    pj.save(tmp_path / "policy", state)
    assert state.catalogue.codes is not None
    assert not [name for name in np.load(tmp_path / "policy") if "codes" in name]
    chex.assert_trees_all_equal(pj.load(tmp_path / "policy"), state, strict=True)


def test_a_released_file_opens_and_predicts_what_it_did():
    state = pj.load(FIXTURES / "states/v4-policy.npz")
    assert_close(pj.policy.predict(state, [1, -1, 7])[0], [1.4888, -1.4591, 0.0722], 1e-3)


@pytest.mark.parametrize(
    "change", [{"arms": 4}, {"own": "all"}, {"matches": [[[9], [0], False]]}, {"rank": -1}]
)
def test_a_description_that_does_not_fit_is_refused(change, tmp_path):
    pj.save(tmp_path / "policy", small())
    rewrite(tmp_path / "policy", {"settings": vars(small().plan) | change})
    with pytest.raises(ValueError, match="is damaged"):
        pj.load(tmp_path / "policy")


def test_a_description_too_long_to_be_read_is_not_written(tmp_path):
    state = pj.policy.init([[1]], [[1]], matches=[([0] * 30_000, [0], True)])
    with pytest.raises(ValueError, match="too long"):
        pj.save(tmp_path / "policy", state)


@pytest.mark.slow
def test_each_lane_of_a_vmap_learns_as_it_would_alone():
    xs, arms, rewards = log_for(small())
    weights = np.stack([np.ones(len(xs)), np.arange(len(xs)) % 3 > 0])

    def learn(weights):
        return pj.policy.predict(pj.policy.batch_update(small(), xs, arms, rewards, weights), XS[0])

    assert_close(np.stack(jax.vmap(learn)(weights), axis=1), list(map(learn, weights)), 2e-3)


def offered_films(key, t):
    x, zs = jax.numpy.asarray(XS)[t % len(XS)], jax.random.normal(key, (5, 4))
    return pj.envs.Round((x, zs), zs[:, 1] * x[1])


ROLLOUTS = {
    "labels": lambda: (small(), pj.envs.labelling(XS, XS[:, :3].argmax(axis=1))),
    "catalogue": lambda: (films(), pj.envs.catalogue(XS, FILMS, XS[:, 1:2] * FILMS[:, 1])),
    "candidates": lambda: (films(), offered_films),
    "no context": lambda: (pj.policy.init(FILMS[:9], None), pj.envs.linear(KEY, 4)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "labels")) for name in ROLLOUTS]
)
def test_a_rollout_plays_it(name):
    state, env = ROLLOUTS[name]()
    trained_state, record = pj.envs.rollout(KEY, state, env, 400)
    at_random = pj.envs.rollout(KEY, state._replace(gamma=np.float32(0)), env, 400)[1]
    assert trained_state.rows == 400
    assert record.regret[200:].sum() < 0.2 * at_random.regret[200:].sum()


def all_functions(state):
    arm, _ = pj.policy.choose(KEY, state, XS[0])
    state = pj.policy.update(pj.policy.record(state, arm, 1.0), XS[0], arm, 1.0)
    return (
        pj.policy.rank(KEY, state, XS[0], 3),
        pj.policy.predict(state, XS[0]),
        pj.policy.effects(state),
    )


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_is_lowered_for_accelerators(platform, monkeypatch):
    monkeypatch.setattr(catalogue, "_INDEXED_FLOATS", 1)
    assert lowered_products(
        lambda zs: all_functions(pj.policy.init(zs, XS, rank=1, own="full")), FILMS[:599], platform
    )


@pytest.mark.slow
def test_the_forms_for_accelerators_learn_the_same(request):
    expected = pj.policy.predict(trained(films), XS[0])
    request.getfixturevalue("accelerator_forms")
    state = jax.jit(pj.policy.batch_update)(films(), *log_for(films()))
    assert_close(pj.policy.predict(state, XS[0]), expected, 0.02)


@pytest.mark.slow
def test_float64_and_sparse_contexts_agree_with_float32(x64):
    xs, arms, rewards = log_for(small())
    sparse = pj.Sparse(np.tile(np.arange(4), (len(xs), 1)), xs)
    state = pj.policy.batch_update(small(dtype=np.float64), sparse, arms, rewards)
    (arm, chance), _, found = all_functions(state)
    assert (arm.dtype, chance.dtype, found.own.dtype) == (np.int32, np.float64, np.float64)
    assert_close(
        pj.policy.predict(state, sparse[0]), pj.policy.predict(trained(small), XS[0]), 0.01
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.policy.init(0, None), "arms must be an integer of at least 1"),
        (lambda: pj.policy.init(["a", "b"], None), "arms must hold real numbers"),
        (lambda: pj.policy.init([1, 2], None), r"arms must have shape \(arms, arm_dim\)"),
        (lambda: pj.policy.init(2, XS[0]), r"sample must have shape \(n, dim\)"),
        (lambda: small(groups=[0, 1]), r"groups must have shape \(4,\)"),
        (lambda: small(own="all"), "own must be one of"),
        (lambda: small(floor=2), "floor must be from 0 to 1"),
        (lambda: small(budget=-1), "budget must be at least 0"),
        (lambda: small(matches=[([0], [0])]), "needs arm indices below 0"),
        (lambda: films(matches=[([0], [0, 1])]), "two of one length"),
        (lambda: films(matches="age"), "matches must be a list"),
        (lambda: pj.policy.choose(KEY, small(), None), r"x must have shape \(4,\)"),
        (lambda: pj.policy.choose(KEY, small(), XS[0], [True]), r"mask must have shape \(3,\)"),
        (lambda: pj.policy.choose(KEY, pj.init(4, 2), XS[0]), "must be from psijax.policy.init"),
        (lambda: pj.policy.predict(small(), XS[0], features=FILMS), "features need a policy"),
        (lambda: pj.policy.update(small(), XS[0], 0.5, 1), "arm must be integers"),
        (lambda: pj.policy.batch_update(small(), XS[:2], [0], [1, 1]), "arms must have shape"),
        (lambda: pj.envs.rollout(KEY, small(), offered_films, 1, thompson=True), "its own rule"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
