import gzip
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import numpy as np
import pytest

from psijax.datasets import download

WHOLE = gzip.compress(np.random.default_rng(0).bytes(400_000))
# The status, the length that is promised, and the body.
GOOD = 200, len(WHOLE), WHOLE
FAULTS = {
    "a dropped connection": (200, len(WHOLE), WHOLE[:999]),
    "cut short with no length": (200, None, WHOLE[:999]),
    "a web page": (200, None, b"\n<!DOCTYPE html><p>Sign in</p>"),
    "an error in JSON": (200, None, b'{"error": "quota"}\n'),
    "empty": (200, 0, b""),
    "a busy server": (503, 0, b""),
}


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Fetch from a server on loopback that gives these answers in turn."""
    monkeypatch.setenv("PSIJAX_DATA", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "_PAUSES", (0, 0, 0))
    queue = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, length, body = queue.pop(0)
            self.send_response(status)
            if length is not None:
                self.send_header("Content-Length", length)
            self.end_headers()
            self.wfile.write(body)

    def run(*answers):
        queue[:] = answers
        mirror = f"http://127.0.0.1:{http.server_port}/"
        data = download.fetch(download.Remote("log.gz", (mirror,), None)).read_bytes()
        return data, len(queue)

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield run
        http.shutdown()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_download_is_tried_again_and_never_kept(fetch, tmp_path, fault):
    with pytest.raises(OSError, match=r"could not download log\.gz"):
        fetch(*[FAULTS[fault]] * 3)
    assert list(tmp_path.iterdir()) == []
    assert fetch(FAULTS[fault], FAULTS[fault], GOOD) == (WHOLE, 0)
    assert fetch(GOOD) == (WHOLE, 1)


@pytest.mark.parametrize("fault", ["cut short with no length", "a web page"])
def test_a_bad_file_in_the_cache_is_replaced(fetch, tmp_path, fault):
    (tmp_path / "log.gz").write_bytes(FAULTS[fault][2])
    assert fetch(GOOD) == (WHOLE, 0)


def test_a_missing_file_is_asked_for_once(fetch):
    with pytest.raises(OSError, match="HTTP status 404"):
        fetch((404, 0, b""), GOOD)


def test_progress_is_shown(fetch, capsys):
    fetch(GOOD)
    assert capsys.readouterr().err.count(" of 400.1 kB") == 5
