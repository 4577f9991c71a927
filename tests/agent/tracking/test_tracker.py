"""Joining rewards to decisions, and sharing one model."""

import copy
import pickle
import shutil
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from films import cinema, films, viewers
from shop import ARMS, SAMPLE, rates
from support import FIXTURES
from tracked import START, beliefs, on_both_stores, shop, sql, traffic

import psijax as pj
from psijax.agent import Agent, InputError, Tracker
from psijax.agent.agent import core_of
from psijax.agent.core import Core
from psijax.agent.tracking import snapshots

ANYONE = {"age": 30, "city": "Oslo"}


@pytest.fixture
def often(monkeypatch):
    monkeypatch.setattr(snapshots, "_LEAST_INTERVAL", 40)


@on_both_stores
def test_a_decision_is_learnt_when_its_wait_ends_with_the_sum_or_the_default(track, clock):
    tracker = track(shop(), wait=60, default=-1)
    twice, zero, never = (tracker.choose(ANYONE) for _ in range(3))
    clock.now += 59.9
    assert all(tracker.reward(one.id, paid) for one, paid in [(twice, 2), (twice, 0.5), (zero, 0)])
    assert (tracker.agent.rows, len(tracker.log())) == (0, 0)
    clock.now += 0.1
    assert [tracker.reward(id, 7) for id in (never.id, twice.id, "unknown", "", None)] == [
        False
    ] * 5
    assert tracker.log()["id", "reward"].rows() == [(twice.id, 2.5), (zero.id, 0), (never.id, -1)]
    expected = shop()
    for ticket, reward in [(twice, 2.5), (zero, 0), (never, -1)]:
        expected.learn(ANYONE, ticket.arm, reward)
    assert beliefs(tracker.agent) == beliefs(expected)


@on_both_stores
def test_from_clicks_alone_two_workers_learn_the_best_arms_and_the_same_model(track, clock, often):
    workers = track(shop(), wait=20), track()
    traffic(workers, clock, 900)
    clock.now += 20
    log, alone = workers[0].log(), shop()
    workers[1].flush()
    for row in log.to_dicts():
        alone.learn({name: row[name] for name in SAMPLE.columns}, row["arm"], row["reward"])
    for tracker in (*workers, track()):
        assert (tracker.agent.rows, beliefs(tracker.agent)) == (900, beliefs(alone))
    earned = (workers[0].agent.probabilities(SAMPLE) * rates(SAMPLE)).sum(axis=1).mean()
    assert earned > 0.88 * rates(SAMPLE).max(axis=1).mean()  # no one arm earns over 0.65 of it


@on_both_stores
def test_workers_agree_although_their_requests_allow_different_arms(track, clock):
    first, second = track(shop(), wait=5), track()
    traffic([first], clock, 60, allowed=ARMS[:2])
    traffic([second], clock, 30, seed=3, allowed=np.array([False, True, True]))
    second.agent.choose(ANYONE, ["film"])
    second.agent.choose_many(SAMPLE[:2], ["film"])
    clock.now += 5
    (at_once := shop()).learn_log(first.log())
    second.flush()
    assert beliefs(first.agent) == beliefs(second.agent)
    found, expected = (each.probabilities(SAMPLE) for each in (first.agent, at_once))
    np.testing.assert_allclose(found, expected, atol=2e-3)


@on_both_stores
def test_the_same_id_gets_the_same_ticket_from_any_worker(track, clock):
    arms = [("a", 1), uuid.UUID(int=5), b"\xff", 2.5, 2**70]
    first, second = track(Agent(arms)), track()
    slate, one = first.rank({}, 9, id="'; DROP TABLE decisions; --"), first.choose({}, id=7)
    assert {ticket.arm for ticket in slate} == set(arms)
    first.remove_arms([one.arm])
    assert second.rank({}, 9, id=slate[0].id) == slate
    assert second.choose({}, id=7) == one
    assert second.reward("7", 1)
    assert second.reward(slate[3].id, 2)
    clock.now += 600
    assert first.log()["reward"].to_list() == [0, 0, 0, 2, 0, 1]
    assert first.rank({}, 0) == []


@on_both_stores
def test_ids_that_clash_with_a_later_place_are_refused(track, clock):
    tracker = track(shop())
    tracker.rank(ANYONE, 2, id="a")
    tracker.choose(ANYONE, id="b#2")
    with pytest.raises(ValueError, match="'a#2' is that of a later place"):
        tracker.choose(ANYONE, id="a#2")
    with pytest.raises(ValueError, match="'b#2' is that of another request"):
        tracker.rank(ANYONE, 2, id="b")
    clock.now += 600
    assert tracker.log()["id"].to_list() == ["a", "a#2", "b#2"]


