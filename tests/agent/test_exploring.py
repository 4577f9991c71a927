"""Noisy rewards: no arm is starved, and the draws have the probabilities that are logged."""

import collections
import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.stats
from shop import ARMS, SAMPLE, logged, visitors

from psijax.agent import Agent

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def play(agent, rates, rounds, seed, batch=100):
    """Return how often each arm is chosen."""
    rng, counts = np.random.default_rng(seed), np.zeros(len(rates))
    for _ in range(rounds // batch):
        arms = rng.choice(len(rates), batch, p=(probs := agent.probabilities({})) / probs.sum())
        agent.learn_log({"arm": arms, "reward": rng.random(batch) < np.array(rates)[arms]})
        counts += np.bincount(arms, minlength=len(rates))
    return counts


@pytest.mark.slow_but_first
@pytest.mark.parametrize("seed", range(3))
def test_an_arm_that_was_unlucky_at_first_comes_back(seed):
    agent = Agent(range(3))
    agent.learn_log({"arm": [0, 1, 2] * 100, "reward": [1, 1, 0] * 3 + [0] * 291})
    assert play(agent, [0.02, 0.02, 0.04], 20_000, seed, batch=200)[2] > 10_000


@pytest.mark.slow_but_first
@pytest.mark.parametrize("seed", range(3))
def test_a_better_arm_that_comes_late_takes_over(seed):
    agent = Agent([0])
    agent.learn_log({"arm": [0] * 20_000, "reward": ([1] + [0] * 19) * 1000})
    agent.add_arms([1])
    agent.learn_log({"arm": [1] * 16, "reward": [0] * 16})
    assert play(agent, [0.05, 0.1], 5000, seed)[1] > 4000


@pytest.mark.parametrize("sample", [None, SAMPLE])
def test_it_recovers_from_an_outlier_as_its_first_reward(sample):
    agent, rng, chosen = Agent(range(3), sample, half_life=50), np.random.default_rng(0), []
    agent.learn({}, 0, -30_000)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a reward lies")
        for context in visitors(1500).to_dicts():
            context = {} if sample is None else context
            chosen.append(arm := agent.choose(context).arm)
            agent.learn(context, arm, -rng.normal([300, 100, 200][arm], 20))
    assert chosen[1000:].count(1) > 450


def test_learning_only_clicks_gets_one_warning():
    agent, rng = Agent(range(3)), np.random.default_rng(0)

    def serve():
        for _ in range(2000):
            if rng.random() < [0.02, 0.05, 0.2][arm := agent.choose({}).arm]:
                agent.learn({}, arm, 1)

    with pytest.warns(UserWarning, match="If only clicks are learnt") as caught:
        serve()
    assert len(caught) == 1
    late = Agent(range(3))
    for arm, _ in late.choose_many([{}] * 500):
        late.learn({}, arm, 0)


def assert_uniform(values, kinds):
    counts = collections.Counter(values)
    assert len(counts) == kinds
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 0.001


def test_two_agents_with_one_seed_draw_independently():
    def run():
        titles, images = Agent(["long", "short"]), Agent(["cat", "dog"])
        return [(titles.choose({}).arm, images.choose({}).arm) for _ in range(800)]

    assert_uniform(run(), 4)
    assert run() == run()


def test_copies_of_an_agent_draw_by_the_context_and_the_id():
    saved = pickle.dumps(agent := Agent(ARMS, SAMPLE))
    assert_uniform([pickle.loads(saved).choose(row).arm for row in SAMPLE.to_dicts()], 3)
    by_id = [copy.copy(agent).choose({}, id=number).arm for number in range(200)]
    assert_uniform(by_id, 3)
    table = {"visit": [f"{number}" for number in range(200)]} | dict.fromkeys(
        SAMPLE.columns, [None] * 200
    )
    agent._choices_wait = False  # as no copy knows of the others' choices
    assert [each.arm for each in agent.choose_many(table, id="visit")] == by_id


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    "setting", [{"floor": 0.2}, {"alpha": 5}, {"gamma": 0.5}, {"half_life": 30}]
)
def test_a_setting_that_is_changed_is_used_and_saved(tmp_path, setting):
    ((name, value),) = setting.items()
    changed, made_so, plain = (
        Agent(ARMS, SAMPLE),
        Agent(ARMS, SAMPLE, **setting),
        Agent(ARMS, SAMPLE),
    )
    setattr(changed, name, value)
    for agent in (changed, made_so, plain):
        agent.learn_log(logged(300))
    changed.save(tmp_path / "agent")
    assert getattr(Agent.load(tmp_path / "agent"), name) == value
    found = [agent.probabilities(SAMPLE).tolist() for agent in (changed, made_so, plain)]
    assert found[0] == found[1] != found[2]


def test_other_settings_are_refused():
    agent = Agent(ARMS)
    for name in ("rank", "ridge", "seed", "epsilon", "halflife", "flor", "kinds"):
        with pytest.raises(AttributeError, match=name):
            setattr(agent, name, 3)
    with pytest.raises(ValueError, match="floor must be a number from 0 to 1"):
        agent.floor = 2
    agent.team = "growth"
    assert (agent.floor, agent.team) == (0, "growth")
