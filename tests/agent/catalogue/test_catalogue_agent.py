"""An agent whose arms have features."""

import copy
import json
import pickle
import threading

import chex
import numpy as np
import pandas as pd
import polars as pl
import pytest
from films import cinema, films, rate, shown, trained, viewers

from psijax.agent import Agent, InputError
from psijax.agent.agent import core_of
from psijax.policy.parts import catalogue

WAR = {"genre": "war"}


def serve(agent, rounds, worth=lambda click: click):
    rng, decisions = np.random.default_rng(0), []
    for viewer in viewers(rounds):
        decisions.append(agent.choose(viewer))
        agent.learn(viewer, arm := decisions[-1].arm, worth(int(rng.random() < rate(viewer, arm))))
    return decisions


def moments(agent, **offer):
    return agent.predict(WAR, **offer)["mean", "width"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("count", [60, 2000])
def test_it_finds_the_best_arms_and_ranks_new_ones_by_their_features(count):
    agent = cinema(count)
    arms = [arm for arm, _ in serve(agent, 600)]
    assert np.mean([*map(rate, viewers(600), arms)][300:]) > 0.7
    agent.add_arms(films(3, first=6003))
    agent.remove_arms(range(count))
    assert (agent.arms, agent.choose(WAR).arm) == ([6003, 6004, 6005], 6004)


@pytest.mark.slow
def test_with_little_noise_it_does_not_settle_on_the_first_good_kind():
    arms, found = np.arange(2000), []
    for seed in range(5):
        worths = (rng := np.random.default_rng(seed)).permutation(np.linspace(0, 1, 16))
        agent = Agent({"id": arms, "kind": [f"k{at % 16}" for at in arms]}, seed=seed, arm_id="id")
        for _ in range(300):
            arm = agent.choose({}).arm
            agent.learn({}, arm, worths[arm % 16] + 0.02 * rng.normal())
        found.append(worths[agent.predict({})["mean"].arg_max() % 16])
    assert np.mean(found) > 0.8


def test_it_predicts_the_rates_within_its_widths():
    found = trained().predict(WAR)
    errors = (found["mean"] - pl.Series([rate(WAR, arm) for arm in found["arm"]])).abs()
    assert found["arm"].to_list() == list(range(60))
    assert errors.mean() < 0.1
    assert (errors < 2 * found["width"]).all()
    assert found["width"].max() < 0.4


@pytest.mark.slow
def test_a_log_is_learnt_as_its_rows_are_in_any_of_its_forms(tmp_path):
    log, table = pl.DataFrame(shown(80)).drop("p").to_dicts(), films(60).to_dicts()
    singly = cinema()
    for row in log:
        singly.learn({"genre": row["genre"]}, row["arm"], row["reward"])
    offers = [row | {"offered": [table[row["arm"]], {"film": 99}]} for row in log]
    spelt = [row | {"offered": json.dumps(row["offered"])} for row in offers]
    pl.DataFrame(spelt).write_csv(tmp_path / "log.csv")
    for source, allowed in [
        (log, None),
        ([row | {"arm": table[row["arm"]]} for row in log], None),
        (offers, "offered"),
        (pl.DataFrame(offers), "offered"),
        (tmp_path / "log.csv", "offered"),
    ]:
        (together := cinema()).learn_log(source, allowed=allowed)
        np.testing.assert_allclose(moments(together), moments(singly), atol=1e-4)


@pytest.mark.slow
def test_the_rewards_level_and_scale_do_not_matter():
    plain, scaled = cinema(), cinema()
    for row in shown(80):
        plain.learn(WAR, row["arm"], row["reward"])
        scaled.learn(WAR, row["arm"], 1e6 * row["reward"] - 5e7)
    np.testing.assert_allclose(moments(scaled), moments(plain) * 1e6 - [5e7, 0], rtol=1e-3)
    np.testing.assert_allclose(scaled.probabilities(WAR), plain.probabilities(WAR), atol=1e-3)


@pytest.mark.slow
def test_candidates_are_scored_as_arms_are_and_leave_nothing_behind(compilations, tmp_path):
    agent, twin, new = trained(), trained(), films(4, first=100)
    twin.add_arms(new)
    expected = moments(twin, allowed=[103, 100, 101, 102])
    for given in (new, new.to_dicts(), new.to_dict(as_series=False)):
        np.testing.assert_allclose(moments(agent, candidates=given), expected, atol=1e-5)
    bare = moments(agent, candidates=[{"film": 7}, {"film": "3"}])
    np.testing.assert_allclose(bare, moments(agent)[[7, 3]], atol=1e-5)

    agent.learn(WAR, {"film": agent.choose(WAR, candidates=new).arm}, 0)
    compilations.clear()
    for count in range(1, 65):
        offered = films(count, first=1000 * count).to_dicts()
        arm = agent.choose(WAR, candidates=offered).arm
        agent.learn(WAR, offered[arm % 1000], rate(WAR, arm))
    assert not compilations
    assert (len(agent.arms), agent.rows, rate(WAR, arm)) == (60, 565, pytest.approx(0.8))
    with pytest.raises(ValueError, match=r"is unknown.*dict"):
        agent.learn(WAR, arm, 1)


@pytest.mark.slow
def test_new_features_replace_the_old_and_a_late_reward_can_name_the_old():
    agent = trained()
    before = moments(agent)
    agent.add_arms([{"film": "0", "genre": "war", "free": 1}])
    after = moments(agent)
    assert (after[0, 0] - before[0, 0], agent.arms[0]) == (pytest.approx(0.7, abs=0.2), 0)
    np.testing.assert_array_equal(after[1:], before[1:])
    twin = trained()
    twin.learn(WAR, 0, 5)
    agent.learn(WAR, films(1), 5)
    np.testing.assert_allclose(moments(agent)[1:], moments(twin)[1:], atol=1e-6)
    agent.remove_arms([0])
    agent.learn(WAR, 0, 1)
    assert (agent.rows, agent.skipped) == (501, 1)


@pytest.mark.slow
def test_an_agent_that_outgrows_its_arms_slopes_keeps_the_rest():
    agent = trained()
    agent.add_arms(films(1940, first=60))
    assert agent.choose(WAR).arm % 6 == 4


@pytest.mark.slow
def test_the_floor_covers_every_allowed_arm():
    agent = trained(2000)
    assert 256 <= np.count_nonzero(agent.probabilities(WAR)) <= 320
    agent.floor = 1e-4
    probs = agent.probabilities(viewers(2), allowed=range(0, 120, 2))
    assert (probs[:, :120:2].min(), np.count_nonzero(probs)) == (pytest.approx(1e-4), 120)
    np.testing.assert_allclose(probs.sum(axis=1), 1)
    agent.floor = 0.01
    np.testing.assert_allclose(agent.probabilities(WAR), 1 / 2000, rtol=1e-5)
    assert agent.choose(WAR, np.arange(2000) == 77) == (77, 1)


@pytest.mark.slow
def test_it_follows_a_drift_with_a_half_life():
    keeps, forgets = trained(), trained(half_life=40)
    for agent in (keeps, forgets):
        flipped = pl.DataFrame(shown(200, seed=1)).with_columns(reward=1 - pl.col("reward"))
        agent.learn_log(flipped[:150], ignore="p")
        for genre, arm, reward, _ in flipped[150:].rows():
            agent.learn({"genre": genre}, arm, reward)
    gaps = [
        moments(each)[1::3, 0].mean() - moments(each)[::3, 0].mean() for each in (keeps, forgets)
    ]
    assert gaps[1] < -0.2 < 0 < gaps[0]


@pytest.mark.slow
def test_evaluate_weighs_rows_by_the_probabilities_that_choose_has():
    agent, log = trained(gamma=0.1), pl.DataFrame(shown(300, seed=1))
    probs, arms = agent.probabilities(log["genre",]), log["arm"].to_numpy()
    expected = np.mean(60 * probs[np.arange(300), arms] * log["reward"].to_numpy())
    offered = [row | {"offered": films(60).reverse().to_dicts()} for row in log.to_dicts()]
    for found in (
        agent.evaluate(log, probability="p"),
        agent.evaluate(offered, probability="p", allowed="offered"),
    ):
        assert (found.policy, found.ips.value) == ("current", pytest.approx(expected, rel=0.02))
    half = agent.evaluate(log, probability="p", policy="uniform", allowed=range(30, 60))
    assert half.snips.value == pytest.approx(log.filter(arms >= 30)["reward"].mean())
    with pytest.warns(UserWarning, match="too few"):
        given = agent.evaluate(log, probability="p", policy=np.eye(60)[40], allowed=range(30, 60))
    assert given.snips.value == pytest.approx(log.filter(arms == 40)["reward"].mean())
    with pytest.raises(ValueError, match="has learnt from rows of this log"):
        agent.evaluate(shown(500), probability="p", policy="current")


@pytest.mark.slow
def test_a_saved_copied_or_warmed_agent_goes_on_alike(tmp_path, compilations):
    agent = trained(half_life=40)
    agent.remove_arms([5])
    agent.save(tmp_path / "agent")
    twins = [Agent.load(tmp_path / "agent"), copy.copy(agent), pickle.loads(pickle.dumps(agent))]
    agent.warm_up(arms=100)
    compilations.clear()
    decisions = serve(twins.pop(0), 30)
    # With more slots, sums are rounded otherwise.
    assert [arm for arm, _ in serve(agent, 30)] == [arm for arm, _ in decisions]
    agent.add_arms(films(40, first=60))
    agent.rank(WAR, 9, allowed=range(6, 90))
    agent.save(tmp_path / "agent")
    assert not compilations
    assert [serve(each, 30) for each in twins] == [decisions] * 2


def test_threads_serve_while_the_arms_change():
    agent, failures = cinema(), []

    def work(job):
        try:
            job()
        except Exception as error:
            failures.append(error)

    def change():
        for arm in range(20):
            agent.remove_arms([arm])
            agent.add_arms(films(1, first=100 + arm))

    jobs = [change, *[lambda: serve(agent, 100)] * 3]
    threads = [threading.Thread(target=work, args=[job]) for job in jobs]
    [each.start() for each in threads], [each.join() for each in threads]
    assert (failures, agent.rows + agent.skipped, len(agent.arms)) == ([], 300, 60)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.add_arms(films(2)[[1, 1]]), "column 'film': the arm 1 is there twice"),
        (lambda a: a.add_arms(films(2).drop("free")), "no column 'free'"),
        (lambda a: a.add_arms(films(2).drop("film")), "no column 'film'"),
        (
            lambda a: a.choose(WAR, candidates=[{"film": 1, "x": 1}]),
            "unknown column 'x'. The arms'",
        ),
        (lambda a: a.add_arms(films(2).with_columns(x=1, free=pl.lit("?x"))), "expected a finite"),
        (lambda a: a.add_arms(films(2).with_columns(film=None)), "row 1.*the id is missing"),
        (lambda a: a.add_arms(films(70).with_columns(free=pl.lit("x"))), "expected a finite"),
        (lambda a: a.add_arms([70]), "must be a pandas or Polars frame"),
        (lambda a: a.choose(WAR, candidates=[]), "no candidates"),
        (lambda a: a.choose(WAR, candidates=[1]), "must be a dict that has 'film'"),
        (lambda a: a.choose(WAR, candidates=[{"film": 1}] * 2), "there twice"),
        (lambda a: a.choose(WAR, [1], candidates=films(1)), "not both"),
        (lambda a: a.choose(WAR, [70]), "the arm 70 is unknown"),
        (lambda a: a.rank(WAR, -1), "k must be"),
        (lambda a: a.learn(WAR, {"film": 1, "free": "x"}, 1), "the arm 1: column 'free'"),
        (lambda a: a.learn(WAR, films(2), 1), "one row, got 2"),
        (lambda a: a.learn_log(shown(9, count=999), ignore="p"), "row 1.*is unknown"),
        (lambda _: Agent(films(2)), "made with arm_id"),
        (lambda _: Agent([1]).choose({}, candidates=films(1)), "made with arm_id"),
        (lambda _: Agent(films(0), arm_id="film"), "has no rows"),
    ],
)
def test_bad_input_changes_nothing(call, message):
    agent = trained()
    twin = copy.copy(agent)
    with pytest.raises(InputError, match=message):
        call(agent)
    assert (repr(agent), agent.arms, serve(agent, 3)) == (repr(twin), twin.arms, serve(twin, 3))