@on_both_stores
def test_of_two_workers_that_race_for_an_id_both_return_the_winner_s_ticket(track, monkeypatch):
    first, second, won = track(shop()), track(), []
    add = second._store.decisions.add

    def late(*given):
        won.extend(first.rank(ANYONE, 2, ["news", "film"], id="x"))
        return add(*given)

    monkeypatch.setattr(second._store.decisions, "add", late)
    assert second.rank(ANYONE, 2, ["news", "film"], id="x") == won


def test_a_simulation_can_be_repeated_and_workers_draw_apart(track, clock, tmp_path):
    def arms(tracker):
        return [tracker.choose(ANYONE).arm for _ in range(40)]

    first = arms(track(shop()))
    (tmp_path / "again").mkdir()
    with Tracker(tmp_path / "again/shop.db", shop(), clock=clock) as again:
        assert arms(again) == first != arms(track())


@pytest.mark.parametrize("has_clock", [False, True])
@pytest.mark.parametrize("ids", [[None] * 300, range(300)])
def test_two_trackers_of_equal_agents_draw_independently(tmp_path, clock, has_clock, ids):
    def arms(name):
        with Tracker(tmp_path / name, shop(), clock=clock if has_clock else None) as tracker:
            return np.array([tracker.choose(ANYONE, id=id).arm for id in ids])

    assert 0.17 < np.mean(arms("headline.db") == arms("picture.db")) < 0.5  # 1/3 ± 6 deviations


@on_both_stores
def test_a_call_learns_only_a_little(track, clock):
    tracker = track(shop(), wait=1000)
    traffic([tracker], clock, 300)
    clock.now += 1000
    tracker.choose(ANYONE)
    assert 0 < tracker.agent.rows < 100
    tracker.flush()
    assert tracker.agent.rows == 300


@on_both_stores
def test_changes_reach_every_worker_at_the_same_point(track, clock):
    first, second, idle = track(shop(), wait=10), track(), track()
    traffic([first, second], clock, 40)
    waiting = first.choose(ANYONE, ["sport"])
    first.add_arms(["radio"])
    assert second.choose(ANYONE, ["radio"]).arm == "radio"
    second.remove_arms(["sport"])
    first.agent.floor = 0.125
    assert first.reward(waiting.id, 1)
    assert {ticket.arm for ticket in traffic([second, first], clock, 40)} == {
        "news",
        "film",
        "radio",
    }
    clock.now += 10
    for tracker in (first, second, idle, track()):
        tracker.flush()
        agent = tracker.agent
        assert (agent.arms, agent.floor) == (["news", "film", "radio"], 0.125)
        assert (agent.rows + agent.skipped, agent.skipped > 0) == (82, True)
        assert beliefs(agent) == beliefs(first.agent)


@on_both_stores
def test_a_request_asks_what_is_new_only_if_it_must(track, clock, monkeypatch):
    first, second, asked = track(shop(), wait=100), track(), []
    progress = second._store.progress
    second.choose(ANYONE), second.choose(ANYONE)
    monkeypatch.setattr(second._store, "progress", lambda: asked.append(1) or progress())
    second.choose(ANYONE)
    assert not asked
    first.add_arms(["radio"])
    assert second.choose(ANYONE, ["radio"]).arm == "radio"
    first.remove_arms(ARMS)
    assert second.choose(ANYONE).probability == 1
    clock.now += 101
    second.choose(ANYONE)
    assert second._replica.position.decisions == 5


@on_both_stores
def test_a_change_that_is_refused_is_not_stored(track, home):
    tracker = track(shop())
    for change, problem in [
        (lambda: tracker.add_arms(["radio", "news"]), "'news' is there twice"),
        (lambda: tracker.remove_arms(["radio"]), "'radio' is unknown"),
        (lambda: setattr(tracker.agent, "floor", 2), "floor must be"),
        (lambda: tracker.agent.learn(ANYONE, "news", 1), "learns only from the tracker"),
        (lambda: tracker.agent.learn_log([]), "learns only from the tracker"),
    ]:
        with pytest.raises(ValueError, match=problem):
            change()
    with pytest.raises(AttributeError, match="cannot be set"):
        tracker.agent.ridge = 1
    assert sql(home, "SELECT changes FROM progress") == [(0,)]


