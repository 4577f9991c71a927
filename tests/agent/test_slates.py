"""`rank` and `predict`, for both kinds of agent."""

import collections
import copy

import films
import numpy as np
import pytest
import scipy.stats
from shop import ARMS, SAMPLE, logged, rates

from psijax.agent import Agent
from psijax.agent.agent import rank_many
from psijax.agent.offers import Limits


def shop():
    agent = Agent(ARMS, SAMPLE, gamma=0.3)
    agent.learn_log(logged(60))
    return agent, SAMPLE.row(0, named=True)


def cinema():
    return films.trained(gamma=3, floor=0.005), {"genre": "war"}


@pytest.mark.slow
@pytest.mark.parametrize("make", [shop, cinema])
def test_each_place_is_drawn_as_choose_would_from_the_arms_left(make):
    agent, context = make()
    assert copy.copy(agent).choose(context) == pytest.approx(copy.copy(agent).rank(context, 2)[0])
    for _ in range(3):
        left, before = agent.arms, copy.copy(agent)
        for arm, probability in agent.rank(context, 99):
            expected = before.probabilities(context, left)[agent.arms.index(arm)]
            assert probability == pytest.approx(expected, rel=1e-3)
            left.remove(arm)
        assert not left
    assert agent.rank(context, 0) == []


@pytest.mark.slow
@pytest.mark.parametrize("make", [shop, cinema])
def test_the_probabilities_are_the_frequencies(make):
    agent, context = make()
    agent._choices_wait = False  # so that all requests have the same probabilities
    (twin := copy.copy(agent))._choices_wait = False
    slates = rank_many(twin, [context] * 4000, 2, Limits())
    singly = [agent.rank(context, 2) for _ in range(20)]
    assert [[arm for arm, _ in each] for each in singly] == [[a for a, _ in e] for e in slates[:20]]
    commonest = collections.Counter(first.arm for first, _ in slates).most_common(1)[0][0]
    seconds = [second.arm for first, second in slates if first.arm == commonest]
    others = [arm for arm in agent.arms if arm != commonest]
    for drawn, allowed in (([first.arm for first, _ in slates], agent.arms), (seconds, others)):
        probs = agent.probabilities(context, allowed)
        expected = len(drawn) * probs[probs > 0] / probs.sum()
        assert scipy.stats.chisquare([drawn.count(arm) for arm in allowed], expected).pvalue > 0.01


def test_predict_gives_the_rates_within_its_widths():
    agent, context = Agent(ARMS, SAMPLE), SAMPLE[0].with_columns(age=70)
    agent.learn_log(logged(3000))
    found = agent.predict(context, allowed=["film", "news"])
    assert found.columns == ["arm", "mean", "width"]
    assert found["arm"].to_list() == ["news", "film"]
    assert (
        np.abs(found["mean"].to_numpy() - rates(context)[0, ::2]) < 3 * found["width"].to_numpy()
    ).all()
    assert found["width"].max() < 0.06


def test_predict_keeps_ids_of_mixed_types():
    assert Agent([1, "a", (2, 3)]).predict({})["arm"].to_list() == [1, "a", (2, 3)]
