"""The work of `psijax check`: is the default device right, repeatable and fast?

It imports only the core. So where little but JAX is installed, `python -m psijax.device_check`
prints the same report as JSON.
"""

import platform
import time
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np

from psijax import __version__
from psijax._xla.devices import first_cpu
from psijax.device_check import cases

# Of the largest true value. Products in TF32 or bfloat16 would be further off.
TOLERANCE = 1e-3
_TIMED_RUNS = 3


def describe() -> dict[str, Any]:
    """Return the devices, which of them is the default, and the versions."""
    modules = {"jax": jax, "jaxlib": jaxlib, "numpy": np}
    versions = {name: module.__version__ for name, module in modules.items()}
    return {
        "devices": [_name(device) for device in jax.devices()],
        "default_device": _name(_default_device()),
        "backend": " ".join(_default_device().client.platform_version.split()),
        "machine": platform.platform(),
        "versions": {"psijax": __version__, **versions, "python": platform.python_version()},
    }


def report(on_start: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Run every check. `on_start` is told the name of each."""
    checks = []
    for name, prepare in cases.CASES.items():
        on_start(name)
        checks.append({"name": name} | _check(prepare))
    passed = all(each["passed"] for each in checks)
    return describe() | {"tolerance": TOLERANCE, "checks": checks, "passed": passed}


def _check(prepare: Callable[[], cases.Case]) -> dict[str, Any]:
    row = dict.fromkeys(("passed", "error", "repeats", "seconds", "cpu_seconds", "failure"))
    try:
        case = prepare()
        first, (second, row["seconds"]) = case.run(), _timed(case.run)
        found, true = (np.asarray(each, float) for each in case.compare(first))
        error = float(np.max(np.abs(found - true)) / np.max(np.abs(true)))
        row |= {"error": error if np.isfinite(error) else None, "passed": error <= TOLERANCE}
        row["repeats"] = _bits(first) == _bits(second)
        if (cpu := first_cpu()) == _default_device():
            row["cpu_seconds"] = row["seconds"]
        elif cpu is not None:
            with jax.default_device(cpu):
                row["cpu_seconds"] = _timed(prepare().run)[1]
    except Exception as failure:  # A device may refuse one program, and still run the others.
        row |= {"passed": False, "failure": f"{type(failure).__name__}: {failure}"}
    return row


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """Return the last result and the shortest time. A first run may compile."""
    times = []
    for _ in range(1 + _TIMED_RUNS):
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return result, min(times)


def _bits(result: Any) -> list[bytes]:
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)]


def _default_device() -> Any:
    return next(iter(jax.device_put(0).devices()))


def _name(device: Any) -> str:
    kind = "" if device.device_kind == device.platform else f" ({device.device_kind})"
    return f"{device.platform}:{device.id}{kind}"
