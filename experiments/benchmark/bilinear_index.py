"""`bilinear.index`, beside searches by the means alone, and the recall of a vector index."""

import importlib.util
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds

import psijax as pj
from experiments.benchmark import bilinear
from experiments.benchmark.bilinear import ALPHA, K
from experiments.benchmark.machine import Host, Report, race
from psijax.datasets import read_log

VARIANTS = "adaptive", "calibrated"
MANY, LONG = (1_000_000, 64), (200_000, 384)  # the arms, and dx = dz
LONG_TRAINING = 200_000  # rows
_REQUESTS = 8  # the contexts whose times are averaged
_DRAWS, _NEIGHBOURS = 8, 250


class _Problem(NamedTuple):
    zs: np.ndarray
    xs: np.ndarray
    models: dict[str, pj.State]

    def queries(self, theta: Any = None) -> np.ndarray:
        """Return the contexts' products with θ, which is all that a search by means needs."""
        theta = pj.posterior.mean(self.models["adaptive"]) if theta is None else theta
        return self.xs @ np.asarray(theta).reshape(self.xs.shape[1], -1)


def _long_tail(path: Path | None) -> np.ndarray:
    """Return the norms of a log's item factors, V√Σ, with a mean square of 1."""
    if path is None:
        norms = np.random.default_rng(0).lognormal(0, 1.5, 10_000)
    else:
        rows = read_log(path).frame
        users, items = (rows[name].rank("dense").to_numpy() - 1 for name in ("user", "item"))
        seen = scipy.sparse.csr_array((np.ones(len(rows)), (users, items)))
        _, strengths, right = svds(seen, min(MANY[1], min(seen.shape) - 1), rng=0)
        norms = np.linalg.norm(right.T * np.sqrt(strengths), axis=1)
    return norms / np.sqrt(np.mean(norms**2))


def _problem(size: tuple[int, int], spectrum: str, norms: np.ndarray, rows: int) -> _Problem:
    """Train on the noisy products of random pairs. Each arm has one of these norms."""
    rng, (arms, dim) = np.random.default_rng(0), size

    def units(count: int) -> np.ndarray:
        is_flat = spectrum == "flat"
        own = (
            rng.standard_normal((count, dim), "f")
            if is_flat
            else bilinear.features(rng, count, dim)
        )
        return own / np.linalg.norm(own, axis=1, keepdims=True)

    xs, zs = units(rows), units(arms)
    zs *= rng.choice(norms, (arms, 1)).astype(np.float32)
    chosen = zs[rng.integers(arms, size=rows)]
    log = xs, chosen, np.sum(xs * chosen, axis=1) + 0.3 * rng.normal(size=rows)
    blanks = {name: pj.init(dim * dim, bilinear.RANK, variant=name) for name in VARIANTS}
    models = {name: pj.bilinear.update(blank, *log) for name, blank in blanks.items()}
    return _Problem(zs, units(bilinear.CONTEXTS), models)


def _ranker(model: pj.State, batches: list[np.ndarray], arms: Any) -> Callable[[], list[Any]]:
    return lambda: [np.asarray(pj.bilinear.top_k(model, xs, arms, K, ALPHA)[1]) for xs in batches]


def _by_numpy(zs: np.ndarray, queries: np.ndarray) -> list[np.ndarray]:
    return [np.argpartition(zs @ query, -K)[-K:] for query in queries]


def _timed(problem: _Problem, in_one_call: bool) -> Iterator[dict[str, Any]]:
    """`agrees` compares the first contexts' arms with those of sorting all scores."""
    (zs, xs, models), queries = problem, problem.queries()
    index, few = pj.bilinear.index(zs), xs[:_REQUESTS]
    batches = [xs] if in_one_call else list(few[:, None])
    other: Callable[[], Any] = partial(_by_numpy, zs, queries[:_REQUESTS])
    if in_one_call:
        import faiss

        (flat := faiss.IndexFlatIP(zs.shape[1])).add(zs)
        other = partial(flat.search, queries, K)
    for name, model in models.items():
        ways = {"own": _ranker(model, batches, index), "other": other}
        own, other_way = race(ways, repeats=7).values()
        plain = race({"": _ranker(model, batches, index.zs)}, repeats=1)[""]
        true = pj.top_k(pj.bilinear.ucb_scores(model, few, index, ALPHA), K)[1]
        yield {
            "variant": name,
            "ms": own.seconds * 1e3 / len(batches),
            "yardstick": "faiss" if in_one_call else "NumPy",
            "its ms": other_way.seconds * 1e3 / len(batches),
            "× its time": own.seconds / other_way.seconds,
            "ms with no index": plain.seconds * 1e3 / len(batches),
            "agrees": f"{np.mean(np.vstack(own.result)[: len(few)] == true):.0%}",
            "first call, s": own.compile_seconds,
        }


