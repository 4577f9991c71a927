"""What only a server has: its clock, its locks, its restarts and its passwords."""

import contextlib
import shutil
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES
from tracked import START, beliefs, on_both_stores, on_postgres, shop, sql, traffic

from psijax._host.addresses import without_password
from psijax.agent import Agent, InputError, StorageError, Tracker
from psijax.agent.tracking import creation
from psijax.agent.tracking.stores import connection, postgres, statements
from psijax.agent.tracking.stores.store import Store

ANYONE = {"age": 30, "city": "Oslo"}


@pytest.mark.slow
@on_postgres
def test_trackers_share_a_database_under_any_names(track, clock, home):
    names = [None, "news", "News", '"; DROP SCHEMA public; -- %s :now @about', "\0é\ud800" * 99]
    trackers = [track(Agent([at]), name=name) for at, name in enumerate(names)]
    for at, tracker in enumerate(trackers):
        tracker.reward(tracker.choose({}, id="same").id, at)
    clock.now += 600
    for at, name in enumerate(names):
        assert track(name=name).log()["arm", "reward"].rows() == [(at, at)]
    with pytest.raises(StorageError, match=r"'sport' in .* does not exist.*'default', 'news'"):
        Tracker(home, name="sport")


def test_a_file_holds_one_tracker(track):
    track(shop(), name="news")
    assert track().agent.arms == track(name="news").agent.arms
    with pytest.raises(StorageError, match="has a tracker named 'news', and a file holds only one"):
        track(shop(), name="sport")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1"])
def test_any_text_comes_back_as_it_was(postgres_server, clock, encoding):
    address = postgres_server.new_database(f"TEMPLATE template0 ENCODING {encoding}")
    sql(address, f"ALTER DATABASE {address.rpartition('/')[2]} SET extra_float_digits = -9")
    texts = st.text(st.characters(exclude_categories=["Cs"])) | st.just("\0\\x00'%s\\N{")
    with Tracker(address, Agent(["\0", "雪", "x"], [{"note": "a"}]), clock=clock) as tracker:
        long = "".join(map(chr, range(0x4E00, 0x9000)))

        @given(texts | st.just(long))
        def check(text):
            id = f"{clock.now}{text}"
            assert not tracker.reward(f"?{text}", 1)
            slate = tracker.rank({"note": f"<{text}>"}, 2, id=id)
            assert tracker.rank({"note": f"<{text}>"}, 2, id=id) == slate
            assert tracker.reward(slate[1].id, 1 / 3, event_id=f"e{text}")
            clock.now += 600
            found = tracker.log()["id", "arm", "probability", "note", "reward"].rows()[-1]
            assert found == (*slate[1], f"<{text}>", 1 / 3)

        check()


@on_postgres
def test_a_value_that_is_too_large_is_refused_and_a_long_slate_is_whole(track, clock, monkeypatch):
    monkeypatch.setattr(postgres, "_MOST_BYTES", 10**5)
    monkeypatch.setattr(postgres, "_MOST_ROWS", 2)
    tracker = track(shop())
    with pytest.raises(InputError, match="cannot take so much at once"):
        tracker.choose({"city": "x" * 10**5})
    tracker.choose(ANYONE, id="a#3")
    with pytest.raises(InputError, match="that of another request"):
        tracker.rank(ANYONE, 3, id="a")
    tracker.rank(ANYONE, 3, id="b")
    clock.now += 600
    assert tracker.log()["id"].to_list() == ["a#3", "b", "b#2", "b#3"]


@on_postgres
def test_the_time_is_the_server_s(home, monkeypatch):
    began, real = time.time(), time.time
    with Tracker(home, shop(), wait=100) as tracker:
        monkeypatch.setattr(time, "time", lambda: real() - 3600)
        ticket = tracker.choose(ANYONE)
        monkeypatch.setattr(time, "time", lambda: real() + 3600)
        assert (len(tracker.log()), tracker.prune(0), tracker.reward(ticket.id, 1)) == (0, 0, True)
    assert began - 1 < sql(home, "SELECT time FROM decisions")[0][0] < real() + 1


def waits_for_a_lock(home):
    deadline = time.monotonic() + 60
    while not sql(home, "SELECT 1 FROM pg_locks WHERE NOT granted"):
        assert time.monotonic() < deadline


