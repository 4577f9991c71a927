"""Kinds of traffic that a bandit can get wrong."""

import jax
import numpy as np
import pytest
from policies import KEY, clicks, play, play_plain

import psijax as pj
from experiments.noisy_rewards import players, traffic

ROUNDS = 6000


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("at", "reward"),
    [(0, 5000), (0, -30_000), (1, -30_000), (6, -30_000), (1000, 5000), (1000, -30_000)],
)
def test_one_wild_reward_is_counted_and_does_no_lasting_harm(at, reward):
    for seed in range(3):
        rewards = clicks(seed, [0.6, 0.4, 0.3], ROUNDS)
        rewards[at] = reward
        state, arms = play_plain(seed, rewards)
        assert np.mean(arms[-3000:] == 0) > 0.9
        assert state.outliers == 1


def test_rare_large_rewards_are_learnt_in_full():
    rewards = clicks(0, [0.3, 0.01, 0.3], ROUNDS) * np.float32([1, 100, 1])
    state = pj.policy.batch_update(
        pj.policy.init(3, None),
        None,
        arms := np.arange(ROUNDS) % 3,
        rewards[np.arange(ROUNDS), arms],
    )
    assert abs(pj.policy.predict(state, None)[0][1] / rewards[1::3, 1].mean() - 1) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("half_life", [None, 1500])
def test_a_rise_of_all_rates_seldom_unseats_the_best_arm(half_life):
    rates = np.array([0.35, 0.3, 0.3]) + 0.2 * (np.arange(ROUNDS) >= 3000)[:, None]
    blank = pj.policy.init(3, None, half_life=half_life)
    runs = [play_plain(seed, clicks(seed, rates, ROUNDS), blank) for seed in range(10)]
    # About one run in twenty does, as the docs say.
    assert sum(np.mean(arms[3000:] == 0) < 0.2 for _, arms in runs) <= 1
    assert sum(float(state.shift.settled) > 0 for state, _ in runs) >= 7


def test_a_fall_of_the_best_arm_is_soon_noticed():
    rates = np.array([0.5, 0.3, 0.2]) - np.outer(np.arange(ROUNDS) >= 3000, [0.35, 0, 0])
    assert all(
        np.mean(play_plain(seed, clicks(seed, rates, ROUNDS))[1][3500:] == 1) > 0.7
        for seed in range(3)
    )


def test_steady_heavy_tailed_rewards_raise_no_alarm():
    worth = np.random.default_rng(9).lognormal(0, 1.5, (ROUNDS, 1)).astype(np.float32)
    runs = (play_plain(seed, worth * clicks(seed, [0.02, 0.03, 0.04], ROUNDS)) for seed in range(5))
    assert [float(state.shift.settled) for state, _ in runs] == [0] * 5


@pytest.mark.slow
def test_the_best_arm_comes_first_in_a_slate_and_attention_is_learnt():
    rates = [0.3, 0.16, 0.17, 0.18, 0.19, 0.2]
    runs = [play_plain(seed, clicks(seed, rates, 3000), k=4) for seed in range(8)]
    assert min(np.mean(arms[-1000:] == 0) for _, arms in runs) > 0.6
    attention = np.mean([pj.policy.effects(state).attention[:4] for state, _ in runs], axis=0)
    np.testing.assert_allclose(attention, [1, 1 / 2, 1 / 3, 1 / 4], rtol=0.25)


@pytest.mark.slow
def test_choices_that_wait_count_towards_a_new_arm_s_share():
    masks = np.ones((ROUNDS + 2000, 4), bool)
    masks[:4000, 3] = False
    for seed in range(3):
        arms = play_plain(
            seed, clicks(seed, [0.5, 0.4, 0.3, 0.1], len(masks)), masks=masks, delay=2000
        )[1]
        assert 0 < np.sum(arms == 3) < 200


@pytest.mark.slow
def test_it_tries_what_an_old_rule_never_did():
    # Members always got arm 1 and guests arm 0, which would pay more on members too.
    rates = np.array([[0.05, 0.03], [0.4, 0.3]])
    for seed in range(3):
        members = np.random.default_rng(seed).integers(2, size=22_000)
        xs, rewards = np.eye(2, dtype="f")[members], clicks(seed, rates[members], len(members))
        state, old = pj.policy.init(2, xs[:500], ["member"] * 2), members[:20_000]
        state = pj.policy.batch_update(state, xs[:20_000], old, rewards[np.arange(20_000), old])
        arms = np.asarray(play(jax.random.key(seed), state, xs[20_000:], rewards[20_000:])[1])
        assert np.mean(arms[members[20_000:] == 1][-500:] == 0) > 0.6


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("costs", "budget", "share"),
    [([0, 1], 0.3, 0.3), ([1e-6, 2e-6], 1.1e-6, 0.1), ([100, 101], 100.5, 0.5), ([0, 1], 2, 1)],
)
def test_a_budget_is_met_and_spent_where_it_gains_most(costs, budget, share):
    xs = np.random.default_rng(0).random((4000, 2), np.float32)
    rewards = clicks(1, 0.3 + 0.5 * np.outer(0.2 + xs[:, 0], [0, 1]), len(xs))
    arms = np.asarray(
        play(KEY, pj.policy.init(2, xs, budget=budget), xs, rewards, costs=np.float32(costs))[1]
    )
    assert abs(arms.mean() - share) < (0.01 if share < 1 else 0.1)
    assert xs[arms == 1, 0].mean() > xs[arms == 0, 0].mean() + 0.2


@pytest.mark.slow
def test_embeddings_from_one_space_start_as_well_as_the_nearest_by_cosine():
    rng = np.random.default_rng(0)
    zs = rng.normal(size=(40, 200)) / 200**0.5
    labels = rng.integers(40, size=300)
    xs = (zs[labels] + 0.3 * rng.normal(size=(300, 200))).astype(np.float32)
    state = pj.policy.init(zs, xs)
    arms = play(KEY, state, xs, np.eye(40, dtype="f")[labels])[1]
    assert state.columns.axes is not None
    assert (
        np.mean(arms == labels)
        > 0.9 * np.mean(np.argmax(xs @ zs.T / np.linalg.norm(zs, axis=1), axis=1) == labels)
        > 0.7
    )


@pytest.mark.slow
def test_an_embedding_that_says_little_does_not_make_it_worse_than_a_constant():
    rng = np.random.default_rng(0)
    xs, arms = rng.normal(size=(3000, 200)).astype(np.float32), rng.integers(2, size=2000)
    rates = np.clip(0.7 + 0.1 * xs[:, :50].sum(axis=1) / 50**0.5, 0, 1)
    state = pj.policy.batch_update(
        pj.policy.init(2, xs), xs[:2000], arms, clicks(0, rates[:2000, None], 2000)[:, 0]
    )
    means = np.asarray(jax.vmap(pj.policy.predict, (None, 0))(state, xs[2000:])[0])
    assert np.mean((means - rates[2000:, None]) ** 2) < 0.9 * np.var(rates)


@pytest.mark.slow
def test_where_the_visitor_matters_most_it_beats_ignoring_the_visitor():
    runs = [
        traffic.Traffic.draw(traffic.Case("visitors", 30, True), 20_000, seed) for seed in range(4)
    ]
    ours, theirs = (
        sum(players.regret(name, *run[::-1]) for run in enumerate(runs))
        for name in ("policy", "Thompson")
    )
    assert ours < theirs
