"""Costs, budgets, exclusions, places, weights and the range of rewards, for both kinds of agent."""

import collections
import copy

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shop import ARMS, SAMPLE, logged, rates

from psijax.agent import Agent, InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ONE = {"age": 70, "city": "Lima", "member": True}


def with_ids(arms, sample=None, **settings):
    return Agent(arms, sample, **settings)


def with_features(arms, sample=None, **settings):
    table = [{"id": arm, "size": at % 2} for at, arm in enumerate(arms)]
    return Agent(table, sample, arm_id="id", **settings)


both = pytest.mark.parametrize("make", [with_ids, with_features])


def play(agent, rates, rounds, seed=0, **request):
    """Return the arms, which are numbers, of rounds with no context."""
    rng, arms = np.random.default_rng(seed), []
    for _ in range(rounds):
        arms.append(arm := agent.choose({}, **request).arm)
        agent.learn({}, arm, float(rng.random() < rates[arm]))
    return np.array(arms)


@both
def test_a_cost_is_in_the_rewards_units_and_a_request_can_have_its_own(make, tmp_path):
    agent = make(range(3), costs={"0": 0.6})
    agent.learn_log({"arm": [0, 1, 2] * 99, "reward": [3, 2.5, 2] * 99})
    agent.save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    assert (agent.costs, agent.choose({}).arm, agent.choose({}, costs={0: 0.4}).arm) == (
        {0: 0.6},
        1,
        0,
    )
    assert agent.predict({})["mean"].arg_max() == 0
    assert [each.arm for each in agent.choose_many([{}], costs={1: 9, 2: -1})] == [2]
    agent.remove_arms([0])
    agent.add_arms([{"id": 7, "size": 0}] if agent.arm_kinds else [7], costs={7: 99})
    assert (agent.costs, agent.probabilities({}).round(3).tolist()) == ({7: 99}, [1, 0, 0])


@both
@pytest.mark.parametrize("is_the_request_s", [False, True])
def test_a_budget_is_met_with_true_probabilities(make, is_the_request_s):
    rule = {"costs": {0: 0.015, 1: 0.001}, "budget": 0.004}
    agent, request = (make(range(3)), rule) if is_the_request_s else (make(range(3), **rule), {})
    arms = play(agent, [0.9, 0.6, 0.1], 2500, **request)
    assert np.array([0.015, 0.001, 0])[arms].mean() == pytest.approx(0.004, rel=0.05)
    probs = agent.probabilities({}, **request)
    arm, probability = agent.choose({}, **request)
    assert probability == pytest.approx(probs[arm], rel=1e-4)


