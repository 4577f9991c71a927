"""A new model for a tracker that is in use, and the features that arms had at the time."""

import copy
import datetime
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from shop import ARMS, SAMPLE
from tracked import START, beliefs, on_both_stores, shop, traffic

from psijax.agent import Agent, InputError
from psijax.agent.agent import core_of
from psijax.agent.tracking import replacing, snapshots

pytestmark = on_both_stores
ANYONE = {"age": 30, "city": "Oslo"}


def taught(agent, *logs):
    for log in logs:
        agent.learn_log(log)
    return agent


@pytest.mark.slow
def test_a_bad_day_is_dropped_and_what_came_after_the_log_is_learnt(track, clock, tmp_path):
    first, second, idle = track(shop(), wait=10), track(), track()
    traffic([first, second], clock, 100)
    good = first.log().filter(~pl.int_range(pl.len()).is_between(30, 59))
    good.write_csv(tmp_path / "good.csv")
    taught(shop(), tmp_path / "good.csv").save(tmp_path / "new.npz")
    traffic([first, second], clock, 40, seed=3)
    waiting = second.choose(ANYONE)
    first.replace(Agent.load(tmp_path / "new.npz"))
    assert second.reward(waiting.id, 3)
    clock.now += 10
    expected = taught(shop(), good, (log := first.log())[90:])
    assert (len(log), log["reward"][-1], expected.rows) == (141, 3, 111)
    for tracker in (first, second, idle, track()):
        tracker.flush()
        assert beliefs(tracker.agent) == beliefs(expected)


def test_rolling_back_to_a_save_learns_what_came_since_or_only_from_a_time(track, clock):
    tracker = track(shop(), wait=1)
    traffic([tracker], clock, 41)
    saved = copy.copy(tracker.agent)
    traffic([tracker], clock, 40, seed=3)
    before = beliefs(tracker.agent)
    tracker.agent.gamma = 0
    tracker.replace(saved)
    assert (beliefs(tracker.agent), tracker.agent.gamma, saved.rows) == (before, 100, 40)
    tracker.replace(saved, since=datetime.datetime.fromtimestamp(START + 71, datetime.UTC))
    assert beliefs(track().agent) == beliefs(taught(copy.copy(saved), tracker.log()[70:]))
    tracker.prune(20)
    with pytest.warns(UserWarning, match="20 decisions were pruned from .* before this agent"):
        tracker.replace(saved)
    assert track().agent.rows == 60
    for wrong, problem in [("1", "since must be seconds"), (datetime.datetime.now(), "time zone")]:
        with pytest.raises(InputError, match=problem):
            tracker.replace(saved, since=wrong)
    with pytest.raises(InputError, match="agent must be an Agent"):
        tracker.replace("agent.npz")


def test_rows_that_cannot_be_recognised_get_a_warning(track, clock):
    tracker = track(shop(), wait=1)
    traffic([tracker], clock, 21)
    with pytest.warns(UserWarning, match="so it now learns all 20"):
        tracker.replace(taught(shop(), tracker.log().drop("id")))
    shifted = tracker.log().with_columns(pl.col("time") + pl.duration(days=1))
    with pytest.warns(UserWarning, match="so it now learns all 20"):
        tracker.replace(taught(shop(), shifted))


@pytest.mark.slow
def test_a_column_is_added_and_rolled_back_and_no_request_fails(track, clock, recwarn):
    first, second = track(shop(), wait=5), track()
    traffic([first], clock, 30)
    saved, before = copy.copy(first.agent), first.agent.predict(ANYONE)["mean"]
    first.agent.add_columns({"device": ["phone", "laptop"]})
    np.testing.assert_allclose(second.agent.predict(ANYONE)["mean"], before, atol=1e-5)
    second.choose(ANYONE | {"device": "phone"})
    first.replace(saved)
    second.choose(ANYONE | {"device": "laptop"})
    clock.now += 5
    assert first.log()["device"].to_list()[-3:] == [None, "phone", "laptop"]
    assert (second.agent.kinds["device"], second.agent.rows) == ("ignore", 32)
    assert beliefs(second.agent) == beliefs(taught(shop(), first.log().drop("device")))
    track(shop()), track(saved)  # which a service may go on passing
    assert not recwarn.list


def test_arms_that_the_new_agent_lacks_or_brings_back(track, clock):
    tracker = track(shop(), wait=5)
    tracker.choose(ANYONE, ["film"])
    tracker.remove_arms(["film"])
    tracker.add_arms(["radio"])
    tracker.choose(ANYONE, ["radio"])
    with pytest.warns(UserWarning, match="the new agent") as caught:
        tracker.replace(shop())
    assert [str(each.message)[14:36] for each in caught] == [
        "lacks the arms 'radio'",
        "has the arms 'film', w",
    ]
    clock.now += 5
    assert tracker.choose(ANYONE, ["radio", "news"]).arm == "news"
    assert (track().agent.arms, tracker.agent.rows, tracker.agent.skipped) == (ARMS, 1, 1)


