import contextlib
import os
import time
import zlib
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from threading import Thread
from types import SimpleNamespace

import jax
import pytest
from hypothesis import HealthCheck, settings
from support import enable_x64, run_python
from tracked import Clock

from experiments._psijax import postgres
from psijax.agent import Tracker

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)

# Nearly all of the suite's time goes into compiling small programs, so XLA is told to be quick
# about it. Child processes inherit this. XLA aborts on an unknown flag, hence the probe.
is_quick = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", is_quick)
jax.config.update("jax_traceback_in_locations_limit", 0)
if "XLA_FLAGS" not in os.environ:
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    quick = {"XLA_FLAGS": flags}
    if run_python("-c", "import jax; jax.numpy.ones(2) + 1", **quick).returncode == 0:
        os.environ.update(quick)

# Workers inherit this. Each has a core, and BLAS threads that wait for one another spin on it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Mark as slow all cases but the first of a test that is `slow_but_first`."""
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_but_first"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture
def accelerator_forms(monkeypatch):
    """Run on the CPU what is lowered for GPU and TPU. A plain call still takes the CPU's forms."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def compilation_log():
    seen = []

    def listen(event, _duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


@pytest.fixture
def compilations(compilation_log):
    """A list that grows by one for each program that XLA compiles."""
    compilation_log.clear()
    return compilation_log


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A web server on loopback for `folder`, and an empty download cache."""
    folder, cache = tmp_path / "served", tmp_path / "cache"
    folder.mkdir()
    monkeypatch.setenv("PSIJAX_DATA", str(cache))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as http:
        Thread(target=http.serve_forever, daemon=True).start()
        yield SimpleNamespace(
            url=f"http://127.0.0.1:{http.server_port}/", folder=folder, cache=cache
        )
        http.shutdown()


@pytest.fixture(autouse=True)
def release_programs():
    """Compiled programs hold memory maps, and at the system's limit of them XLA crashes."""
    began, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    # Counting them takes a while, and a quick test adds few.
    if time.monotonic() - began > 1 and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture(scope="session")
def postgres_server():
    if postgres.programs() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    with postgres.running(fsync="off") as own:
        yield own


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    if count := sum("PostgreSQL is not installed" in str(each.longrepr) for each in skipped):
        terminalreporter.write_line(f"{count} tests were skipped, as PostgreSQL is not installed")


@pytest.fixture
def home(request, tmp_path):
    """Where a tracker is kept: shop.db, unless the test is marked `on_both_stores`."""
    if getattr(request, "param", "sqlite") == "sqlite":
        return str(tmp_path / "shop.db")
    # A simulation's draws depend on its database's name, which so must not depend on other tests.
    name = f"shop_{zlib.crc32(request.node.nodeid.encode())}"
    return request.getfixturevalue("postgres_server").new_database(name=name)


@pytest.fixture
def track(home, clock):
    """Open the tracker on the test's clock, and close it afterwards."""
    with contextlib.ExitStack() as opened:
        yield lambda *given, **named: opened.enter_context(
            Tracker(home, *given, **{"clock": clock} | named)
        )
