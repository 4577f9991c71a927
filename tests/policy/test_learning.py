"""What a policy learns, against dense solves, and what it does with bad rows."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from policies import FILMS, KEY, ROWS, XS, films, log_for, small, trained
from support import assert_close, optimised, sample

import psijax as pj
from psijax._xla.jit import IN_ORDER, ONE_THREAD, jit_with_options
from psijax._xla.one_kernel import FEW_KERNELS
from psijax.policy.parts.priors import rescaled


def hierarchical_posterior(state, arms, rewards, queries):
    """Bayesian regression on the common and all own coefficients, with the priors as learnt."""
    own, common = (
        np.asarray(each.deviations, float) for each in (state.prior.own, state.prior.common)
    )

    def rows(xs, arms):
        xs = np.column_stack([np.ones(len(xs)), (xs - XS.mean(axis=0)) / XS.std(axis=0)])
        return np.hstack([xs * common, *(xs * own * (arms == arm)[:, None] for arm in range(3))])

    seen, asked = (
        rows(XS[: len(arms)].astype(float), arms),
        rows(np.repeat(queries, 3, 0), np.tile([0, 1, 2], len(queries))),
    )
    solved = np.linalg.solve(seen.T @ seen + np.eye(seen.shape[1]), asked.T).T
    means = rewards[0] + solved @ seen.T @ (rewards - rewards[0])
    return means.reshape(-1, 3), np.sqrt(np.sum(solved * asked, axis=1)).reshape(-1, 3)


def test_it_gives_the_posterior_of_the_whole_hierarchy():
    # One arm has few rows. Two far rewards first give a range that cuts and stretches nothing.
    rng = np.random.default_rng(1)
    arms = rng.choice(3, ROWS, p=[0.6, 0.385, 0.015])
    rewards = XS[:, 0] + 0.3 * (arms - 1) * XS[:, 1] + rng.normal(size=ROWS)
    blank = small()
    wide = blank.rewards._replace(
        origin=np.float32(rewards[0]), ends=np.float32([-1e4, 1e4]), at_ends=np.float32([9, 9])
    )
    state = pj.policy.batch_update(blank._replace(rewards=wide), XS, arms, rewards)
    means, widths = jax.vmap(pj.policy.predict, (None, 0))(state, XS[:6])
    expected = hierarchical_posterior(state, arms, rewards, XS[:6])
    assert np.abs(means - expected[0]).max() < 0.3 * expected[1].min()
    assert_close(widths / pj.policy.effects(state).noise / expected[1], np.ones((6, 3)), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 3, 12])
def test_the_quick_rescaling_equals_the_public_one(rank):
    xs, rewards, queries = sample(0, 40, dim=12, rank=12)
    factors = np.linspace(0.7, 1.4, 12, dtype=np.float32)
    model = pj.batch_update(pj.init(12, rank, variant="adaptive"), xs[:39], rewards[:39])
    found = jax.jit(rescaled)(model, factors, np.float32(0.8))
    expected = pj.forget(pj.posterior.rescale(model, factors), 0.8)
    assert_close(pj.predict(found, queries), pj.predict(expected, queries), 2e-3)


def test_the_priors_are_the_sizes_of_the_true_effects():
    found = pj.policy.effects(trained(small))
    assert 0.45 < found.noise < 0.62
    assert (found.common.argmax(), found.own.argmax()) == (0, 1)
    assert 0.5 < found.common[0] < 1.5
    assert 0.4 < found.own[1] < 1.3
    assert np.delete(found.own, 1).max() < 0.2


def test_the_shared_part_predicts_for_arms_that_it_never_saw():
    state, new = trained(films), FILMS[:50] * np.float32(-0.9)
    means = np.array([pj.policy.predict(state, x, features=new)[0] for x in XS[:20]])
    truth = XS[:20, :1] + XS[:20, 1:2] * new[:, 1]
    assert np.std(means - truth) < 0.3 * np.std(truth)


def test_a_batch_is_the_same_as_one_by_one():
    state = small()
    xs, arms, rewards = (each[:40] for each in log_for(state))
    weights, places = np.linspace(0, 2, 40), 1 + np.arange(40) % 3
    batch = pj.policy.batch_update(state, xs, arms, rewards, weights, places)
    for row in zip(xs, arms, rewards, weights, places, strict=True):
        state = pj.policy.update(state, *row)
    chex.assert_trees_all_close(batch, state, rtol=2e-3, atol=2e-3)
    assert batch.rows == 39


def with_one_row(state, **changes):
    row = {"xs": XS[:1], "arms": [1], "rewards": [1.0], "weights": [1.0], "places": [1]} | changes
    padding = {"xs": XS[1:], **dict.fromkeys(list(row)[1:], np.zeros(ROWS - 1, int))}
    return pj.policy.batch_update(state, **{n: np.concatenate([row[n], padding[n]]) for n in row})


BAD_ROWS = [
    *({"xs": [[0, value, 0, 0]]} for value in (np.nan, np.inf, 1e30)),
    *({"rewards": [value]} for value in (np.nan, -np.inf)),
    *({"weights": [value]} for value in (-1, np.nan, np.inf)),
    *({"arms": [value]} for value in (-1, 601)),
    {"places": [0]},
]


@pytest.mark.parametrize("make", [small, films])
def test_a_bad_row_is_only_counted_and_padding_is_not(make):
    state = trained(make)
    for row in BAD_ROWS:
        counted = state._replace(skipped=np.int32(1))
        chex.assert_trees_all_close(with_one_row(state, **row), counted, rtol=0, atol=1e-6)
    chex.assert_trees_all_equal(with_one_row(state, weights=[0], rewards=[np.nan]), state)
    for arm, cost in ((601, 0.0), (-2, 0.0), (0, np.nan)):
        chex.assert_trees_all_equal(
            pj.policy.record(state, arm, cost), state._replace(skipped=np.int32(1))
        )


@pytest.mark.parametrize("make", [small, films])
@given(power=st.integers(-25, 25), level=st.integers(-100, 100))
def test_the_rewards_level_and_scale_do_not_matter(make, power, level):
    (xs, arms, rewards), scale = log_for(make()), 10.0**power
    state = pj.policy.batch_update(make(), xs, arms, scale * (rewards + level))
    means, widths = (np.asarray(each, float) / scale for each in pj.policy.predict(state, XS[0]))
    expected = pj.policy.predict(trained(make), XS[0])
    assert_close([means - level, widths], expected, 0.02)


@given(powers=st.lists(st.integers(-15, 15), min_size=4, max_size=4), level=st.integers(-100, 100))
def test_the_columns_units_do_not_matter(powers, level):
    xs = (XS + level) * 10.0 ** np.array(powers)
    state = pj.policy.batch_update(pj.policy.init(3, xs), xs, *log_for(small())[1:])
    assert_close(pj.policy.predict(state, xs[0]), pj.policy.predict(trained(small), XS[0]), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("make", [small, films])
@given(
    rows=st.lists(
        st.tuples(st.floats(width=32), st.floats(width=32), st.floats(0, 1e6), st.integers(0, 200)),
        min_size=1,
        max_size=30,
    )
)
def test_no_rows_can_make_it_refuse_to_choose(make, rows):
    sizes, rewards, weights, places = (np.resize(each, ROWS) for each in zip(*rows, strict=True))
    with np.errstate(all="ignore"):
        xs = XS * sizes[:, None]
    state = pj.policy.batch_update(make(), xs, log_for(make())[1], rewards, weights, places)
    assert_close(pj.policy.probabilities(state, XS[0]).sum(), 1, 1e-4)


def test_a_half_life_follows_a_change():
    xs, arms, rewards = log_for(small())
    slopes = []
    for half_life in (None, 100):
        state = pj.policy.batch_update(trained(small, half_life=half_life), xs, 2 - arms, rewards)
        slopes.append(np.diff(pj.policy.predict(state, [0, 1, 0, 0])[0]).mean())
    assert abs(slopes[0]) < 0.2
    assert -1.1 < slopes[1] < -0.8


@pytest.mark.slow
def test_an_arm_that_came_with_its_features_teaches_only_the_shared_part():
    state = trained(films)
    after = pj.policy.batch_update(
        state, XS, np.full(ROWS, -1), XS[:, 2] * FILMS[:ROWS, 3], features=FILMS[:ROWS]
    )
    assert (after.rows, after.skipped) == (2 * ROWS, 0)
    np.testing.assert_array_equal(after.arms.rows, state.arms.rows)
    means = [pj.policy.predict(each, [0, 0, 1, 0])[0] for each in (state, after)]
    assert [np.corrcoef(each, FILMS[:, 3])[0, 1] > 0.8 for each in means] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"own": "diagonal"}, {"rank": 0}, {"own": "bias"}])
def test_lesser_own_parts_learn_what_they_can(settings):
    means = pj.policy.predict(trained(small, **settings), [1, 1, 0, 0])[0]
    assert_close(means, [1, 1, 1] if settings.get("own") == "bias" else [0, 1, 2], 0.25)


@pytest.mark.slow
def test_it_stays_sound_over_ten_million_rounds():
    means = jnp.float32([1000.03, 1000.04, 1000.02])

    def step(state, given):
        key, (x, noise) = given
        arm, _ = pj.policy.choose(key, state, x[None])
        return pj.policy.update(state, x[None], arm, means[arm] + 0.1 * x + 0.2 * noise), arm

    def play(state, key):
        keys = jax.random.split(key, 10**6 + 1)
        return jax.lax.scan(step, state, (keys[1:], jax.random.normal(keys[0], (10**6, 2))))

    # The suite's own settings would make this several times as slow.
    with optimised():
        run, state = (
            jit_with_options(ONE_THREAD | IN_ORDER | FEW_KERNELS)(play),
            pj.policy.init(3, XS[:, :1]),
        )
        for key in jax.random.split(KEY, 10):
            state, choices = run(state, key)
    found, widths = pj.policy.predict(state, [1])
    assert (state.rows, state.skipped) == (10**7, 0)
    assert np.mean(choices == 1) > 0.99
    assert abs(found[1] - 1000.14) < 0.002
    assert 0 < widths[1] < 0.001
    assert_close(pj.policy.effects(state).noise, 0.2, 0.002)