@on_postgres
@pytest.mark.parametrize("level", ["read committed", "repeatable read"])
@pytest.mark.parametrize("first", ["reward", "finish"])
def test_a_reward_that_races_the_end_of_its_wait(track, clock, home, first, level):
    """One has written and not yet committed. The other must wait for it, and then see it."""
    database = home.rpartition("/")[2]
    sql(home, f"ALTER DATABASE {database} SET default_transaction_isolation = '{level}'")
    early, late = track(shop(), wait=10), track(clock=lambda: START + 10)
    id = early.choose(ANYONE).id
    with (
        contextlib.closing(Store(home, None, "write", clock)) as slow,
        ThreadPoolExecutor() as pool,
    ):
        slow.prepare_to_write()
        slow._db._run("BEGIN")
        if first == "reward":
            values = {"now": START, "id": id, "reward": 5.0, "event": "", "low": 0.0, "high": 9.0}
            assert slow._db._call_once(statements.REWARD, [values])
            racing = pool.submit(late.flush)
        else:
            slow._db._call_once(statements.FINISH, [{"now": START + 10, "most": 9}])
            racing = pool.submit(early.reward, id, 5)
        waits_for_a_lock(home)
        slow._db._run("COMMIT")
        assert not racing.result()
    (expected := shop()).learn_log(log := late.log())
    assert log["reward"].to_list() == [5 * (first == "reward")]
    assert beliefs(late.agent) == beliefs(expected)


@pytest.mark.slow
@on_both_stores
def test_rewards_at_the_very_end_of_their_waits_count_if_and_only_if_they_say_so(track):
    workers, stop = [track(shop(), wait=0.01, clock=None), track(clock=None)], threading.Event()

    def flush():
        while not stop.is_set():
            workers[1].flush()

    workers[0].choose(ANYONE), workers[1].agent.warm_up(3)
    with ThreadPoolExecutor() as pool:
        flushing, counts = pool.submit(flush), {}
        try:
            for _ in range(60):
                counts[id := workers[0].choose(ANYONE).id] = 0
                while workers[0].reward(id, 1):
                    counts[id] += 1
        finally:
            stop.set()
        flushing.result()
    (expected := shop()).learn_log(log := workers[1].log())
    assert dict(log["id", "reward"].rows()[1:]) == counts
    assert beliefs(workers[1].agent) == beliefs(expected)


@on_postgres
def test_a_restart_is_an_error_and_then_all_goes_on(track, clock, home, postgres_server):
    tracker = track(shop(), wait=5)
    tickets = traffic([tracker], clock, 20)
    postgres_server.stop()
    try:
        with pytest.raises(StorageError, match=r"was lost: .*may or may not have been stored"):
            tracker.reward(tickets[-1].id, 7, event_id=1)
        for call in (lambda: tracker.choose(ANYONE), tracker.log, track):
            with pytest.raises(StorageError, match="cannot reach") as caught:
                call()
            assert postgres_server.password not in "".join(traceback.format_exception(caught.value))
    finally:
        postgres_server.start()
    assert tracker.reward(tickets[-1].id, 7, event_id=1)
    # As if a standby had taken over that lacked a reward.
    sql(home, "UPDATE decisions SET reward = 3 WHERE number = 1")
    clock.now += 5
    (expected := shop()).learn_log(log := tracker.log())
    assert (log["id"].to_list(), log["reward"][-1] >= 7) == ([each.id for each in tickets], True)
    assert beliefs(tracker.agent) == beliefs(expected)
    assert postgres_server.password not in repr(tracker)


@on_postgres
def test_a_call_whose_answer_is_lost_after_its_commit_can_be_retried(track, clock, monkeypatch):
    tracker = track(shop())
    db = tracker._store._db

    def lost(routine, rows):
        monkeypatch.undo()
        db.call(routine, rows)
        db.rows("SELECT pg_terminate_backend(pg_backend_pid())")

    for call in (lambda: tracker.choose(ANYONE, id=1), lambda: tracker.reward(1, 2, event_id=1)):
        monkeypatch.setattr(db, "call", lost)
        with pytest.raises(StorageError, match="was lost"):
            call()
        assert call()
    clock.now += 600
    assert tracker.log()["id", "reward"].rows() == [("1", 2)]


@on_postgres
def test_a_lock_that_is_held_times_out_and_a_worker_that_stalls_loses_it(track, home, monkeypatch):
    monkeypatch.setattr(connection, "LOCK_SECONDS", 0.3)
    tracker, stalled = track(shop()), track()
    with psycopg.connect(home) as other:
        other.execute(f"SELECT pg_advisory_xact_lock({tracker._store._db._key})")
        with pytest.raises(TimeoutError, match="is locked"):
            tracker.choose(ANYONE, id=1)

    def stall():
        with stalled._store._db.transaction():
            while sql(home, "SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"):
                time.sleep(0.01)

    with pytest.raises(StorageError, match="was lost"):
        stall()
    assert tracker.choose(ANYONE, id=1) == stalled.choose(ANYONE, id=1)


