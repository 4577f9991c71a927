"""Bad input, bad disks, bad files and bad clocks. Nothing that was acknowledged may be lost."""

import contextlib
import errno
import os
import pathlib
import re
import sqlite3
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from shop import ARMS
from support import PAGES, run_python
from tracked import beliefs, on_both_stores, shop, sql, traffic

import psijax as pj
from psijax.agent import Agent, StorageError, Tracker
from psijax.agent.core import Core
from psijax.agent.encoding.encoder import Encoder
from psijax.agent.tracking import snapshots
from psijax.agent.tracking.stores import connection, sqlite
from psijax.agent.tracking.stores.store import Store
from psijax.cli.saving import holding, require_replaceable
from psijax.datasets import load_images
from psijax.recommend import Recommender

ANYONE = {"age": 30, "city": "Oslo"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "shop.db"


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"wait": 0}, "wait must be seconds, above 0"),
        ({"wait": float("nan")}, "wait must be"),
        ({"wait": "600"}, "wait must be"),
        ({"default": float("inf")}, "default must be a number"),
        ({"default": "drop"}, 'It can also be "skip"'),
        ({"combine": "mean"}, "combine must be one of sum, first, last, max"),
        ({"name": ""}, "name must be text"),
        ({"clock": 5}, "clock must be a function"),
        ({"clock": lambda: 1.7e18}, "the clock's time must be seconds"),
        ({"agent": "agent.npz"}, "agent must be an Agent"),
    ],
)
def test_bad_settings_make_no_file(path, options, problem):
    with pytest.raises(ValueError, match=problem):
        Tracker(path, **{"agent": shop()} | options)
    assert not path.exists()


@on_both_stores
def test_bad_requests_and_rewards_leave_no_trace(track, clock):
    tracker = track(shop())
    for options, problem in [
        ({"context": {"age": "old"}}, "column 'age'"),
        ({"context": {"age": [1]}}, "column 'age'"),
        ({"context": {"city": {1}}}, "column 'city'"),
        ({"context": {"size": 1}}, "unknown column 'size'"),
        ({"allowed": ["radio"]}, "'radio' is unknown"),
        ({"candidates": [{"id": 1}]}, "made with arm_id"),
        ({"id": " "}, "id must be"),
        ({"id": [1]}, "id must be"),
    ]:
        with pytest.raises(ValueError, match=problem):
            tracker.choose(**{"context": ANYONE} | options)
    ticket = tracker.choose(ANYONE)
    for reward in (float("nan"), float("inf"), None, "much", [1], 1e16):
        with pytest.raises(ValueError, match="reward must be a number"):
            tracker.reward(ticket.id, reward)
    with pytest.raises(ValueError, match="the ticket's id"):
        tracker.reward(ticket, 1)
    assert tracker.reward(ticket.id, 1e15)
    with pytest.raises(ValueError, match="would not add up to a number within"):
        tracker.reward(ticket.id, 1e15)
    clock.now += 600
    assert (tracker.log()["reward"].to_list(), tracker.agent.rows) == ([1e15], 1)


@pytest.mark.parametrize("jump", [5, 10**8])
@on_both_stores
def test_after_the_clock_jumps_back_learning_goes_on(track, clock, jump):
    tracker = track(shop(), wait=10)
    tickets = traffic([tracker], clock, 20)
    tracker.flush()
    clock.now -= jump
    assert (tracker.reward(tickets[9].id, 1), tracker.reward(tickets[10].id, 0)) == (False, True)
    tickets += traffic([tracker], clock, 20)
    assert tracker.log()["id"].to_list() == [ticket.id for ticket in tickets[:30]]


def test_a_full_disk_refuses_a_decision_and_loses_none(track, clock, path):
    tracker, tickets = track(shop(), wait=1e4), []
    (pages,) = sql(path, "PRAGMA page_count")[0]
    tracker._store._db.one(f"PRAGMA max_page_count = {pages + 5}")
    with pytest.raises(OSError, match="disk is full") as caught:
        tickets.extend(ticket for _ in range(99) for ticket in tracker.rank(ANYONE, 3))
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(path))
    tracker._store._db.one("PRAGMA max_page_count = 1000000")
    tickets.append(tracker.choose(ANYONE))
    clock.now += 1e4
    assert tracker.log()["id"].to_list() == [ticket.id for ticket in tickets]
    assert tracker.agent.rows == len(tickets) > 3


