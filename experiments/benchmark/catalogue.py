"""Scoring, ranking and training a large catalogue, each beside its yardstick."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import psijax as pj
from experiments.benchmark.machine import Host, Report, race
from experiments.benchmark.peers import make_log
from psijax.arms.full_scan import scanned_top_k

# Arms, dim, rank and rows. Most arms of the second have seen one row or none.
LONG, MANY = (500, 512, 16, 32_000), (102_400, 64, 8, 400_000)
CONTEXTS, K = 256, 10
WAVE_ARMS, WAVE_ROWS = 16_384, 4


def _heavy_log(arms: int, dim: int, rows: int) -> tuple[np.ndarray, ...]:
    """The ids are shuffled, since a search that met the busy arms first would have it easy."""
    arm_ids, xs, rewards = make_log(arms, dim, rows)
    return np.random.default_rng(1).permutation(arms).astype(np.int32)[arm_ids], xs, rewards


def _trained(arms: int, dim: int, rank: int, rows: int, buffer: int) -> tuple[Any, np.ndarray]:
    """Return a trained stack, and contexts that it has not seen."""
    log = _heavy_log(arms, dim, rows + CONTEXTS)
    states = pj.arms.init(pj.init(dim, rank, buffer=buffer), arms)
    return pj.arms.update(states, *(part[:rows] for part in log)), log[1][rows:]


def _milliseconds(contestants: dict[str, Callable[[], Any]], calls: int = 1) -> dict[str, float]:
    def repeated(function: Callable[[], Any]) -> None:
        for _ in range(calls):
            jax.block_until_ready(function())

    timings = race({name: partial(repeated, each) for name, each in contestants.items()})
    return {name: timing.seconds / calls * 1e3 for name, timing in timings.items()}


def scoring(_host: Host) -> Report:
    """Score a few contexts. The yardstick is the bare product with all the bases."""
    rows = []
    for arms, dim, rank, length in (LONG, MANY):
        for buffer in (0, rank):
            states, contexts = _trained(arms, dim, rank, length, buffer)
            bases = np.array(states.basis).reshape(-1, dim)
            for count in (1, 8):
                xs = contexts[:count]
                times = _milliseconds(
                    {
                        "ours": partial(pj.arms.ucb_scores, states, xs),
                        "left": partial(np.matmul, bases, xs.T),
                        "right": partial(np.matmul, xs, bases.T),
                    },
                    calls=max(10_000 // arms, 3),
                )
                bare = min(times["left"], times["right"])
                sizes = {
                    "arms": arms,
                    "dim": dim,
                    "rank": rank,
                    "buffer": buffer,
                    "contexts": count,
                }
                rows.append(
                    sizes
                    | {"ms": times["ours"], "NumPy ms": bare, "× its time": times["ours"] / bare}
                )
    return "arms.ucb_scores on trained stacks, beside one NumPy product with all the bases", rows


def _greedy_in_numpy(thetas: np.ndarray, xs: np.ndarray) -> np.ndarray:
    # Partitioning from the high end is several times slower, with so many scores of 0.
    return np.argpartition(-xs @ thetas.T, K, axis=1)[:, :K]


def ranking(_host: Host) -> Report:
    """Find the best arms by pruning, beside the full scan, and check that they are the same."""
    arms, dim, rank, _ = MANY
    states, contexts = _trained(*MANY, 0)
    blank = pj.arms.init(pj.init(dim, rank, buffer=0), arms)
    # Every arm is alike but for rounding, so no bound can rule one out.
    alike = pj.arms.init(pj.arms.take(states, int(states.mass.argmax())), arms)
    half = np.random.default_rng(0).random((CONTEXTS, arms)) < 0.5
    scan, thetas = jax.jit(scanned_top_k, static_argnums=2), np.array(states.theta)
    cases = [
        *(("trained", states, CONTEXTS, alpha, None) for alpha in (0.0, 0.1, 1.0, -0.3)),
        ("trained, half masked", states, CONTEXTS, 0.1, half),
        ("untrained", blank, CONTEXTS, 1.0, None),
        ("copies of one arm", alike, CONTEXTS, 1.0, None),
        *(("trained", states, 1, alpha, None) for alpha in (0.0, 0.1, 1.0)),
    ]
    rows = []
    for name, stack, count, alpha, mask in cases:
        xs = contexts[:count]
        contestants: dict[str, Callable[[], Any]] = {
            "ms": partial(pj.arms.top_k, stack, xs, K, alpha, mask),
            "full scan ms": partial(scan, stack, xs, K, alpha, mask),
        }
        if alpha == 0:
            contestants["NumPy ms"] = partial(_greedy_in_numpy, thetas, xs)
        timings = race(contestants, 3)
        ours, full = timings["ms"], timings["full scan ms"]
        rows.append(
            {"stack": name, "contexts": count, "α": alpha}
            | {column: timing.seconds * 1e3 for column, timing in timings.items()}
            | {"× faster than the scan": full.seconds / ours.seconds}
            | {"same arms": f"{np.mean(np.equal(ours.result[1], full.result[1])):.1%}"}
        )
    return f"arms.top_k: k {K}, {arms:,} arms, dim {dim}, rank {rank}, buffer 0", rows


def training(_host: Host) -> Report:
    """Train arms with a few rows each, beside `vmap` on rows that are already grouped."""
    _, dim, rank, _ = MANY
    count = WAVE_ARMS * WAVE_ROWS
    log = _heavy_log(WAVE_ARMS, dim, 3 * count)
    earlier, heavy, (_, xs, rewards) = zip(*(np.split(part, 3) for part in log), strict=True)
    arm_ids = np.random.default_rng(0).permutation(count).astype(np.int32) // WAVE_ROWS
    order = np.argsort(arm_ids, kind="stable").reshape(WAVE_ARMS, WAVE_ROWS)
    grouped = jax.device_put((xs[order], rewards[order]))
    together = jax.jit(jax.vmap(pj.batch_update))
    rows = []
    for buffer in (0, rank):
        blank = full = pj.arms.init(pj.init(dim, rank, buffer=buffer), WAVE_ARMS)
        for shift in range(1, 2 + (rank + buffer) // WAVE_ROWS):
            full = pj.arms.update(full, np.roll(arm_ids, shift), *earlier[1:])
        stacks = {"untrained": blank, "heavy-tailed": pj.arms.update(blank, *earlier), "full": full}
        for name, states in stacks.items():
            times = _milliseconds(
                {
                    "even": partial(pj.arms.update, states, arm_ids, xs, rewards),
                    "vmap": partial(together, states, *grouped),
                    "heavy": partial(pj.arms.update, states, *heavy),
                }
            )
            each = {way: time * 1e3 / count for way, time in times.items()}
            rows.append(
                {
                    "stack": name,
                    "buffer": buffer,
                    "µs a row": each["even"],
                    "vmap µs": each["vmap"],
                    "× its time": each["even"] / each["vmap"],
                    "µs a row of a heavy-tailed log": each["heavy"],
                }
            )
    return f"arms.update: {WAVE_ARMS:,} arms, {WAVE_ROWS} rows each, dim {dim}, rank {rank}", rows
