"""Running an experiment from the command line, and writing what it found."""

import dataclasses
import json
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
import tyro

import psijax
from psijax import registry
from psijax._host import atomic_write, extras
from psijax._host.console import json_ready, note, plain_errors
from psijax._inputs import checks

T = TypeVar("T")


def run(main: Callable[[T], None], options: type[T], description: str | None) -> None:
    """Parse the options, check what can be checked before the work starts, and call `main`."""
    with plain_errors():
        script = Path(sys.argv[0])
        name = script.parent.name if script.stem == "__main__" else script.stem
        parsed = tyro.cli(options, prog=f"python -m experiments.{name}", description=description)
        extras.require("experiments", "matplotlib", "mlxtend", "pooch", "threadpoolctl")
        seed = checks.integer("--seed", getattr(parsed, "seed", 0), minimum=0)
        if seed >= 2**32:
            raise ValueError(f"--seed must be below 2**32, got {seed}")
        if (out := getattr(parsed, "out", None)) is not None:
            try:
                atomic_write.local(out).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=out).close()
            except OSError as error:
                raise ValueError(
                    f"--out {out} is not a writable folder: {error.strerror}"
                ) from None
        main(parsed)


def algorithm_names(given: Iterable[str]) -> list[str]:
    """Resolve names separated by spaces or commas, where "all" means every algorithm."""
    words = [word for entry in given for word in entry.split(",") if word.strip()]
    if not words:
        raise ValueError(f"--algorithms needs at least one of {', '.join(registry.NAMES)}")
    expanded = (name for word in words for name in (registry.NAMES if word == "all" else [word]))
    return list(dict.fromkeys(map(registry.canonical, expanded)))


def require_counts(**counts: int | Iterable[int]) -> None:
    """Check options that count something, naming them as flags."""
    for name, given in counts.items():
        flag, values = "--" + name.replace("_", "-"), np.atleast_1d(np.asarray(given)).tolist()
        for value in values or [None]:
            checks.integer(flag, value)


def require_rank(rank: int, names: Iterable[str]) -> None:
    """Check --rank, which may be 0 if all the algorithms that have one allow it."""
    least = [registry.least_size(name) for name in names if name in registry.SIZED]
    checks.integer("--rank", rank, max(least, default=1))


def hardware() -> str:
    """Describe the processor and the JAX device."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor() or platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{processor}, {cores} core(s), JAX on {jax.devices()[0].device_kind}"


def write_results(out: Path, options: Any, results: dict[str, Any]) -> None:
    """Write `results.json`, with the settings and versions that produced it."""
    modules = {"psijax": psijax, "jax": jax, "jaxlib": jaxlib, "numpy": np}
    versions = {name: module.__version__ for name, module in modules.items()}
    document = {
        "settings": dataclasses.asdict(options),
        "versions": {**versions, "python": platform.python_version()},
        "hardware": hardware(),
        **results,
    }
    text = json.dumps(json_ready(document), indent=1)
    (out / "results.json").write_text(text + "\n")
    note(f"Wrote {out / 'results.json'}")