@on_both_stores
def test_a_snapshot_that_stops_halfway_leaves_the_old_one(track, clock, home, monkeypatch):
    steps, path = Store.write_pieces, home

    def halfway(*given):
        yield next(steps(*given, size=1000))
        raise OSError(errno.ENOSPC, "The disk is full")

    tracker = track(shop(), wait=1)
    monkeypatch.setattr(snapshots, "_LEAST_INTERVAL", 20)
    with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(Store, "write_pieces", halfway)
        patch.setattr(Store, "remove_unused_pieces", lambda *_: None)  # as if it were killed
        traffic([tracker], clock, 30)
        tracker.flush()
        tracker.close()
    assert "no snapshot was written" in str(caught[0].message)
    assert sql(path, "SELECT DISTINCT snapshot FROM pieces ORDER BY 1") == [(0,), (1,)]
    again = track()
    assert beliefs(again.agent) == beliefs(tracker.agent)
    again.prune(1e6)
    assert sql(path, "SELECT DISTINCT snapshot FROM pieces") == [(2,)]
    assert beliefs(track().agent) == beliefs(tracker.agent)


@on_both_stores
def test_an_interrupted_lesson_is_not_learnt_twice(track, clock, monkeypatch):
    tracker, learn = track(shop(), wait=100), Core.learn
    traffic([tracker], clock, 10)
    clock.now += 100

    def interrupted(*given):
        learn(*given)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Core, "learn", interrupted)
        with pytest.raises(KeyboardInterrupt):
            tracker.flush()
    assert (tracker.agent.rows, beliefs(tracker.agent)) == (10, beliefs(track().agent))


def test_a_locked_file_gives_up_and_then_works_again(track, clock, path, monkeypatch):
    monkeypatch.setattr(connection, "LOCK_SECONDS", 0.05)
    ticket = (tracker := track(shop())).choose(ANYONE)
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        for call in (lambda: tracker.choose(ANYONE), lambda: tracker.reward(ticket.id, 5)):
            with pytest.raises(TimeoutError, match=r"shop\.db is locked"):
                call()
    assert tracker.reward(ticket.id, 1)
    clock.now += 600
    assert tracker.log()["id", "reward"].rows() == [(ticket.id, 1)]


def test_the_wal_stays_small(track, clock, path, monkeypatch):
    monkeypatch.setattr(sqlite, "_WAL_BYTES", 50_000)
    monkeypatch.setattr(sqlite, "_INSPECTION_SECONDS", 0)
    traffic([track(shop(), wait=5), track()], clock, 200)
    assert os.stat(f"{path}-wal").st_size < 70_000  # noqa: PTH116


def test_a_file_that_is_deleted_or_inherited_takes_no_more(track, path, monkeypatch):
    monkeypatch.setattr(sqlite, "_INSPECTION_SECONDS", 0)
    tracker = track(shop())
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 0)
        with pytest.raises(ValueError, match="opened before a fork"):
            tracker.choose(ANYONE)
    path.unlink()
    with pytest.raises(OSError, match="moved, replaced or deleted"):
        tracker.choose(ANYONE)


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda path: path.write_text("age,arm\n" * 99), "not an SQLite database"),
        (lambda path: path.write_text("x"), "not an SQLite database"),
        (lambda path: shop().save(path), "not an SQLite database"),
        (lambda path: sql(path, "CREATE TABLE decisions (x)"), "another program's"),
        (lambda path: sql(path, "PRAGMA application_id = 7"), "another program's"),
        (
            lambda path: (Tracker(path, shop()).close(), sql(path, "PRAGMA user_version = 3")),
            "version 3, which is newer",
        ),
    ],
)
def test_a_foreign_or_newer_file_is_refused_and_left_as_it_is(path, make, problem):
    make(path)
    before = path.read_bytes()
    for agent in (None, shop()):
        with pytest.raises(ValueError, match=problem):
            Tracker(path, agent)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_paths_that_hold_no_tracker(path):
    for missing, agent in [(path, None), (path / "below.db", shop())]:
        with pytest.raises(FileNotFoundError, match=r"shop\.db"):
            Tracker(missing, agent)
    with pytest.raises(ValueError, match="not a regular file"):
        Tracker(path.parent, shop())
    (odd := path.with_name("a?mode=ro #%20é.db")).touch()
    with pytest.raises(ValueError, match="it is empty"):
        Tracker(odd)
    Tracker(odd, shop()).close()
    assert (list(path.parent.iterdir()), odd.stat().st_size > 0) == ([odd], True)


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM decisions WHERE number = 3",
        "UPDATE decisions SET context = '{' WHERE number = 3",
        "UPDATE decisions SET arm = '\"radio\"' WHERE number = 3",
        "UPDATE decisions SET reward = 1e99 WHERE number = 3",
        "UPDATE pieces SET bytes = substr(bytes, 1, 900)",
        "UPDATE changes SET kind = 'eval'",
        "DELETE FROM changes",
        "DELETE FROM progress",
        "DELETE FROM about",
    ],
)
@on_both_stores
def test_a_file_that_contradicts_itself_is_called_damaged(track, clock, home, statement):
    with track(shop(), wait=1) as tracker:
        traffic([tracker], clock, 6)
        tracker.agent.floor = 0.1
    sql(home, statement)
    with pytest.raises(StorageError, match=r"shop(\.db|_\d+) is (damaged|cut short)"):
        track()


