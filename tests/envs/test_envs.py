from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, kron, make

import psijax as pj
from psijax.envs import Round, classification, labelling, linear, rollout

KEY = jax.random.key(0)
LABELS = np.repeat([7, 2, 5], [30, 10, 20])
FEATURES = np.eye(11)[LABELS] + 0.1 * np.random.default_rng(0).normal(size=(60, 11))


def deal(env, count):
    return jax.vmap(env)(jax.random.split(KEY, count), jnp.arange(count))


def test_classification_deals_each_class_once_in_random_order():
    rounds = deal(classification(np.column_stack([LABELS, np.arange(60)]), LABELS, target=5), 3000)
    labels, examples = np.moveaxis(np.asarray(rounds.contexts), -1, 0)
    assert (np.sort(labels) == [2, 5, 7]).all()
    assert ((labels == 5) == np.asarray(rounds.rewards)).all()
    assert np.abs(rounds.rewards.sum(axis=0) - 1000).max() < 100
    assert set(examples.ravel()) == set(range(60))


@pytest.mark.slow_but_first
@pytest.mark.parametrize("contexts", ["isotropic", "power-law", "one-hot"])
def test_linear_rewards_are_linear_with_the_stated_noise(contexts):
    rounds = deal(linear(KEY, 6, 4, contexts, noise=0.3), 2000)
    xs, means = np.reshape(rounds.contexts, (-1, 6)), np.ravel(rounds.means)
    theta = np.linalg.lstsq(xs, means)[0]
    assert_close(xs @ theta, means, 1e-5)
    assert_close([np.linalg.norm(theta), *np.linalg.norm(xs, axis=1)], 1, 1e-5)
    assert_close(np.std(rounds.rewards - rounds.means), 0.3, 0.01)
    assert (np.var(xs[:, 0]) > 5 * np.var(xs[:, 5])) == (contexts == "power-law")


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("name", "dim"), [("psi", 11), ("paper", 11), ("cbscfd", 11), ("sherman-morrison", 260)]
)
def test_rollout_is_the_loop_that_a_user_would_write(x64, name, dim):
    rng = np.random.default_rng(1)
    xs, rewards, mask = (
        rng.normal(size=(45, 5, dim)),
        rng.normal(size=(45, 5)),
        rng.random((45, 5)) < 0.7,
    )
    mask[3] = False
    table = jax.tree.map(jnp.asarray, Round(xs, rewards, None, mask))
    state = make(name, dtype=jnp.float64, dim=dim)
    final, record = rollout(KEY, state, lambda _, t: jax.tree.map(lambda a: a[t], table), 45, 0.4)
    for t in range(45):
        choice = int(pj.select(KEY, pj.ucb_scores(state, xs[t], 0.4), mask[t]))
        reward, best = (rewards[t, choice], rewards[t, mask[t]].max()) if choice >= 0 else (0, 0)
        assert (record.choice[t], record.reward[t], record.regret[t]) == (
            choice,
            reward,
            best - reward,
        )
        state = pj.rank1_update(state, xs[t, choice], reward, choice >= 0)
    assert_close(pj.predict(final, xs[0]), pj.predict(state, xs[0]), 1e-8)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("thompson", [False, True])
def test_rollout_learns_and_can_be_resumed(thompson):
    env, state = classification(FEATURES, LABELS, 2), make("psi")
    _, whole = rollout(KEY, state, env, 100, 0.1, thompson=thompson)
    state, first = rollout(KEY, state, env, 50, 0.1, thompson=thompson)
    _, second = rollout(KEY, state, env, 50, 0.1, thompson=thompson, start=50)
    np.testing.assert_array_equal(whole.choice, np.concatenate([first.choice, second.choice]))
    assert second.regret.sum() <= 2


@pytest.mark.slow
def test_rollout_vmaps_over_seeds_targets_ridge_and_alpha():
    def run(key, target, ridge, alpha):
        env = classification(FEATURES, LABELS, target)
        return rollout(key, make("psi", ridge), env, 50, alpha)[1].choice

    keys, targets = jax.random.split(KEY, 3), jnp.array([2, 5, 7])
    ridges, alphas = jnp.array([0.1, 9.0]), jnp.array([0.1, 5.0])
    grid = jax.vmap(jax.vmap(run, (None, None, 0, 0)), (0, 0, None, None))(
        keys, targets, ridges, alphas
    )
    for i, j in np.ndindex(3, 2):
        np.testing.assert_array_equal(grid[i, j], run(keys[i], targets[i], ridges[j], alphas[j]))


def test_an_own_environment_may_close_over_vmapped_values():
    def run(best):
        def env(_key, _t):
            return Round(jnp.eye(3), jnp.arange(3) == best)

        return rollout(KEY, pj.baselines.diagonal(3), env, 20, 0.5)[1].choice[-1]

    assert jax.vmap(run)(jnp.array([2, 0])).tolist() == [2, 0]


