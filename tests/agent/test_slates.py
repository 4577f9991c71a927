"""`rank` and `predict`, for both kinds of agent."""

import collections
import copy

import films
import numpy as np
import pytest
import scipy.stats
from shop import ARMS, SAMPLE, logged

from psijax.agent import Agent
from psijax.agent.agent import parts_of, rank_many


def shop():
    agent = Agent(ARMS, SAMPLE, gamma=0.3)
    agent.learn_log(logged(60))
    return agent, SAMPLE.row(0, named=True)


def cinema():
    return films.trained(gamma=3, floor=0.005), {"genre": "war"}


@pytest.mark.parametrize("make", [shop, cinema])
def test_each_place_is_drawn_as_choose_would_from_the_arms_left(make):
    agent, context = make()
    assert copy.copy(agent).choose(context) == pytest.approx(copy.copy(agent).rank(context, 2)[0])
    for _ in range(3):
        left = agent.arms
        for arm, probability in agent.rank(context, 99):
            expected = agent.probabilities(context, left)[agent.arms.index(arm)]
            assert probability == pytest.approx(expected, rel=1e-4)
            left.remove(arm)
        assert not left
    assert agent.rank(context, 0) == []


@pytest.mark.parametrize("make", [shop, cinema])
def test_the_probabilities_are_the_frequencies(make):
    agent, context = make()
    slates = rank_many(copy.copy(agent), [context] * 4000, 2, None)
    singly = [agent.rank(context, 2) for _ in range(20)]
    assert [[arm for arm, _ in each] for each in singly] == [[a for a, _ in e] for e in slates[:20]]
    commonest = collections.Counter(first.arm for first, _ in slates).most_common(1)[0][0]
    seconds = [second.arm for first, second in slates if first.arm == commonest]
    others = [arm for arm in agent.arms if arm != commonest]
    for drawn, allowed in (([first.arm for first, _ in slates], agent.arms), (seconds, others)):
        probs = agent.probabilities(context, allowed)
        expected = len(drawn) * probs[probs > 0] / probs.sum()
        assert scipy.stats.chisquare([drawn.count(arm) for arm in allowed], expected).pvalue > 0.01


def test_predict_gives_each_arm_s_ridge_regression():
    agent, log = Agent(ARMS, SAMPLE, rank=100), logged(200)
    agent.learn_log(log)
    encode, rewards = parts_of(agent).encoder.one, log["reward"].to_numpy()
    xs, origin = np.array([encode(row) for row in log[:, :3].to_dicts()], float), rewards[0]
    found = agent.predict(log[0, :3], allowed=["film", "news"])
    assert found.columns == ["arm", "mean", "width"]
    assert found["arm"].to_list() == ["news", "film"]
    for arm, mean, width in found.rows():
        own = (log["arm"] == arm).to_numpy()
        solved = np.linalg.solve(6 * np.eye(xs.shape[1]) + xs[own].T @ xs[own], xs[0])
        assert mean == pytest.approx(
            origin + solved @ xs[own].T @ (rewards[own] - origin), abs=1e-3
        )
        assert width == pytest.approx(rewards.std() * np.sqrt(solved @ xs[0]), rel=1e-3)


def test_predict_keeps_ids_of_mixed_types():
    assert Agent([1, "a", (2, 3)]).predict({})["arm"].to_list() == [1, "a", (2, 3)]