def test_a_pandas_frame_without_arm_id_gets_a_warning():
    with pytest.warns(UserWarning, match="column names are taken as the arms"):
        assert Agent(pd.DataFrame({"film": [1]})).arms == ["film"]


def test_excluding_a_few_of_many_arms_is_a_plain_round(compilations):
    agent = trained(2000)
    best = [each.arm for each in agent.rank(WAR, 16)]
    agent.choose(WAR, range(1000))
    compilations.clear()
    later = [each.arm for each in agent.rank(WAR, 16, exclude=best)]
    assert agent.choose(WAR, range(1, 1800, 3), exclude=best).arm % 3 == 1
    assert (set(best) & set(later), compilations) == (set(), [])
    assert not agent.probabilities(WAR, exclude=best)[best].any()


def test_the_first_place_among_many_arms_is_that_of_choose():
    agent = trained(2000, gamma=1e-3)
    for _ in range(30):
        probs, twin = agent.probabilities(WAR), copy.copy(agent)
        first = agent.rank(WAR, 3)[0]
        assert first == twin.choose(WAR) == (first.arm, pytest.approx(probs[first.arm], rel=1e-3))


def test_any_of_many_candidates_that_tie_can_be_chosen():
    offered = [{"film": f"new {at}", "genre": "war", "free": 1} for at in range(100)]
    np.testing.assert_allclose(trained().probabilities(WAR, candidates=offered), 0.01, rtol=1e-3)