@pytest.mark.parametrize("rival", ["change", "snapshot"])
def test_a_replacement_that_loses_a_race_tries_again(track, clock, monkeypatch, rival):
    first, second, written = track(shop(), wait=1), track(), snapshots.written
    traffic([first], clock, 10)

    def late(*given):
        monkeypatch.undo()
        traffic([second], clock, 10)
        setattr(second.agent, "gamma", 1) if rival == "change" else second.prune(1e6)
        return written(*given)

    monkeypatch.setattr(replacing.snapshots, "written", late)
    first.replace(shop(floor=0.1))
    assert beliefs(track().agent) == beliefs(taught(shop(floor=0.1), second.log()))


@pytest.mark.slow
def test_replacements_under_load_lose_no_reward_and_fail_no_request(track, clock, monkeypatch):
    monkeypatch.setattr(snapshots, "_LEAST_INTERVAL", 60)
    workers, stop = [track(shop(), wait=0.5), track(), track()], threading.Event()

    def serve(at):
        paid = {}
        while not stop.is_set():
            clock.now += 0.01
            id = workers[at].choose(SAMPLE.row(len(paid) % 50, named=True)).id
            paid[id] = workers[1 - at].reward(id, 1 + at) * (1 + at)
        return paid

    with ThreadPoolExecutor(2) as pool:
        served = pool.map(serve, range(2))
        try:
            for floor in (0.1, 0.2, 0.3):
                workers[2].replace(taught(shop(floor=floor), workers[2].log()))
        finally:
            stop.set()
        paid = {id: reward for own in served for id, reward in own.items()}
    clock.now += 1
    assert dict((log := workers[0].log())["id", "reward"].rows()) == paid
    for tracker in workers:
        tracker.flush()
        assert beliefs(tracker.agent) == beliefs(taught(shop(floor=0.3), log))


def goods(*prices):
    return [{"id": at, "price": price} for at, price in enumerate(prices)]


def worth(agent):
    """Return what it expects of new arms, a cheap one and a dear one."""
    offered = [{"id": "cheap", "price": 1}, {"id": "dear", "price": 9}]
    return agent.predict({}, candidates=offered)["mean"].to_list()


def sell(tracker, prices, rounds=150):
    """Only the cheap sell. Return each decision's arm with the price that it had."""
    tickets = [tracker.choose({}) for _ in range(rounds)]
    for ticket in tickets:
        tracker.reward(ticket.id, prices[ticket.arm] == 1)
    return [{"id": each.arm, "price": prices[each.arm]} for each in tickets]


@pytest.mark.slow
def test_a_decision_is_learnt_with_the_features_of_its_time(track, clock, home, tmp_path):
    def new():
        return Agent(goods(1, 9, 1, 9), arm_id="id", gamma=0)

    tracker, expected = track(new()), new()
    sold = sell(tracker, [1, 9, 1, 9])
    tracker.add_arms(goods(9, 1, 9, 9))
    sold += sell(tracker, [9, 1, 9, 9])
    track().add_arms(goods(1, 9))
    tracker.remove_arms([3])
    clock.now += 600
    expected.add_arms(goods(1, 9, 9))
    expected.remove_arms([3])
    for arm in sold:
        expected.learn({}, arm, arm["price"] == 1)
    (log := tracker.log()).write_csv(tmp_path / "log.csv")
    assert worth(tracker.agent) == worth(track().agent) == worth(expected)
    np.testing.assert_allclose(worth(expected), [1, 0], atol=0.1)
    for source in (log, tmp_path / "log.csv", home):
        (agent := new()).add_arms(goods(1, 9, 9))
        agent.remove_arms([3])
        assert worth(taught(agent, source)) == pytest.approx(worth(expected), abs=1e-4)
    for arm, features in zip(sold[150:], log["decision_features"][150:], strict=True):
        assert (
            features is None if arm["id"] == 2 else json.loads(features) == {"price": arm["price"]}
        )
    other = Agent(goods(1, 9, 9, 5), arm_id="id")
    with pytest.warns(UserWarning, match="cannot read the features that the arm had then"):
        taught(copy.copy(other), log)
    np.testing.assert_allclose(worth(taught(other, log[150:])), [1, 0], atol=0.2)


@pytest.mark.slow
def test_new_arms_bring_a_new_column_to_every_worker(track, clock):
    first, second = track(Agent(goods(1, 9), arm_id="id")), track()
    sell(first, [1, 9], 10)
    first.add_arms(
        [{"id": 2, "price": 3, "stars": 4}, {"id": 3, "price": 3, "stars": 2}], costs={2: 1}
    )
    clock.now += 600
    assert (second.agent.arm_kinds, second.agent.costs) == (first.agent.arm_kinds, {2: 1})
    assert ("stars" in second.agent.arm_kinds, second.agent.rows) == (True, 10)
    assert beliefs(second.agent, [{}]) == beliefs(track().agent, [{}])


@pytest.mark.slow
def test_workers_that_have_warmed_up_compile_nothing_for_an_agent_of_the_same_kind(
    track, clock, compilations
):
    (tracker := track(shop(), wait=1)).agent.warm_up()
    traffic([tracker], clock, 5)
    track().replace(shop())
    compilations.clear()
    traffic([tracker], clock, 50)
    assert (core_of(tracker.agent).runtime.plan.arms, compilations) == (8, [])