def test_excluding_is_allowing_the_others_in_every_call():
    agent = Agent(ARMS, SAMPLE, gamma=1)
    agent.learn_log(logged(100))
    expected = agent.probabilities(ONE, ["sport", "film"])
    table = [ONE | {"seen": "news"}, ONE | {"seen": None}, ONE | {"seen": "film|news"}]
    for found in (
        agent.probabilities(ONE, exclude="news"),
        agent.probabilities([ONE], ARMS, exclude={"news"})[0],
        agent.probabilities(table, exclude="seen")[0],
        agent.probabilities(table[0], exclude="seen"),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert copy.copy(agent).rank(ONE, exclude=["news"]) == agent.rank(ONE, allowed=ARMS[1:])
    assert agent.choose_many(table, exclude="seen")[2] == ("sport", 1)
    assert agent.predict(ONE, exclude=["sport"])["arm"].to_list() == ["news", "film"]


@pytest.mark.slow
@both
def test_it_can_leave_out_what_it_does_not_know(make):
    agent = make(ARMS, SAMPLE, unknown="ignore")
    agent.learn_log(logged(50).with_columns(new=1))
    agent.learn(ONE | {"new": {"a": [1]}}, "news", 1)
    expected = agent.probabilities(ONE)
    np.testing.assert_array_equal(
        agent.probabilities(ONE | {"new": 1}, exclude=["x"], costs={"y": 1}), expected
    )
    agent.unknown = "raise"
    with pytest.raises(InputError, match="unknown column 'new'"):
        agent.choose(ONE | {"new": 1})


@both
@pytest.mark.parametrize(("at", "wild"), [(0, 5000), (0, -30_000), (1000, 5000), (1000, -30_000)])
def test_one_wild_reward_gets_a_warning_and_does_no_lasting_harm(make, at, wild):
    agent = make(range(3))

    def with_it():
        agent.learn({}, int(wild > 0), wild)
        play(agent, [0.6, 0.4, 0.3], 20 * (at == 0))

    play(agent, [0.6, 0.4, 0.3], at)
    with pytest.warns(UserWarning, match="a reward lies over a hundred times outside") as caught:
        with_it()
    assert len(caught) == 1
    assert np.mean(play(agent, [0.6, 0.4, 0.3], 2000, seed=1)[1000:] == 0) > 0.9


def test_a_reward_in_the_range_is_learnt_in_full_and_any_other_is_refused():
    agent = Agent(range(3), reward_range=(0, 5000))
    agent.learn_log({"arm": [0] * 100, "reward": [0, 1] * 49 + [0, 5000]})
    assert agent.predict({})["mean"][0] == pytest.approx(50.49, rel=0.1)
    with pytest.raises(InputError, match="from 0 to 5000, the agent's reward_range, got -1"):
        agent.learn({}, 0, -1)
    with pytest.raises(InputError, match=r"row 2, column 'reward'.*reward_range"):
        agent.learn_log({"arm": [0, 0], "reward": [1, 5001]})


def test_a_weight_counts_as_so_many_rows():
    agent = Agent(range(3))
    agent.learn_log({"arm": [0] * 900, "reward": [1, 0, 1] * 300, "w": [1, 9, 0] * 300}, weight="w")
    _, mean, width = agent.predict({}).row(0)
    assert (agent.rows, mean, width) == (
        600,
        pytest.approx(0.1, 0.02),
        pytest.approx(0.3 / 3000**0.5, 0.1),
    )


@pytest.mark.slow
@both
def test_with_places_the_best_arm_comes_first(make):
    for seed in range(3):
        agent, rng, firsts = make(range(4), seed=seed), np.random.default_rng(seed), []
        for _ in range(1200):
            slate = [each.arm for each in agent.rank({}, 3)]
            firsts.append(slate[0])
            for place, arm in enumerate(slate, 1):
                agent.learn(
                    {}, arm, rng.random() < [0.16, 0.18, 0.2, 0.3][arm] / place, place=place
                )
        assert np.mean(np.array(firsts[-400:]) == 3) > 0.6


@both
def test_choices_that_wait_keep_a_bad_new_arm_from_being_shown_again_and_again(make):
    agent, rng, waiting = make(range(3)), np.random.default_rng(0), collections.deque()
    play(agent, own := [0.5, 0.4, 0.3, 0.1], 2000)
    agent.add_arms([{"id": 3, "size": 1}] if agent.arm_kinds else [3])
    for step in range(3000):
        waiting.append(agent.choose({}).arm)
        if step >= 2000:
            agent.learn({}, arm := waiting[step - 2000], rng.random() < own[arm])
    assert waiting.count(3) < 200


@pytest.mark.slow
@both
def test_it_tries_what_an_old_rule_never_did(make):
    rng, pays = np.random.default_rng(0), np.array([[0.05, 0.03], [0.4, 0.3]])
    members, luck = rng.integers(2, size=22_000), rng.random(22_000)
    old = members[:20_000]
    agent, arms = make(range(2), {"member": members[:500] > 0}), []
    agent.learn_log({"member": old > 0, "arm": old, "reward": luck[:20_000] < pays[old, old]})
    for member, own in zip(members[20_000:].tolist(), luck[20_000:], strict=True):
        arm = agent.choose(context := {"member": bool(member)}).arm
        agent.learn(context, arm, own < pays[member, arm])
        arms += [arm] * member
    assert np.mean(arms[-400:]) < 0.5


@pytest.mark.slow
@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(",;\t"),
    st.sampled_from([str, str.upper, str.title]),
)
def test_a_log_gives_the_same_agent_however_it_is_saved(tmp_path, encoding, separator, case):
    rng = np.random.default_rng(0)
    more = {
        "slot": rng.integers(1, 4, 40),
        "times": rng.integers(1, 9, 40) / 4,
        "price": rng.integers(9, size=40) / 100,
    }
    log, roles = (
        logged(40).with_columns(**more),
        {"place": "slot", "weight": "times", "cost": "price"},
    )
    text = log.rename(case).write_csv(separator=separator)
    (tmp_path / "log.csv").write_text(
        text.replace(".", ",") if separator == ";" else text, encoding
    )
    agents = [Agent(ARMS, SAMPLE) for _ in range(2)]
    for agent, source in zip(agents, (log, tmp_path / "log.csv"), strict=True):
        agent.learn_log(source, **roles)
    own = log.filter(pl.col("arm") == "film")
    assert agents[1].costs["film"] == pytest.approx(np.average(own["price"], weights=own["times"]))
    np.testing.assert_array_equal(*(each.probabilities(SAMPLE) for each in agents))


@pytest.mark.slow
def test_any_rule_can_be_evaluated(tmp_path):
    agent, log = Agent(ARMS, SAMPLE), logged(5000)
    log.write_csv(tmp_path / "log.csv")

    def rule(context):
        assert {*map(type, context.values())} == {float, str, bool}
        return "news" if context["age"] > 55 else {"sport": 0.5, "film": 0.5}

    probs = np.where((log["age"] > 55).to_numpy()[:, None], [1, 0, 0], [0, 0.5, 0.5])
    weights = probs[np.arange(5000), [*map(ARMS.index, log["arm"])]] / log["probability"].to_numpy()
    for source in (log, tmp_path / "log.csv"):
        found = agent.evaluate(source, policy=rule)
        assert (found.policy, found.ips.value) == (
            "given",
            pytest.approx(np.mean(weights * log["reward"].to_numpy()), 1e-4),
        )
        assert (
            found.doubly_robust.low
            < np.sum(probs * rates(log), axis=1).mean()
            < found.doubly_robust.high
        )
