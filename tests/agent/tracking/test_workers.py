"""Real processes on loopback: the docs' web app, and workers that are killed."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import blocks
from tracked import sql

from experiments.benchmark import tracker_crashes
from psijax.agent import Tracker

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the workers inherit a socket")


@pytest.fixture
def play(monkeypatch, request):
    """Run a small form of a benchmark, and check what must hold whatever the trouble."""
    sizes = {"WORKERS": 2, "KILLS": 2, "STOPS": 1, "REPLACEMENTS": 2, "LIFE": 0.7, "WAIT": 1.5}
    for name, value in (sizes | {"_WHILE_OPENING": 0}).items():
        monkeypatch.setattr(tracker_crashes, name, value)

    def played(trouble, store):
        server = request.getfixturevalue("postgres_server") if store == "postgres" else None
        found = tracker_crashes.played(trouble, server)
        assert found["decisions acknowledged"] > found["clicks acknowledged"] > 0
        assert found["of those, lost or changed"] == found["of those, lost"] == 0
        assert found["rewards counted twice, or wrongly"] == 0
        assert found["decisions learnt twice, or not at all"] == 0
        assert found["largest gap to one process, by learn"] == 0
        assert found["largest gap to one process, by learn_log"] < 1e-3
        return found

    return played


@pytest.mark.slow
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_killed_workers_and_a_stopped_server_lose_nothing_and_count_nothing_twice(play, store):
    found = play(tracker_crashes.crash, store)
    assert (found["kills"], found.get("stops of the server", 0)) == (2, store == "postgres")
    assert found["calls that failed, and were retried"] > 0


@pytest.mark.slow
def test_a_replacement_under_load_fails_no_request(play, monkeypatch):
    monkeypatch.setattr(tracker_crashes, "WORKERS", 1)  # besides the process that replaces
    assert play(tracker_crashes.replace, "postgres")["calls that failed, and were retried"] == 0


@pytest.mark.slow
def test_the_app_in_the_docs_serves_under_uvicorn_with_two_workers(tmp_path):
    (app,) = (
        block for block in blocks("how-to/serve-on-one-machine.md", "python") if "FastAPI" in block
    )
    (tmp_path / "app.py").write_text(app, "utf-8")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def post(path, body=None):
        address = f"http://127.0.0.1:{listener.getsockname()[1]}{path}"
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(address, json.dumps(body).encode(), headers)
        with opener.open(request, timeout=120) as answer:
            return json.load(answer)

    def visit(at):
        ticket = post(f"/choose?id={at}", visitor := {"age": 20 + at % 50, "city": "Oslo"})
        assert post(f"/choose?id={at}", visitor) == ticket
        assert at % 3 or post(f"/reward?id={ticket['id']}")["counted"]
        return ticket["id"], ticket["arm"], ticket["probability"], float(not at % 3)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "uvicorn", "app:app", "--workers=2", "--no-access-log"]
        command += ["--fd", str(descriptor := listener.fileno())]
        with subprocess.Popen(command, cwd=tmp_path, pass_fds=[descriptor]) as server:
            try:
                with ThreadPoolExecutor(8) as pool:
                    visits = list(pool.map(visit, range(80)))
                    # Each worker takes a number when it first makes up an id.
                    deadline = time.monotonic() + 120
                    while sql(tmp_path / "news.db", "SELECT workers FROM progress") != [(2,)]:
                        assert time.monotonic() < deadline
                        list(pool.map(post, ["/choose"] * 8, [{}] * 8))
                with pytest.raises(urllib.error.HTTPError) as caught:
                    post("/choose", {"age": "old"})
                with caught.value as answer:
                    assert (answer.code, "column 'age'" in answer.read().decode()) == (400, True)
                sql(tmp_path / "news.db", "ALTER TABLE early RENAME TO lost")
                with pytest.raises(urllib.error.HTTPError) as caught:
                    post("/choose", {})
                with caught.value as answer:
                    assert (answer.code, "news.db" in answer.read().decode()) == (500, False)
                sql(tmp_path / "news.db", "ALTER TABLE lost RENAME TO early")
            finally:
                server.terminate()
    with Tracker(tmp_path / "news.db", clock=lambda: time.time() + 600) as tracker:
        log = tracker.log()
        assert set(log["id", "arm", "probability", "reward"].rows()[:80]) == set(visits)
        assert tracker.agent.rows == len(log)