@pytest.mark.slow
@pytest.mark.parametrize("thompson", [False, True])
def test_a_stack_learns_to_label(thompson):
    states = pj.arms.init(make("psi"), 3)
    states, record = rollout(KEY, states, labelling(FEATURES, LABELS), 150, 0.3, thompson=thompson)
    assert record.regret[100:].sum() <= 3
    best = pj.arms.ucb_scores(states, FEATURES, 0).argmax(axis=1)
    np.testing.assert_array_equal(np.array([2, 5, 7])[best], LABELS)


def test_zero_rounds():
    assert rollout(KEY, pj.baselines.diagonal(3), linear(KEY, 3), 0)[1].regret.shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: classification(FEATURES, LABELS, 3), "target must be one of"),
        (lambda: classification(FEATURES, LABELS[1:], 2), "labels"),
        (lambda: linear(KEY, 3, contexts="round"), "contexts"),
        (lambda: rollout(KEY, make("psi"), linear(KEY, 3), 5), "env's contexts"),
        (lambda: rollout(KEY, make("psi"), lambda key, t: 1.0, 5), "Round"),
        (lambda: rollout(KEY, make("psi"), linear(KEY, 11), -1), "rounds"),
        (
            lambda: rollout(KEY, pj.arms.init(make("psi"), 4), labelling(FEATURES, LABELS), 5),
            "rewards",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("thompson", [False, True])
def test_a_catalogue_is_played_as_its_explicit_rows_would_be(thompson):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    users, items = rng.normal(size=(9, 2)), rng.normal(size=(20, 3))
    table = np.where(rng.random((9, 20)) < 0.3, np.nan, users @ items[:, :2].T)
    env, state = pj.envs.catalogue(users, items, table, noise=0.1), pj.baselines.linucb(6)

    def explicit(key, t):
        (x, zs), *rest = env(key, t)
        return pj.envs.Round(kron(x[None], zs), *rest)

    own, expected = (
        pj.envs.rollout(key, state, each, 40, thompson=thompson, start=3)[1]
        for each in (env, explicit)
    )
    np.testing.assert_allclose(own, expected, atol=1e-5)
    assert np.isfinite(own.reward).all()
    assert own.regret[20:].sum() < own.regret[:20].sum()


def test_a_stack_plays_a_catalogue_by_the_user_alone():
    env = pj.envs.catalogue(np.eye(2), np.ones((3, 7)), [[1, 0, 0], [0, 0, 1]])
    states = pj.arms.init(pj.baselines.diagonal(2), 3)
    assert pj.envs.rollout(jax.random.key(0), states, env, 40)[1].regret[20:].sum() == 0
    with pytest.raises(ValueError, match=r"rewards must have shape \(2, 3\)"):
        pj.envs.catalogue(np.eye(2), np.ones((3, 7)), np.ones((3, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("thompson", [False, True])
def test_an_alpha_for_each_round_equals_a_call_for_each_stretch(thompson):
    key, state = jax.random.key(0), pj.init(9, 2, variant="calibrated")
    play = partial(pj.envs.rollout, key, env=pj.envs.linear(key, 9), thompson=thompson)
    middle, first = play(state, rounds=35, alpha=3.0, start=5)
    _, second = play(middle, rounds=35, alpha=-1.0, start=40)
    _, whole = play(state, rounds=70, alpha=np.repeat([3.0, -1.0], 35), start=5)
    assert whole.choice.tolist() == first.choice.tolist() + second.choice.tolist()
    with pytest.raises(ValueError, match=r"alpha must have shape \(\) or \(70,\)"):
        play(state, rounds=70, alpha=[1, 2])


def test_rotated_contexts_have_the_power_law_along_other_axes():
    def moments(kind):
        env = pj.envs.linear(jax.random.key(0), 20, 20_000, kind)
        xs = np.asarray(env(jax.random.key(1), 0).contexts)
        return xs.T @ xs / len(xs)

    plain, rotated = moments("power-law"), moments("rotated")
    np.testing.assert_allclose(np.linalg.eigvalsh(rotated), np.linalg.eigvalsh(plain), 1e-3)
    assert np.diag(rotated).max() < np.diag(plain).max() / 2


def test_fixed_arms_are_offered_evenly_and_never_twice_in_a_round():
    env = pj.envs.linear(jax.random.key(0), 5, candidates=3, arms=7)
    dealt = jax.vmap(env, (0, None))(jax.random.split(jax.random.key(1), 700), 0)
    arms, ids = np.unique(dealt.contexts.reshape(-1, 5), axis=0, return_inverse=True)
    assert len(arms) == 7
    assert all(len(set(row)) == 3 for row in ids.reshape(700, 3).tolist())
    assert np.abs(np.bincount(ids.ravel()) - 300).max() < 50
    with pytest.raises(ValueError, match="arms must be an integer of at least 3"):
        pj.envs.linear(jax.random.key(0), 5, candidates=3, arms=2)
