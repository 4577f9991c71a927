"""One model over x ⊗ z: ranking a large catalogue, beside searches that use the means alone."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psijax as pj
from experiments._psijax.isolation import isolated
from experiments.benchmark.machine import Host, Report, race

RANK, ALPHA, K = 8, 0.5, 10
MANY, LONG, SCAN = (1_000_000, 64), (100_000, 384), (2000, 32)  # the arms, and dx = dz
CONTEXTS, ROWS = 256, 2000
# The arms or the rows to start from, and the contexts.
GROWTH = {
    "top 10, one context": (500_000, 1),
    "top 10, 256 contexts": (500_000, 256),
    "update": (20_000, 0),
}


def features(rng: np.random.Generator, count: int, dim: int) -> np.ndarray:
    """Like those of an SVD: the first column is positive, later ones are weaker, lengths vary."""
    rows = rng.standard_normal((count, dim), np.float32)
    rows[:, 0] = 2 * np.abs(rows[:, 0])
    rows *= (9 * np.arange(1, dim + 1, dtype=np.float32)) ** -0.5
    rows *= rng.lognormal(0, 0.5, (count, 1)).astype(np.float32)
    return rows


def _trained(arms: int, dim: int) -> tuple[pj.State, np.ndarray, np.ndarray]:
    """Return a model that has learnt the noisy products of random pairs, contexts and arms."""
    rng = np.random.default_rng(0)
    xs, zs = features(rng, ROWS, dim), features(rng, arms, dim)
    chosen = zs[rng.integers(arms, size=ROWS)]
    rewards = np.sum(xs * chosen, axis=1) + 0.3 * rng.normal(size=ROWS)
    state = pj.bilinear.update(pj.init(dim * dim, RANK, variant="adaptive"), xs, chosen, rewards)
    return state, features(rng, CONTEXTS, dim), zs


def _explicit(state: pj.State, x: Array, zs: Array) -> Array:
    return pj.ucb_scores(state, jnp.kron(x[None], zs), ALPHA)


def _row(
    work: str,
    yardstick: str,
    own: Callable[[], Any],
    other: Callable[[], Any],
    agrees: Callable[[Any, Any], Any],
    per: int = 1,
) -> dict[str, Any]:
    ours, theirs = race({"own": own, "other": other}, repeats=9).values()
    return {
        "work": work,
        "ms": ours.seconds * 1e3 / per,
        "yardstick": yardstick,
        "its ms": theirs.seconds * 1e3 / per,
        "× its time": ours.seconds / theirs.seconds,
        "agrees": f"{np.mean(agrees(ours.result, theirs.result)):.0%}",
        "first call, s": ours.compile_seconds,
    }


def _ranking(arms: int, dim: int, in_full: bool) -> list[dict[str, Any]]:
    state, xs, zs = _trained(arms, dim)
    held, size = jnp.asarray(zs), f"{arms:,} arms of {dim}"
    # The yardsticks are given the contexts' products with θ, and with the basis.
    queries = xs @ np.asarray(pj.bilinear.predict(state, np.eye(dim), np.eye(dim))[0])
    all_scores = partial(pj.bilinear.ucb_scores, state, xs[:1], held, ALPHA)

    def top_k(count: int) -> Callable[[], Any]:
        return lambda: pj.bilinear.top_k(state, xs[:count], held, K, ALPHA)[1]

    def as_sorted(ids: Array, _: Any) -> Any:
        return ids[0] == pj.top_k(all_scores(), K)[1][0]

    def by_numpy() -> np.ndarray:
        return np.argpartition(zs @ queries[0], -K)[-K:]

    table = [
        _row(f"top {K}, one context; {size}", "NumPy, means alone", top_k(1), by_numpy, as_sorted)
    ]
    if in_full and importlib.util.find_spec("faiss"):
        import faiss

        index = faiss.IndexFlatIP(dim)
        index.add(zs)
        work = f"top {K}, {len(xs)} contexts; {size}"
        table.append(
            _row(
                work,
                "faiss, means alone",
                top_k(len(xs)),
                partial(index.search, queries, K),
                as_sorted,
            )
        )
    if in_full:
        vectors, first = (
            np.resize(queries, (2 * RANK + 1, dim)),
            _explicit(state, jnp.asarray(xs[0]), held[:1000]),
        )
        table.append(
            _row(
                f"all scores, one context; {size}",
                f"NumPy, {len(vectors)} products",
                all_scores,
                lambda: zs @ vectors.T,
                lambda scores, _: np.isclose(scores[0, :1000], first, 1e-3, 1e-4),
            )
        )
    return table


@partial(jax.jit, static_argnums=3)
def _play(state: pj.State, xs: Array, zs: Array, explicit: bool) -> Array:
    def step(state: pj.State, x: Array) -> tuple[pj.State, Array]:
        scores = (
            _explicit(state, x, zs)
            if explicit
            else pj.bilinear.ucb_scores(state, x[None], zs, ALPHA)
        )
        z = zs[arm := scores.argmax()]
        return pj.bilinear.update(state, x[None], z[None], (x @ z)[None]), arm

    return jax.lax.scan(step, state, xs)[1]


def against_yardsticks(_host: Host) -> Report:
    """`agrees` compares with sorting all scores, or with the explicit rows."""
    state, xs, zs = jax.device_put(_trained(*SCAN))
    own, explicit = (partial(_play, state, xs, zs, way) for way in (False, True))
    work = f"a round in a scan; {SCAN[0]:,} arms of {SCAN[1]}"
    table = [
        *_ranking(*MANY, in_full=True),
        *_ranking(*LONG, in_full=False),
        _row(work, "explicit rows", own, explicit, np.equal, per=len(xs)),
    ]
    return f"A trained adaptive model of rank {RANK} over x ⊗ z, with α = {ALPHA}", table


def _time_and_memory(size: int, contexts: int) -> tuple[float, int]:
    """Return the seconds, and the scratch memory that XLA sets aside."""
    state, xs, zs = jax.device_put(_trained(size, MANY[1]))
    job: Any = jax.jit(lambda state, xs, zs: pj.bilinear.top_k(state, xs[:contexts], zs, K, ALPHA))
    if not contexts:
        job, xs = (
            jax.jit(lambda state, xs, zs: pj.bilinear.update(state, xs, zs, zs[:, 1])),
            zs[::-1],
        )
    compiled = job.lower(state, xs, zs).compile()
    seconds = race({"": partial(compiled, state, xs, zs)}, 3)[""].seconds
    return seconds, compiled.memory_analysis().temp_size_in_bytes


def tenfold(_host: Host) -> Report:
    """Grow the arms that are ranked, or the rows that are learnt."""
    table = []
    for work, (size, contexts) in GROWTH.items():
        small, large = (isolated(_time_and_memory, each, contexts)[0] for each in (size, 10 * size))
        table.append(
            {
                "work": work,
                "size": size,
                "s": small[0],
                "s, tenfold": large[0],
                "× time": large[0] / small[0],
                "scratch MB": small[1] / 1e6,
                "scratch MB, tenfold": large[1] / 1e6,
                "inputs MB, tenfold": 40 * size * MANY[1] * (1 if contexts else 2) / 1e6,
            }
        )
    return f"Tenfold growth of a bilinear model's arms or rows, with dx = dz = {MANY[1]}", table