def test_candidates_have_the_costs_and_exclusions_of_their_ids():
    agent, offered = trained(costs={4: 9}), films(3, first=3).to_dicts() + films(1, 100).to_dicts()
    assert agent.choose(WAR, candidates=offered).arm == 100
    assert agent.choose(WAR, candidates=offered, exclude=[100, "old"], costs={4: 0}).arm == 4


@pytest.mark.slow
def test_a_catalogue_that_was_large_once_is_small_again(tmp_path):
    agent = trained(2000)
    before = moments(agent, allowed=range(1940, 2000))
    agent.remove_arms(range(1940))
    agent.learn(WAR, 7, 1)
    assert (core_of(agent).runtime.plan.arms, agent.skipped) == (120, 1)
    np.testing.assert_allclose(moments(agent), before, atol=1e-5)


@pytest.mark.slow
def test_codes_follow_the_arms_that_change_and_a_copy_keeps_its_own(monkeypatch):
    monkeypatch.setattr(catalogue, "_INDEXED_FLOATS", 1)
    agent = cinema(700)
    twin = copy.copy(agent)
    agent.remove_arms([3, 699])
    agent.add_arms(films(4, first=697).with_columns(free=9))
    for each, is_changed in ((agent, True), (twin, False)):
        state = core_of(each).runtime.policy()
        expected = catalogue.codes_of(state.plan, state.catalogue.rows)
        chex.assert_trees_all_close(state.catalogue.codes, expected, atol=1e-5)
        assert (state.catalogue.rows[3, -1] > 5) == is_changed
