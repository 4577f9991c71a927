"""The machine's own limits, and fair timing."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from psijax.datasets import load_images

Report = tuple[str, list[dict[str, Any]]]  # a title and the rows of a table


class Timing(NamedTuple):
    """The best of several calls, how much longer the first took, and the last result."""

    seconds: float
    compile_seconds: float
    result: Any


def race(contestants: Mapping[str, Callable[[], Any]], repeats: int = 5) -> dict[str, Timing]:
    """Time functions in turns, so that a slow spell of the machine hits them all alike."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    results = {}
    for _ in range(1 + repeats):
        for name, function in contestants.items():
            time.sleep(0.15)  # lets the last contestant's threads stop spinning
            began = time.perf_counter()
            results[name] = jax.block_until_ready(function())
            times[name].append(time.perf_counter() - began)
    return {
        name: Timing(min(each[1:]), max(each[0] - min(each[1:]), 0), results[name])
        for name, each in times.items()
    }


def one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call with BLAS on one thread, which is faster for small products."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return function(*arguments)


class Host(NamedTuple):
    """The rates of this machine, and the data to measure on."""

    flops: float
    bandwidth: float
    dataset: str
    features: np.ndarray
    labels: np.ndarray
    table: Path | None = None
    ratings: Path | None = None
    norms: Path | None = None
    baseline: Path | None = None

    def share(self, seconds: float, flops: float, streamed: float = 0) -> str:
        """Say how much of the product rate, or of the bandwidth if that is nearer, was used."""
        compute, memory = flops / seconds / self.flops, streamed / seconds / self.bandwidth
        return f"{memory:.0%} of bandwidth" if memory > compute else f"{compute:.0%} of products"


def measure(dataset: str) -> Host:
    """Time a large matrix product, and a pass over an array far larger than the caches."""
    data = load_images(dataset)
    square, long = jnp.ones((2048, 2048)), jnp.ones((16_384, 8192))
    times = race({"product": lambda: square @ square, "pass": lambda: long.sum(axis=1)})
    rates = 2 * 2048**3 / times["product"].seconds, long.nbytes / times["pass"].seconds
    return Host(*rates, dataset, data.features(), data.labels)
