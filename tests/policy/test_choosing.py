"""Probabilities are true frequencies, whatever is asked for."""

import jax
import numpy as np
import pytest
from policies import FILMS, KEY, XS, films, small, trained
from scipy import stats
from support import assert_close

import psijax as pj
from psijax.policy import scoring
from psijax.policy.parts import catalogue

DRAWS = 8000
KEYS = jax.random.split(KEY, DRAWS)


def assert_frequencies(arms, probs):
    probs = np.asarray(probs, float)
    counts = np.bincount(arms, minlength=len(probs))
    assert not counts[probs == 0].any()
    assert stats.chisquare(counts[probs > 0], len(arms) * probs[probs > 0] / probs.sum())[1] > 1e-3


@pytest.mark.slow_but_first
@pytest.mark.parametrize(("make", "floor"), [(small, 0.25), (films, 0.001)])
def test_choices_and_slates_come_with_their_true_probabilities(make, floor):
    state = trained(make)._replace(gamma=np.float32(0.05), floor=np.float32(floor))
    count = state.plan.arms
    mask, costs = np.arange(count) % 7 != 6, np.linspace(0, 1, count)
    probs = np.asarray(pj.policy.probabilities(state, XS[0], mask, costs))
    assert_close([probs.sum(), probs[mask].min() / floor], [1, 1], 1e-4)
    arms, chances = map(
        np.asarray, jax.vmap(lambda key: pj.policy.rank(key, state, XS[0], 2, mask, costs))(KEYS)
    )
    assert_frequencies(arms[:, 0], probs)
    assert_close(chances[:, 0] / probs[arms[:, 0]], np.ones(DRAWS), 1e-4)
    for at in range(20):
        assert pj.policy.choose(KEYS[at], state, XS[0], mask, costs)[0] == arms[at, 0]

    # A shortlist serves several places, so it may have a few other arms than a new one would.
    after = arms[:, 0] == probs.argmax()
    left = mask & (np.arange(count) != probs.argmax())
    second = np.array(pj.policy.probabilities(state, XS[0], left, costs))
    assert np.mean(np.isclose(chances[after, 1], second[arms[after, 1]], 0.02, 0)) > 0.97
    assert_frequencies(arms[after, 1], second)


def test_a_long_slate_has_each_allowed_arm_once_and_starts_as_a_short_one():
    mask = np.arange(601) % 20 == 0
    arms, chances = pj.policy.rank(KEY, trained(films), XS[0], 40, mask)
    assert sorted(arms[:31].tolist()) == np.flatnonzero(mask).tolist()
    assert (arms[31:].tolist(), chances[31:].tolist()) == ([-1] * 9, [0] * 9)
    assert arms[0] == pj.policy.choose(KEY, trained(films), XS[0], mask, np.zeros(601))[0]


@pytest.mark.parametrize("make", [small, films])
def test_nothing_is_chosen_if_nothing_can_be(make):
    state = trained(make)._replace(floor=np.float32(0.001))
    ones = np.ones(state.plan.arms)
    for x, mask, costs in [
        (XS[0], 0 * ones, ones),
        (np.nan * XS[0], ones, ones),
        (XS[0], ones, np.inf * ones),
    ]:
        assert list(map(float, pj.policy.choose(KEY, state, x, mask > 0, costs))) == [-1, 0]
        assert not pj.policy.probabilities(state, x, mask > 0, costs).any()


def test_a_cost_is_in_the_rewards_units():
    state = trained(small)._replace(alpha=np.float32(0))
    means, mask = np.asarray(pj.policy.predict(state, XS[0])[0], float), np.ones(3, bool)
    for arm in range(3):
        probs = pj.policy.probabilities(state, XS[0], mask, means - 0.02 * np.eye(3)[arm])
        assert probs[arm] > 0.95