@on_both_stores
def test_a_change_that_loses_a_race_is_checked_again(track, monkeypatch):
    first, second = track(shop()), track()
    add = second._store.add_change

    def late(*given):
        first.add_arms(["radio"])
        return add(*given)

    monkeypatch.setattr(second._store, "add_change", late)
    with pytest.raises(ValueError, match="there twice"):
        second.add_arms(["radio"])
    assert track().agent.arms == [*ARMS, "radio"]


def test_a_copy_of_its_agent_is_an_ordinary_one(track):
    tracker = track(given := shop())
    for agent in (given, copy.deepcopy(tracker.agent), pickle.loads(pickle.dumps(tracker.agent))):
        agent.learn(ANYONE, "news", 1)
        assert (type(agent), tracker.agent.rows) == (Agent, 0)
    with pytest.raises(TypeError, match="open it in each process"):
        pickle.dumps(tracker)


@pytest.mark.slow
@on_both_stores
def test_a_catalogue_with_slates_candidates_and_new_arms(track, clock):
    first, second, alone = track(cinema(), wait=3), track(), cinema()
    fresh, lessons = {"film": "new", "genre": "war", "free": np.int64(1)}, []
    for at, viewer in enumerate(viewers(12)):
        offered = [fresh, {"film": 4}, {"film": 5, "genre": "drama", "free": 0}]
        options = [{"candidates": offered}, {"allowed": [1, 2, 3]}, {}][at % 3]
        for place, ticket in enumerate((first, second)[at % 2].rank(viewer, 3, **options)):
            second.reward(ticket.id, place + at)
            described = [
                each for each in options.get("candidates", []) if each["film"] == ticket.arm
            ]
            lessons.append((viewer, (described or [ticket.arm])[0], place + at, place + 1))
    for *lesson, place in lessons:
        alone.learn(*lesson, place=place)
    clock.now += 3
    for each in (first, alone):
        each.add_arms(films(4, first=58).reverse())
    (at_once := cinema()).learn_log(first.log())
    assert beliefs(second.agent, viewers(3)) == beliefs(alone, viewers(3))
    found, expected = (each.predict(viewers(1)[0], range(58))["mean"] for each in (at_once, alone))
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.std())


@pytest.mark.slow
@on_both_stores
def test_threads_share_a_tracker_and_workers_make_one_file_at_once(track, clock, often):
    together = threading.Barrier(4)

    def work(_):
        agent = shop()
        together.wait()
        return track(agent, wait=1)

    def serve(at):
        clock.now += 0.01
        ticket = workers[at % 2].choose(ANYONE)
        return ticket.id, workers[at % 3].reward(ticket.id, at)

    with ThreadPoolExecutor(4) as pool:
        workers = list(pool.map(work, range(4)))
        served = list(pool.map(serve, range(400)))
    clock.now += 1
    expected = {id: at * counted for at, (id, counted) in enumerate(served)}
    for tracker in workers:
        assert dict(tracker.log()["id", "reward"].rows()) == expected
        assert beliefs(tracker.agent) == beliefs(workers[0].agent)


@on_both_stores
def test_a_file_keeps_its_agent_and_its_wait_unless_a_wait_is_given(track, clock):
    ticket = track(shop(), wait=50, default=3).choose(ANYONE)
    with pytest.warns(UserWarning, match="differs in its arms and settings"):
        tracker = track(Agent(["other"], SAMPLE, floor=0.1))
    assert (tracker.agent.arms, tracker.agent.floor) == (ARMS, 0)
    track(default=4, wait=100).choose(ANYONE)
    clock.now += 50
    assert tracker.log()["id", "reward"].rows() == [(ticket.id, 3)]
    clock.now += 50
    assert tracker.log()["reward"].to_list() == [3, 4]


@pytest.mark.slow
@on_both_stores
def test_pruning_keeps_the_model_and_frees_room_and_an_idle_worker_catches_up(track, clock, home):
    tracker, idle, pages = track(shop(), wait=10), track(), []
    tracker.add_arms(["radio"])
    tracker.remove_arms(["radio"])
    for _ in range(4):
        traffic([tracker], clock, 200)
        dropped = tracker.prune(older_than=30)
        pages += sql(home, "PRAGMA page_count")[0] if home.endswith(".db") else []
    assert (dropped, len(tracker.log()), tracker.agent.rows) == (200, 21, 790)
    assert not pages or pages[3] < 1.3 * pages[1]
    assert beliefs(idle.agent) == beliefs(track().agent) == beliefs(tracker.agent)
    assert tracker.prune(0) == 21
    clock.now += 10
    assert tracker.prune(0) == 10
    ticket = idle.choose(ANYONE)
    clock.now += 10
    assert (tracker.log()["id"].to_list(), tracker.agent.rows) == ([ticket.id], 801)


