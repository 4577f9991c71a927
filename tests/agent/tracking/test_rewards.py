"""Rewards that are retried, corrected, early or missing, and decisions that were not shown."""

import warnings

import numpy as np
import pytest
from films import cinema, viewers
from hypothesis import given
from hypothesis import strategies as st
from tracked import beliefs, on_both_stores, shop, sql

from psijax.agent import InputError
from psijax.agent.tracking.stores import decisions
from psijax.agent.tracking.stores.schema import Rules

pytestmark = on_both_stores
ANYONE = {"age": 30, "city": "Oslo"}


def finished(tracker, clock, *columns):
    clock.now += 600
    return tracker.log().select(columns or ("id", "reward")).rows()


def test_an_event_counts_once_and_gets_the_same_answer_from_any_worker(track, clock, home):
    first, second = track(shop()), track()
    one, other = first.choose(ANYONE).id, first.choose(ANYONE).id
    for tracker, event in [(first, "e"), (second, "e"), (first, 7), (second, 7.0), (first, "7")]:
        assert tracker.reward(one, 1, event_id=event)
    assert second.reward(other, 5, event_id="e")
    assert finished(first, clock) == [(one, 2), (other, 5)]
    for _ in range(2):
        assert second.reward(one, 1, event_id="e")
        assert not second.reward(one, 1, event_id="late")
    assert sql(home, "SELECT rewards, late_rewards FROM decisions ORDER BY number")[0] == (2, 1)
    with pytest.raises(InputError, match="event_id must be one text or number"):
        first.reward(one, 1, event_id="")


def test_rewards_are_combined_by_the_rule_of_their_decision_s_time(track, clock):
    tracker = track(shop(), default=-9)
    rules = {"sum": sum, "first": lambda own: own[0], "last": lambda own: own[-1], "max": max}
    workers = {}

    @given(st.sampled_from([*rules]), st.lists(st.tuples(st.integers(0, 3), st.integers(-5, 5))))
    def check(rule, events):
        workers[rule] = workers.get(rule) or track()
        tracker._store.configure(Rules(combine=rule))
        id, firsts = tracker.choose(ANYONE).id, {}
        tracker._store.configure(Rules(combine="first"))
        for event, reward in events:
            assert workers[rule].reward(id, reward, event_id=event)
            firsts.setdefault(event, reward)
        expected = rules[rule]([*firsts.values()]) if firsts else -9
        assert finished(tracker, clock)[-1] == (id, expected)

    check()


def test_a_rating_is_corrected_and_answers_without_one_are_skipped(track, clock):
    track(shop(), combine="last", default="skip").close()
    tracker, expected = track(), shop()
    rated, _, zero = (tracker.choose(ANYONE) for _ in range(3))
    for id, rating in [(rated.id, 5), (rated.id, 2), (zero.id, 0)]:
        assert tracker.reward(id, rating)
    later = track(default=1).choose(ANYONE)
    assert finished(tracker, clock) == [(rated.id, 2), (zero.id, 0), (later.id, 1)]
    for ticket, reward in [(rated, 2), (zero, 0), (later, 1)]:
        expected.learn(ANYONE, ticket.arm, reward)
    assert (beliefs(tracker.agent), tracker.agent.skipped) == (beliefs(expected), 0)


def test_a_cancelled_decision_is_not_learnt_and_a_fallback_is_but_is_not_evaluated(track, clock):
    tracker, expected = track(shop()), shop()
    unseen, fallback, shown = (tracker.choose(ANYONE, ["news"]) for _ in range(3))
    assert tracker.reward(unseen.id, 3)
    for _ in range(2):
        assert (tracker.cancel(unseen.id), tracker.cancel(fallback.id, served="film")) == (1, 1)
    rewards = [tracker.reward(each.id, at) for at, each in enumerate((unseen, fallback, shown))]
    assert rewards == [False, True, True]
    with pytest.raises(InputError, match="'radio' is unknown"):
        tracker.cancel(shown.id, served="radio")
    rows = finished(tracker, clock, "arm", "probability", "reward")
    assert rows == [("film", None, 1), ("news", 1, 2)]
    assert (tracker.cancel(unseen.id), tracker.cancel(shown.id)) == (True, False)
    expected.learn(ANYONE, "film", 1)
    expected.learn(ANYONE, "news", 2)
    (from_log := shop()).learn_log(tracker.log())
    assert beliefs(track().agent) == beliefs(expected) == beliefs(from_log)
    with pytest.warns(UserWarning, match="too few"):
        found = shop().evaluate(tracker.log(), policy="uniform")
    assert (found.rows, found.ips.value) == (1, 2)


def test_a_slate_keeps_the_arms_above_a_cancelled_place_and_a_candidate_is_served(track, clock):
    tracker, expected, (viewer,) = track(cinema()), cinema(), viewers(1)
    first, second, third = tracker.rank(viewer, 3)
    served = {"film": "new", "genre": "war"}
    assert (tracker.cancel(first.id), tracker.cancel(third.id, served)) == (True, True)
    tracker.reward(third.id, 4)
    rows = finished(tracker, clock, "arms_above", "arm", "place")
    assert rows == [(f"[{first.arm}]", str(second.arm), 2), (None, "new", 3)]
    expected.learn(viewer, second.arm, 0, place=2)
    expected.learn(viewer, served, 4, place=3)
    (from_log := cinema()).learn_log(tracker.log())
    for agent in (tracker.agent, from_log):
        assert beliefs(agent, [viewer]) == beliefs(expected, [viewer])