@pytest.mark.parametrize("statement", ["UPDATE progress SET finished = 'x'", "DROP TABLE about"])
def test_a_file_that_breaks_its_schema_is_called_damaged(track, path, statement):
    track(shop()).close()
    sql(path, statement)
    with pytest.raises(StorageError, match=r"shop\.db is damaged"):
        track()


def test_a_file_that_is_cut_or_has_a_blank_page_is_refused_or_whole(track, clock, path):
    with track(shop(), wait=1) as tracker:
        traffic([tracker], clock, 20)
        expected = tracker.log().rows(), beliefs(tracker.agent)
    whole, refusals = path.read_bytes(), []
    starts = range(0, len(whole), 1024)
    spoilt = [whole[:at] + bytes(1024) + whole[at + 1024 :] for at in starts]
    for data in spoilt + [whole[:at] for at in np.linspace(50, len(whole) - 999, 9, dtype=int)]:
        path.write_bytes(data)
        try:
            with track() as tracker:
                assert (tracker.log().rows(), beliefs(tracker.agent)) == expected
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > len(spoilt) / 2
    assert all(str(path) in each for each in refusals)


@on_both_stores
def test_each_decision_keeps_its_wait_when_the_file_gets_a_shorter_one(track, clock):
    with track(shop(), wait=86_400) as tracker:
        tickets = [tracker.choose(ANYONE) for _ in range(100)]
    tracker = track(wait=600)
    tracker.flush()
    clock.now += 3600
    assert all(tracker.reward(ticket.id, 1) for ticket in tickets[:50])
    for _ in range(2):  # and through jumps of the clock, in any process
        clock.now -= 10**8
        track().flush()
        clock.now += 3600
        tracker.flush()
    assert all(tracker.reward(ticket.id, 1) for ticket in tickets[50:])
    clock.now += 86_400
    assert tracker.log()["reward"].to_list() == [1] * 100


def test_a_wait_that_an_earlier_release_moved_after_a_jump_is_kept(track, clock, path):
    with track(shop(), wait=600) as tracker:
        ticket = tracker.choose(ANYONE)
    clock.now -= 10**8
    sql(path, f"UPDATE decisions SET due = {clock.now + 600}")
    (tracker := track()).flush()
    clock.now += 599
    assert tracker.reward(ticket.id, 1)
    clock.now += 1
    assert tracker.log()["reward"].to_list() == [1]


@on_both_stores
def test_a_decision_that_comes_due_while_there_are_no_arms(track, clock):
    tracker = track(shop(), wait=5)
    tracker.choose(ANYONE, allowed=ARMS[:2])
    tracker.remove_arms(ARMS)
    clock.now += 5
    tracker.add_arms(["new"])
    for each in (tracker, track()):
        assert (each.choose(ANYONE).arm, each.agent.skipped, len(each.log())) == ("new", 1, 1)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["<f4", "<f8"])
