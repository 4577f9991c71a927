"""Probabilities from scores, and draws from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from psijax import explore

NAN, INF = np.nan, np.inf
RULES = explore.epsilon_greedy, explore.softmax, explore.inverse_gap, explore.with_floor
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("rule", "scores", "setting", "expected"),
    [
        ("epsilon_greedy", [1, 1, 0], 0.3, [0.45, 0.45, 0.1]),
        ("epsilon_greedy", [NAN, -INF, 0], 0.2, [0, 0.1, 0.9]),
        ("epsilon_greedy", [-INF, -INF, NAN], 0, [0.5, 0.5, 0]),
        ("inverse_gap", [1, 0.5, 0], 10, [83 / 104, 1 / 8, 1 / 13]),
        ("inverse_gap", [1, 1, 0], 7, [0.45, 0.45, 0.1]),
        ("inverse_gap", [INF, 0, -INF], 0, [1 / 3] * 3),
        ("inverse_gap", [INF, INF, 0], 1, [0.5, 0.5, 0]),
        ("inverse_gap", [2, 1, 2], INF, [0.5, 0, 0.5]),
        ("softmax", [1e4, 1e4 + 1, -1e4], 1 / np.log(3), [0.25, 0.75, 0]),
        ("softmax", [3, 3, 2], 0, [0.5, 0.5, 0]),
        ("softmax", [3e38, -3e38, NAN], INF, [0.5, 0.5, 0]),
        ("softmax", [INF, 0, 1], 1, [1, 0, 0]),
        ("with_floor", [0.75, 0.25, 0], 0.2, [0.6, 0.2, 0.2]),
        # Lifting the last pushes the second below the floor too.
        ("with_floor", [0.78, 0.22, 0], 0.2, [0.6, 0.2, 0.2]),
        ("with_floor", [1, 0, NAN], 0.6, [0.5, 0.5, 0]),
        ("with_floor", [0, 0, 0], 0, [1 / 3] * 3),
    ],
)
def test_cases_worked_out_by_hand(rule, scores, setting, expected):
    np.testing.assert_allclose(getattr(explore, rule)(scores, setting), expected, atol=2e-7)


@pytest.mark.parametrize("rule", RULES)
def test_one_allowed_arm_gets_exactly_one_and_none_gives_zeros(rule):
    scores, mask = [[0.1, 0.2, 0.7]] * 2, [[False, True, False], [False] * 3]
    assert rule(scores, 0.3, mask).tolist() == [[0, 1, 0], [0, 0, 0]]
    assert rule(np.zeros((2, 0)), 0.3).shape == (2, 0)


def by_definition(rule, scores, setting):
    count, best = len(scores), scores == scores.max()
    if rule is explore.softmax:
        return scipy.special.softmax(scores / setting)
    if rule is explore.with_floor:
        if setting * count >= 1 or not scores.any():
            return np.full(count, 1 / count)
        scale = scipy.optimize.brentq(lambda c: np.maximum(setting, c * scores).sum() - 1, 0, 1e3)
        return np.maximum(setting, scale * scores)
    if rule is explore.epsilon_greedy:
        return setting / count + best * (1 - setting) / best.sum()
    others = ~best / (count + setting * (scores.max() - scores))
    return others + best * (1 - others.sum()) / best.sum()


@pytest.mark.parametrize("rule", RULES)
@given(st.lists(st.integers(0, 9), min_size=6, max_size=6), st.integers(1, 63), st.floats(0.01, 1))
def test_the_definitions_hold_over_the_allowed_arms(rule, tenths, bits, setting):
    scores, mask = np.array(tenths) / 10, (bits >> np.arange(6)) % 2 == 1
    found = np.asarray(rule(scores, setting, mask))
    assert not found[~mask].any()
    np.testing.assert_allclose(found[mask], by_definition(rule, scores[mask], setting), atol=3e-6)


@pytest.mark.parametrize("rule", RULES)
def test_rows_may_be_batched_traced_or_scanned(rule):
    scores, settings = jax.random.uniform(KEY, (2, 3, 4)), jnp.linspace(0.01, 0.2, 6).reshape(2, 3)
    expected = [[rule(scores[i, j], settings[i, j]) for j in range(3)] for i in range(2)]
    scanned = jax.lax.scan(lambda _, row: (None, jax.vmap(rule)(*row)), None, (scores, settings))[1]
    for found in (rule(scores, settings), jax.jit(rule)(scores, settings), scanned):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert rule(scores.astype(jnp.bfloat16), 0.1).dtype == np.float32
    gradient = jax.grad(lambda scores: rule(scores, 0.1, [True, True, False])[0])
    assert np.isfinite(gradient(jnp.array([0.3, 0.5, NAN]))).all()


@pytest.mark.parametrize("rule", RULES)
def test_a_bad_setting_raises_or_gives_nan_if_traced(rule):
    for setting in (-0.1, NAN):
        with pytest.raises(ValueError, match=r"(epsilon|temperature|gamma|floor) must be"):
            rule([0.5, 0.5], setting)
        probs = jax.jit(rule)(jnp.array([0.5, 0.5]), setting)
        assert np.isnan(probs).all()
        assert tuple(map(float, explore.sample(KEY, probs))) == (-1, 0)
    with pytest.raises(ValueError, match="mask must have shape"):
        rule([0.5, 0.5], 0.1, [True])


def test_draws_have_the_probabilities_that_they_report():
    probs = np.array([0, 0.5, 0.001, 0, 0.3, 0.199, NAN], np.float32)
    index, probability = explore.sample(KEY, np.tile(probs, (100_000, 1)))
    assert np.array_equal(probability, probs[index])
    counts, possible = np.bincount(index, minlength=7), probs > 0
    assert not counts[~possible].any()
    expected = probs[possible].astype(float)
    assert scipy.stats.chisquare(counts[possible], 1e5 * expected / expected.sum()).pvalue > 0.01


def test_the_ends_of_the_lots_give_possible_arms():
    lots, probs = jnp.array([0, 1 - 2**-24]), jnp.array([[0, 0.3, 0.6999, 0]] * 2)
    assert explore.draw(lots, probs)[0].tolist() == [1, 2]


def test_sampling_scales_weights_and_refuses_scores():
    index, probability = explore.sample(KEY, [[0, 4, 0], [0, 0, 0], [2, 2, 0]])
    assert (index.tolist()[:2], probability.tolist()) == ([1, -1], [1, 0, 0.5])
    with pytest.raises(
        ValueError, match=r"probs must be finite and not negative, got -1.* index 1"
    ):
        explore.sample(KEY, [2, -1])


def test_a_slate_comes_as_often_as_its_probabilities_say():
    probs = np.array([0.5, 0.3, 0, 0.2, np.nan])
    slates, each = explore.sample_slate(jax.random.key(0), np.tile(7 * probs, (20_000, 1)), 4)
    distinct, first, counts = np.unique(slates, axis=0, return_index=True, return_counts=True)
    assert [sorted(slate) for slate in distinct.tolist()] == [[-1, 0, 1, 3]] * 6
    for (top, second, *_), own, count in zip(distinct, each[first], counts, strict=True):
        expected = [probs[top], probs[second] / (1 - probs[top]), 1, 0]
        np.testing.assert_allclose(own, expected, 1e-5)
        assert count / 20_000 == pytest.approx(expected[0] * expected[1], abs=0.01)


def test_a_slate_keeps_the_odds_of_arms_far_behind_the_best():
    draw = jax.jit(jax.vmap(lambda key: explore.sample_slate(key, jnp.array([1, 1e-12, 3e-12]), 2)))
    slates, each = map(np.asarray, draw(jax.random.split(jax.random.key(0), 2000)))
    np.testing.assert_allclose(each[:, 1], np.where(slates[:, 1] == 1, 0.25, 0.75), 1e-5)
    assert np.mean(slates[:, 1] == 1) == pytest.approx(0.25, abs=0.04)
    assert explore.sample_slate(jax.random.key(0), [1.0], 0)[0].shape == (0,)