def test_what_comes_before_its_decision_counts_for_one_wait(track, clock, home):
    first, second = track(shop()), track()
    assert not first.reward("old", 9)
    clock.now += 600
    for id, event in [("a", "e"), ("a", "e"), ("a", None), ("b#2", None), (7.0, None)]:
        assert not first.reward(id, 2, event_id=event)
    assert not first.cancel("c")
    for id in ("old", "a", "c", 7):
        second.choose(ANYONE, id=id)
    second.rank(ANYONE, 3, id="b")
    assert first.reward("a", 2, event_id="e")
    expected = [("old", 0), ("a", 4), ("7", 2), ("b", 0), ("b#2", 2), ("b#3", 0)]
    assert finished(first, clock) == expected
    assert sql(home, "SELECT unknown_rewards, (SELECT count(*) FROM early) FROM progress") == [
        (1, 0)
    ]


def test_what_is_kept_of_unknown_ids_is_bounded(track, home, monkeypatch):
    monkeypatch.setattr(decisions, "_MOST_EARLY", 5)
    tracker = track(shop())
    for id in (*range(20), "long" * 1000):
        tracker.reward(id, 1)
    assert sql(home, "SELECT id FROM early ORDER BY number") == [(str(n),) for n in range(15, 20)]


def test_a_whole_number_finds_its_decision_as_a_float_too(track, clock):
    tracker = track(shop())
    for id in (7, 8.0, "9", "9.0"):
        tracker.choose(ANYONE, id=id)
    for id, reward in [(7.0, 1), (np.float32(7), 2), ("7.0", 4), (8, 1), ("8.0", 2), ("9.0", 5)]:
        assert tracker.reward(id, reward)
    assert finished(tracker, clock) == [("7", 7), ("8.0", 3), ("9", 0), ("9.0", 5)]


def test_an_id_that_is_used_again_for_another_request(track):
    tracker = track(shop())
    ticket = tracker.choose(ANYONE, iter(["news", "film"]), id="x", exclude="film")
    with pytest.warns(UserWarning, match="'x' was used before, with other values in the context"):
        assert tracker.choose({"age": 70}, ["news", "film"], "x", exclude="film") == ticket
    with pytest.warns(UserWarning, match="with other arms on offer"):
        assert tracker.choose(ANYONE, id="x") == ticket
    for limits in ({"allowed": ["film"]}, {"exclude": ["news"]}):
        with pytest.raises(InputError, match="its arm 'news' is not allowed now"):
            tracker.choose(ANYONE, id="x", **limits)
    tracker.remove_arms(["news"])
    with pytest.raises(InputError, match="is not allowed now"):
        tracker.choose({}, id="x")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = {"city": "Oslo", "member": None, "age": 30.0}
        assert tracker.choose(again, {"film", "news"}, "x", exclude=["film"]) == ticket


def test_exclusions_and_costs_are_followed_and_logged(track, clock):
    tracker, agent = track(shop(costs={"film": 0.1})), shop(costs={"film": 0.1})
    requests = [{"exclude": ["news", "sport"]}, {"exclude": "film"}, {}] * 40
    for at, limits in enumerate(requests):
        ticket = tracker.choose(ANYONE, **limits)
        assert ticket.probability == pytest.approx(
            agent.probabilities(ANYONE, **limits)[agent.arms.index(ticket.arm)]
        )
        tracker.reward(ticket.id, at % 5)
    clock.now += 600
    found = agent.evaluate(log := tracker.log(), policy="current")
    assert found.ips.value == pytest.approx(log["reward"].mean(), rel=1e-4)
    assert log["decision_excluded", "decision_cost"].rows()[:2] == [
        ('["news", "sport"]', 0.1),
        ('["film"]', None),
    ]
    dear = [tracker.choose(ANYONE, costs={"news": 50, "film": 60, "sport": 2}) for _ in range(9)]
    assert finished(tracker, clock, "arm", "decision_cost")[-9:] == [("sport", 2)] * len(dear)
    agent.learn_log(tracker.log())
    assert agent.costs == {"film": 0.1}


def test_a_worker_that_takes_only_rewards_follows_a_wider_range(track):
    first, second = track(shop(reward_range=(0, 1))), track()
    ticket = first.choose(ANYONE)
    with pytest.raises(InputError, match="would not add up to a number from 0 to 1"):
        second.reward(ticket.id, 5)
    first.agent.reward_range = 0, 5
    assert second.reward(ticket.id, 5)


def test_a_worker_warns_once_when_rewards_stop(track, clock):
    tracker, rng = track(shop(), wait=1), np.random.default_rng(0)

    def play(rounds, rate):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(rounds):
                clock.now += 1
                ticket = tracker.choose(ANYONE)
                assert rng.random() >= rate or tracker.reward(ticket.id, 1)
        return [str(each.message) for each in caught]

    assert play(100, 0) + play(200, 0.67) == []
    (warning,) = play(200, 0)
    assert "rewards seem to have stopped" in warning
    assert play(100, 0.67) == []