@pytest.mark.parametrize("values", [(1.5, 4.0), ("AAAAAA==", "red"), ([0.5, 1.0], [2.0, 0.25])])
def test_a_column_can_have_the_name_that_marks_a_vector(track, clock, name, values):
    tracker = track(Agent(ARMS, [{name: value} for value in values]), wait=5)
    tracker.choose({name: values[0]})
    clock.now += 5
    for each in (tracker, track()):
        assert (each.log()[name].to_list(), each.agent.rows) == ([values[0]], 1)


@on_both_stores
def test_a_decision_that_cannot_be_learnt_is_counted_and_passed_over(track, clock, monkeypatch):
    tracker, learn = track(shop(), wait=5), Encoder.flat
    for age in (30, 0, 50):
        tracker.choose({"age": age})
    monkeypatch.setattr(Encoder, "flat", lambda own, row: 1 / row.get("age", 1) and learn(own, row))
    clock.now += 5
    for opened in (lambda: tracker, track):
        with pytest.warns(UserWarning, match="decision 2 cannot be learnt"):
            agent = opened().agent
        assert (agent.rows, agent.skipped) == (2, 1)
    assert len(tracker.log()) == 3


def test_every_connection_syncs_its_checkpoints_to_the_disk_itself(track, path):
    track(shop())
    with contextlib.closing(sqlite.SqliteConnection(path, "read")) as reader:
        assert reader.one("PRAGMA checkpoint_fullfsync") == (1,)


def test_the_docs_backup_of_a_file_in_use_opens_whole(track, clock, path, monkeypatch):
    tickets = traffic([tracker := track(shop(), wait=5)], clock, 30)
    monkeypatch.chdir(path.parent)
    sql(
        path,
        re.search(
            r'sqlite3 shop.db "(.*?)"', PAGES["how-to/look-after-a-tracker.md"].read_text("utf-8")
        )[1],
    )
    clock.now += 5
    with Tracker("copy.db", clock=clock) as copy:
        assert copy.log()["id"].to_list() == [ticket.id for ticket in tickets]
        assert beliefs(copy.agent) == beliefs(tracker.agent)


def test_nothing_but_sqlite_opens_a_file_that_is_served(track, path):
    tracker = track(shop())
    for _ in range(20):
        tracker.choose(ANYONE)
    (link := path.with_name("log.csv")).hardlink_to(path)
    misuses = [
        pj.load,
        Agent.load,
        Recommender.load,
        Recommender.fit,
        load_images,
        require_replaceable,
        tracker.agent.choose_many,
        tracker.agent.save,
        lambda given: holding(given).__enter__(),
        lambda given: Agent(ARMS, sample=given),
        lambda given: Agent(given, arm_id="id"),
    ]
    for misuse, given in product(misuses, [path, link, Path(f"{path}-shm"), Path(f"{path}-wal")]):
        with pytest.raises(ValueError, match="an SQLite database"):
            misuse(given)
    with pytest.raises(ValueError, match="an SQLite database"):
        Agent(ARMS, sample=path.parent)
    # Had the locks been lost, this reader would delete the log of writes as it closes.
    query = "SELECT count(*) FROM decisions"
    count = f"import sqlite3; print(*sqlite3.connect({str(path)!r}).execute({query!r}))"
    assert run_python("-c", count).stdout == "(20,)\n"
    for _ in range(50):
        tracker.choose(ANYONE)
    assert run_python("-c", count).stdout == "(70,)\n"


def test_a_user_who_cannot_write_reads_a_file_and_leaves_nothing_beside_it(
    track, clock, path, monkeypatch
):
    with track(shop(), wait=1) as tracker:
        traffic([tracker], clock, 5)
    monkeypatch.setattr("os.access", lambda each, _: each != path.parent)
    (agent := shop()).learn_log(path)
    with pytest.raises(PermissionError, match="cannot write to it") as caught:
        track()
    assert (agent.rows, caught.value.filename) == (5, str(path.parent))
    assert [*path.parent.iterdir()] == [path]


def test_a_windows_network_path_is_refused_as_that():
    with pytest.raises(OSError, match="is on a network disk"):
        sqlite._uri(pathlib.PureWindowsPath("//server/share/shop.db"))