@on_postgres
def test_it_leaves_nothing_in_its_session_that_a_pool_would_lose(track, clock, home):
    tracker = track(shop(), wait=5)
    traffic([tracker], clock, 40)
    tracker.cancel(tracker.rank(ANYONE, 3)[0].id)
    tracker.add_arms(["radio"])
    for left in (
        "pg_prepared_statements",
        "pg_cursors WHERE name <> ''",
        "pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()",
        "pg_settings WHERE source = 'session'",
    ):
        assert tracker._store._db.rows(f"SELECT 1 FROM {left}") == []


@on_postgres
def test_a_newer_tracker_is_refused(track, home):
    track(shop())
    sql(home, "UPDATE version SET number = 3")
    with pytest.raises(StorageError, match="version 3, which is newer"):
        track()


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://psijax:Sec7ret@{}/postgres",
        "postgres://{}/postgres?user=psijax&password=Sec7ret",
        "postgresql+psycopg://psijax:Sec7ret@{}/none",
        *(f"postgresql://psijax:Sec{mark}7ret@{{}}/postgres" for mark in "@/%?# :"),
        "postgresql://psijax:Sec/?a=7ret@{}/postgres",
        "postgresql://psijax:Sec7ret@{}/postgres?nonsense=1",
        "postgresql:/psijax:Sec7ret@{}/postgres",
        "mysql://psijax:Sec7ret@{}/postgres",
    ],
)
def test_a_password_is_in_no_message(postgres_server, form):
    address, agent = form.format(f"127.0.0.1:{postgres_server.port}"), Agent([1])
    calls = [lambda given: Tracker(given, agent), agent.save]
    calls += [agent.learn_log, agent.choose_many, Agent.load] * address.startswith("postgres")
    for call in calls:
        for source in (address, Path(address)) if address.startswith("postgres") else [address]:
            with pytest.raises((ValueError, OSError)) as caught:
                call(source)
            text = "".join(traceback.format_exception(caught.value))
            assert ("Sec" in text, "7ret" in text) == (False, False)


@given(st.text(min_size=1))
def test_no_password_changes_what_is_shown_of_an_address(password):
    shown = without_password(f"postgresql://user:{password}@host:5432/shop?sslmode=require")
    assert shown in (
        "postgresql://user:***@host:5432/shop?sslmode=require",
        "postgresql://user:***",
    )


@on_postgres
def test_a_copy_goes_from_one_store_to_the_other_and_back(track, clock, home, tmp_path):
    with Tracker(tmp_path / "a.db", shop(), 5, "skip", combine="max", clock=clock) as source:
        traffic([source], clock, 60)
        source.add_arms(["radio"])
        source.prune(40)
        source.reward(source.choose(ANYONE, id="é\0").id, 2, event_id=1)
        source.reward("early é", 4)
        source.copy_to(home)
        (middle := track()).copy_to(tmp_path / "b.db")
        with pytest.raises(InputError, match="exists already"):
            source.copy_to(home)
        with Tracker(tmp_path / "b.db", clock=clock) as back:
            for tracker in (source, middle, back):
                assert all(tracker.reward("é\0", own, event_id=at) for at, own in [(1, 9), (2, 1)])
                tracker.choose(ANYONE, ["radio"], id="early é")
            clock.now += 5
            assert source.log()["reward"].to_list()[-2:] == [2, 4]
            for tracker in (middle, back):
                assert tracker.log().equals(source.log())
                assert beliefs(tracker.agent) == beliefs(source.agent)


@pytest.mark.slow
@on_postgres
def test_a_file_of_version_1_is_copied_whole_and_left_as_it_is(track, clock, home, tmp_path):
    old = shutil.copy(FIXTURES / "agent/v1-tracker.db", tmp_path / "old.db")
    creation.copy(Store(old), home, None)
    assert sql(old, "PRAGMA user_version") == [(1,)]
    clock.now = START + 4
    with Tracker(old, clock=clock) as original:
        for tracker in (original, copied := track()):
            assert tracker.reward("d#2", 5)
        clock.now += 1
        assert copied.log().equals(original.log())
        assert beliefs(copied.agent, [{}]) == beliefs(original.agent, [{}])
