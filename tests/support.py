"""Independent truth, and the algorithms that the shared suites run over."""

import ast
import contextlib
import csv
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.experimental
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import psijax as pj

# Older versions of JAX have it in another place.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
PAGES = {"README.md": ROOT / "README.md"} | {
    path.relative_to(ROOT / "docs").as_posix(): path for path in (ROOT / "docs").rglob("*.md")
}
# Examples of earlier releases, from the pages that have changed since.
RELEASED = {path.name: path for path in (FIXTURES / "examples").iterdir()}

DIM = 11
RANK = 4


def _identity_cbrap(dim, ridge, dtype):
    state = pj.baselines.cbrap(jax.random.key(0), dim, dim, ridge, dtype)
    return state._replace(projection=jnp.eye(dim, dtype=dtype))


# Each takes (dim, ridge, dtype). These are exact for data of rank RANK.
EXACT_AT_LOW_RANK = {
    "psi": lambda d, ridge, dtype: pj.init(d, RANK, ridge, dtype=dtype),
    "psi-unbuffered": lambda d, ridge, dtype: pj.init(d, RANK, ridge, buffer=0, dtype=dtype),
    "psi-dense": lambda d, ridge, dtype: pj.init(d, 99, ridge, dtype=dtype),
    "psi-adaptive": lambda d, ridge, dtype: pj.init(d, RANK, ridge, "adaptive", dtype=dtype),
    "psi-adaptive-unbuffered": lambda d, ridge, dtype: pj.init(
        d, RANK, ridge, "adaptive", 0, dtype
    ),
    "psi-calibrated": lambda d, ridge, dtype: pj.init(d, RANK, ridge, "calibrated", dtype=dtype),
    "psi-calibrated-unbuffered": lambda d, ridge, dtype: pj.init(
        d, RANK, ridge, "calibrated", 0, dtype
    ),
    "paper": lambda d, ridge, dtype: pj.init(d, RANK, ridge, "paper", dtype=dtype),
    "paper-unbuffered": lambda d, ridge, dtype: pj.init(d, RANK, ridge, "paper", 0, dtype),
    "sherman-morrison": pj.baselines.sherman_morrison,
    "linucb": pj.baselines.linucb,
    "cbscfd": lambda d, ridge, dtype: pj.baselines.cbscfd(d, RANK + 1, ridge, dtype),
    "soful": lambda d, ridge, dtype: pj.baselines.soful(d, RANK + 1, ridge, dtype),
    "dbsl": lambda d, ridge, dtype: pj.baselines.dbsl(d, RANK, 0.5, ridge, dtype=dtype),
    "cbrap-identity": _identity_cbrap,
}
ALGORITHMS = {
    **{name: make for name, make in EXACT_AT_LOW_RANK.items() if name != "cbrap-identity"},
    "cbrap": lambda d, ridge, dtype: pj.baselines.cbrap(jax.random.key(0), d, RANK, ridge, dtype),
    "rank-zero": lambda d, ridge, dtype: pj.init(d, 0, ridge, "adaptive", dtype=dtype),
    "diagonal": pj.baselines.diagonal,
}

FORGETFUL = [
    name for name in ALGORITHMS if name.startswith(("psi", "sherman", "linucb", "rank", "diag"))
]
# Near twins of other algorithms, whose turns in the shared suites are marked slow.
TWINS = {name for name in ALGORITHMS if "unbuffered" in name} | {"soful", "dbsl"}


def for_each(names, slow=TWINS):
    """Run a test once for each `name`, and mark some of those runs as slow."""
    cases = [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]
    return pytest.mark.parametrize("name", cases)


def make(name, ridge=0.7, dtype=jnp.float32, dim=DIM):
    return (ALGORITHMS | EXACT_AT_LOW_RANK)[name](dim, ridge, dtype)


def ridge_regression(xs, rewards, queries, ridge, weights=None):
    """Mean and width by a dense float64 solve."""
    xs, queries = np.asarray(xs, float), np.asarray(queries, float)
    weighted = xs.T * (1 if weights is None else np.asarray(weights, float))
    solved = np.linalg.solve(weighted @ xs + ridge * np.eye(xs.shape[1]), queries.T).T
    return solved @ (weighted @ np.asarray(rewards, float)), np.sqrt((solved * queries).sum(axis=1))


def dense_moments(xs, rewards, weights, ridge, queries):
    """The same in JAX, for its derivatives."""
    weighted = xs.T * weights[None]
    solved = jnp.linalg.solve(weighted @ xs + ridge * jnp.eye(xs.shape[1]), queries.T).T
    return jnp.array([solved @ (weighted @ rewards), jnp.sqrt((solved * queries).sum(axis=1))])


def sample(seed, rows, rank=DIM, dim=DIM):
    """Contexts of this rank, their rewards, and queries in general position and in their span."""
    rng = np.random.default_rng(seed)
    basis = rng.normal(size=(rank, dim)) / np.sqrt(rank)
    queries = np.vstack([rng.normal(size=(4, dim)), rng.normal(size=(2, rank)) @ basis])
    return rng.normal(size=(rows, rank)) @ basis, rng.normal(size=rows), queries


def assert_best(found, scores, mask=None):
    """Scores that differ only by rounding may swap."""
    values, ids = map(np.asarray, found)
    scores = np.where(~np.isnan(scores) & (True if mask is None else mask), scores, -np.inf)
    assert_close(values, -np.sort(-scores)[:, : ids.shape[1]], 1e-3)
    assert_close(np.where(ids >= 0, np.take_along_axis(scores, ids, 1), -np.inf), values, 1e-3)
    assert all(len(set(row[row >= 0])) == np.sum(row >= 0) for row in ids)


def kron(xs, zs):
    """The rows x ⊗ z, over leading axes that broadcast."""
    pairs = xs[..., :, None] * zs[..., None, :]
    return pairs.reshape(*pairs.shape[:-2], xs.shape[-1] * zs.shape[-1])


def one_by_one(state, xs, rewards, weights=None):
    for index, (x, reward) in enumerate(zip(xs, rewards, strict=True)):
        state = pj.rank1_update(state, x, reward, 1.0 if weights is None else weights[index])
    return state


@jax.jit
def scan_rows(state, xs, rewards):
    return jax.lax.scan(
        lambda state, row: (pj.rank1_update(state, *row), None), state, (xs, rewards)
    )[0]


def dense_inverse(state):
    """A⁻¹ from the public widths alone, by polarisation."""
    eye = np.eye(state.dim)
    plus, minus = (
        np.asarray(pj.predict(state, eye[:, None] + sign * eye[None])[1], float) for sign in (1, -1)
    )
    return (plus**2 - minus**2) / 4


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), tolerance, tolerance)


def run_python(*arguments, cwd=None, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=500,
        check=False,
    )


def blocks(name, language):
    text = (PAGES | RELEASED)[name].read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def rewrite(path, meta=None, **changes):
    with np.load(path) as file:
        arrays = {**file, **changes}
    if meta:
        arrays["meta"] = json.dumps(json.loads(arrays["meta"].item()) | meta)
    with path.open("wb") as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})


def printed_rows(output):
    return list(csv.DictReader(io.StringIO(output.out)))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def lowered_products(function, state, platform):
    """Check a lowered program, and return its matrix products."""
    program = jax.export.export(jax.jit(function), platforms=[platform])(state).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", program)
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
    return products


@contextlib.contextmanager
def optimised():
    """Compile as for users, and not as quickly as the rest of the suite does."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