@on_both_stores
def test_pruning_never_parts_a_slate(track, clock, monkeypatch):
    tracker = track(shop(), wait=1)
    for _ in range(20):
        tracker.rank(ANYONE, 3)
    clock.now += 2
    monkeypatch.setattr(tracker, "flush", lambda: None)
    tracker._progress = tracker._store.progress()
    assert (tracker.agent.rows, tracker.prune(0)) == (32, 30)
    assert track().log()["place"].to_list() == [1, 2, 3] * 10


@on_both_stores
def test_opening_learns_only_what_came_after_the_snapshot(track, clock, often, monkeypatch, home):
    with track(shop(), wait=1) as tracker:
        traffic([tracker], clock, 130)
        tracker.flush()
    with pytest.raises(ValueError, match="is closed"):
        tracker.reward("any", 1)
    learn, calls = Core.learn, []
    monkeypatch.setattr(Core, "learn", lambda *given: calls.append(learn(*given)))
    assert beliefs(track().agent) == beliefs(tracker.agent)
    assert (tracker.agent.rows, 0 < len(calls) < 80) == (129, True)
    assert sql(home, "SELECT count(DISTINCT snapshot) FROM pieces") == [(1,)]


def test_a_file_of_version_1_opens_whole(track, clock, tmp_path):
    """It has a snapshot, later decisions and changes of each kind, and a slate that waits."""
    shutil.copy(FIXTURES / "agent/v1-tracker.db", tmp_path / "shop.db")
    clock.now = START + 4
    tracker = track()
    agent = tracker.agent
    assert (agent.arms, agent.floor, agent.rows) == ([1, 2, 3], 0.25, 3)
    means = agent.predict({"taste": [1, 2]})["mean"]
    np.testing.assert_allclose(means, [1.03474, 1.20540, 1.04873], rtol=1e-4)  # as it did
    assert [ticket.id for ticket in tracker.rank({}, id="d")] == ["d", "d#2"]
    assert tracker.reward("d#2", 5)
    clock.now += 1
    log = tracker.log()
    assert log["id", "arm", "reward"].rows()[:3] == [("a", 0, 1), ("b", 1, 0), ("c", 9, 2)]
    assert log["taste"].to_list() == [[0.5, 0.1], None, [1, 2], None, None]
    assert log["reward"].to_list()[3:] == [0, 5]
    assert sql(tmp_path / "shop.db", "PRAGMA user_version") == [(2,)]
    assert beliefs(track().agent, [{"taste": [1, 2]}]) == beliefs(agent, [{"taste": [1, 2]}])


def test_a_file_of_version_2_opens_whole(track, clock, tmp_path):
    """It has a replacement, an event, a fallback, a cancellation and a reward that came early."""
    shutil.copy(FIXTURES / "agent/v2-tracker.db", tmp_path / "shop.db")
    clock.now = START + 3
    agent = (tracker := track()).agent
    assert (agent.costs, agent.reward_range, agent.rows) == ({"a": 1, "c": 0.5}, (0, 9), 2)
    np.testing.assert_allclose(agent.predict({})["mean"], [1.5945, 1.4522, 1.5272], rtol=1e-3)
    with pytest.raises(InputError, match="would not add up to a number from 0 to 9"):
        tracker.reward("waits", 10)
    assert tracker.reward("waits", 9, event_id="e1")  # which it has had, with a reward of 4
    tracker.choose({}, ["c"], id="early")
    clock.now += 2
    assert tracker.log()["id", "arm", "probability", "reward"].rows() == [
        ("first", "a", 1, 2),
        ("fallback", "b", None, 1),
        ("waits", "b", 1, 4),
        ("early", "c", 1, 7),
    ]


@on_both_stores
def test_it_learns_each_place_as_its_log_does(track, clock):
    tracker, agent = track(shop(gamma=0), wait=1), shop(gamma=0)
    for context in SAMPLE.to_dicts()[:60]:
        clock.now += 1
        tracker.reward(tracker.rank(context, 2)[0].id, 1)
    clock.now += 1
    agent.learn_log(tracker.log())
    assert beliefs(tracker.agent) == beliefs(agent)
    assert pj.policy.effects(core_of(agent).runtime.policy()).attention[1] < 0.5