def against_yardsticks(host: Host) -> Report:
    """Time the search for each kind of norms, with columns of one scale and with an SVD's."""
    equal, rows = np.ones(1), bilinear.ROWS
    cases = {
        "equal norms": (MANY, equal, rows),
        f"equal norms, {LONG_TRAINING:,} rows learnt": (MANY, equal, LONG_TRAINING),
        "log-normal norms": (MANY, np.random.default_rng(0).lognormal(0, 0.5, MANY[0]), rows),
        "long-tailed norms": (MANY, _long_tail(host.norms), rows),
        "unit norms": (LONG, equal, rows),
    }
    table = []
    for (name, (size, *rest)), spectrum in itertools.product(cases.items(), ("flat", "falling")):
        problem = _problem(size, spectrum, *rest)  # type: ignore[arg-type]
        batched = name == "long-tailed norms" and importlib.util.find_spec("faiss")
        for in_one_call in (False, True) if batched else (False,):
            contexts = len(problem.xs) if in_one_call else 1
            work = {"arms": f"{size[0]:,} × {size[1]}, {name}", "spectrum": spectrum}
            table += [work | {"contexts": contexts} | row for row in _timed(problem, in_one_call)]
    return f"The exact top {K} through an index, at rank {bilinear.RANK} and α = {ALPHA}", table


def _costs(arms: int, norms: np.ndarray) -> dict[str, float]:
    """Return the seconds of each kind of work, and the share that the index adds to the arms."""
    problem = _problem((arms, MANY[1]), "flat", norms, bilinear.ROWS)
    index, few = pj.bilinear.index(jnp.asarray(problem.zs)), list(problem.xs[:_REQUESTS, None])
    ways: dict[str, Callable[[], Any]] = {
        "building": partial(pj.bilinear.index, index.zs),
        "NumPy's pass": partial(_by_numpy, problem.zs, problem.queries()[:1]),
    }
    for name, model in problem.models.items():
        ways[f"{len(few)} single contexts, {name}"] = _ranker(model, few, index)
        if len(norms) > 1:
            ways[f"{len(problem.xs)} contexts, {name}"] = _ranker(model, [problem.xs], index)
    seconds = {f"s, {name}": each.seconds for name, each in race(ways, repeats=3).items()}
    added = sum(part.nbytes for part in jax.tree.leaves(index)) / index.zs.nbytes - 1
    return seconds | {"memory added, over that of zs": added}


def tenfold(host: Host) -> Report:
    """Build and search an index, and one of ten times the arms."""
    table = []
    for name, norms in {"equal": np.ones(1), "long-tailed": _long_tail(host.norms)}.items():
        small, large = _costs(MANY[0], norms), _costs(10 * MANY[0], norms)
        table += [
            {"norms": name, "measure": key, "first": own, "tenfold": more, "ratio": more / own}
            for (key, own), more in zip(small.items(), large.values(), strict=True)
        ]
    return f"An index of {MANY[0]:,} arms of {MANY[1]}, and of ten times as many", table


def recall(host: Host) -> Report:
    """Find how many of the exact top arms are among those that faiss returns for draws of θ."""
    import faiss

    table = []
    for name, norms in {"equal": np.ones(1), "long-tailed": _long_tail(host.norms)}.items():
        problem = _problem(MANY, "falling", norms, bilinear.ROWS)
        (zs, xs, models), lists = problem, int(len(problem.zs) ** 0.5)
        indexes: dict[str, Any] = {
            kind: faiss.index_factory(zs.shape[1], kind, faiss.METRIC_INNER_PRODUCT)
            for kind in ("Flat", f"IVF{lists},SQ8")
        }
        for each in indexes.values():
            each.train(zs[: 50 * lists])
            each.add(zs)
        indexes[f"IVF{lists},SQ8"].nprobe = 32
        for (variant, model), spread in itertools.product(models.items(), (0.1, 1.0)):
            true = np.asarray(pj.bilinear.top_k(model, xs, pj.bilinear.index(zs), K, ALPHA)[1])
            theta, draws = (
                pj.posterior.mean(model),
                pj.posterior.sample(jax.random.key(0), model, _DRAWS),
            )
            queries = [problem.queries(theta + spread * (draw - theta)) for draw in draws]
            row: dict[str, Any] = {"norms": name, "variant": variant, "spread": spread}
            for kind, each in indexes.items():
                found = np.hstack([each.search(own, _NEIGHBOURS)[1] for own in queries])
                row[kind] = float(np.mean([*map(np.isin, true, found)]))
            table.append(row)
    return f"Recall of the top {K} among {_NEIGHBOURS} neighbours of {_DRAWS} draws", table