def test_candidates_are_scored_as_the_policy_s_own_arms_are():
    state, ids = trained(films), np.array([5, 600, 77, 601, -1])
    everyone = np.asarray(pj.policy.predict(state, XS[0]))
    by_id = np.asarray(pj.policy.predict(state, XS[0], candidates=ids))
    by_both = np.asarray(pj.policy.predict(state, XS[0], candidates=ids, features=FILMS[ids % 601]))
    assert_close([by_id[:, :3], by_both[:, :3]], [everyone[:, ids[:3]]] * 2, 1e-4)
    assert (np.isnan(by_id[0]).tolist(), np.isnan(by_both[0]).tolist()) == (
        [0, 0, 0, 1, 1],
        [0, 0, 0, 1, 0],
    )
    probs = pj.policy.probabilities(state, XS[0], candidates=ids)
    assert_close(
        probs[:3],
        pj.policy.probabilities(state, XS[0], np.isin(np.arange(601), ids))[ids[:3]],
        1e-3,
    )


def test_any_of_many_arms_that_tie_can_be_chosen():
    blank = pj.policy.init(np.ones((601, 1)), None)
    assert_close(
        pj.policy.probabilities(blank, None, features=np.ones((100, 1))), np.full(100, 0.01), 1e-6
    )
    states = (blank._replace(rows=np.int32(rows)) for rows in range(150))
    assert sum(np.asarray(pj.policy.probabilities(each, None)) for each in states).all()


def test_shared_words_count_for_more_if_they_are_rare():
    words = [[1, 2], [1, 3], [1, 4], [5, 6], [1, np.nan]]
    state = pj.policy.init(
        words, [[1, 5, 0]], matches=[pj.policy.Match(range(3), range(2), tokens=True)]
    )
    means = np.asarray(pj.policy.predict(state, [1, 5, 0])[0])
    # A token weighs log((arms + 1)/(arms that have it + ½)), and an arm's weights have length 1.
    common, rare = np.log(6 / 4.5), np.log(6 / 1.5)
    assert_close(means[0] / means[3], common / np.hypot(common, rare) / 0.5**0.5, 1e-4)
    assert pj.policy.probabilities(state, [1, 5, 0])[4] == 0


@pytest.mark.slow
@pytest.mark.parametrize("count", [2001, 2200])
def test_an_index_shortlists_the_arms_that_a_plain_pass_does(count, monkeypatch):
    monkeypatch.setattr(catalogue, "_INDEXED_FLOATS", 1)
    rng = np.random.default_rng(count)
    zs = rng.normal(size=(count, 4)) * rng.lognormal(0, 0.5, (count, 1))
    zs[7] = np.nan
    state = pj.policy.init(zs, XS, rank=2)._replace(shared=trained(films).shared)
    mask, costs = rng.random(count) < 0.8, np.where(np.arange(count) == count - 1, -99.0, 0)
    mask[-1] = True
    assert state.catalogue.codes is not None
    score = jax.jit(lambda state, ask: scoring.scores(state, ask.checked(state)))
    for x in XS[:10]:
        found, places, _ = map(np.asarray, score(state, scoring.Ask(x, mask, costs)))
        everyone = np.asarray(score(state, scoring.Ask(x, mask, costs, np.arange(count)))[0])
        kept = places[~np.isnan(found)]
        assert len(set(kept)) == len(kept)
        assert_close(found[~np.isnan(found)], everyone[kept], 1e-3)
        assert set(np.argsort(-everyone)[:5]) <= set(kept)


def test_an_offer_of_no_arms_gives_no_arm():
    arms, chances = pj.policy.rank(KEY, trained(small), XS[0], 2, candidates=[])
    assert (arms.tolist(), chances.tolist()) == ([-1, -1], [0, 0])


@pytest.mark.slow
def test_an_arm_that_is_predicted_below_all_rewards_still_gets_tried():
    xs = np.tile(np.float32([[0], [1], [3], [3]]), (128, 1))
    # Arm 0 earns 1 and then 0, so its line falls below 0 where arm 1 has only ever earned 0.
    state = pj.policy.batch_update(
        pj.policy.init(2, xs), xs, np.tile([0, 0, 1, 1], 128), np.tile([1, 0, 0, 0], 128)
    )
    assert pj.policy.predict(state, [3])[0][0] < -0.3
    assert (
        pj.policy.probabilities(state._replace(alpha=np.float32(0)), [3], costs=[0, 0.15])[0] > 0.9
    )
