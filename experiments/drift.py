"""Forgetting, on labelled tables whose labels are rotated half-way through.

Each class is an arm, and the arm of a random row's class pays 1. In the second half, the next
class's arm pays instead.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import psijax as pj
from experiments._psijax import command, online
from experiments._psijax.labelled_tables import read_encoded
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line, Panel, save_plot
from psijax import registry
from psijax._host.console import print_table, progress
from psijax.datasets import load_images
from psijax.envs.environments import Environment


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    tables: tuple[Path, ...] = ()
    """Tables with a header, and the class in the last column. By default, 5,000 MNIST images."""
    algorithm: str = "psi-adaptive"
    """psi-adaptive, psi, diagonal, linucb or sherman-morrison."""
    half_lives: tuple[int, ...] = (250, 1000)
    """The rounds over which a row's weight halves."""
    every: int = 25
    """Rounds between two calls of `forget`."""
    rank: int = 8
    """Rank of PSI."""
    ridge: float = 3.0
    """The ridge. Numbers are standardised."""
    alpha: float = 0.3
    """Weight of the confidence width."""
    rounds: int = 10_000
    """Rounds in a run, a multiple of twice --every."""
    runs: int = 5
    """Runs. All half-lives are dealt the same rows."""
    seed: int = 0
    """The same seed gives the same mistakes."""
    out: Path = Path("results/drift")
    """The folder for the plot and results.json."""


def _rotated(env: Environment, change: Array, key: Array, t: Array) -> pj.envs.Round:
    dealt = env(key, t)
    rewards = jnp.where(t < change, dealt.rewards, jnp.roll(dealt.rewards, 1))
    return dealt._replace(rewards=rewards)


@partial(jax.jit, static_argnames=("rounds", "every"))
def _play(
    key: Array,
    states: pj.State,
    env: Environment,
    alpha: float,
    factor: float,
    rounds: int,
    every: int,
) -> Array:
    """Return the mistake of each round."""

    def stretch(states: pj.State, start: Array) -> tuple[pj.State, Array]:
        states, record = pj.envs.rollout(key, states, env, every, alpha, start=start)
        return pj.forget(states, factor), record.regret

    return jax.lax.scan(stretch, states, jnp.arange(0, rounds, every))[1].ravel()


def _tasks(paths: tuple[Path, ...]) -> dict[str, tuple[Environment, int, int]]:
    """Return the environment, the length of a context and the number of classes of each table."""
    if not paths:
        images = load_images("mnist-5k")
        pixels = images.images.reshape(len(images.labels), -1) / np.float32(255)
        return {"mnist-5k": (pj.envs.labelling(pixels, images.labels), pixels.shape[1], 10)}
    tables = [read_encoded(path, standardise=True) for path in paths]
    return {
        table.name: (
            pj.envs.labelling(table.contexts, table.labels),
            table.dim,
            table.labels.max() + 1,
        )
        for table in tables
    }


def main(options: Options) -> None:
    """Play each table with each half-life and with none, and report."""
    rounds, every, name = options.rounds, options.every, registry.canonical(options.algorithm)
    command.require_rank(options.rank, [name])
    command.require_counts(
        half_lives=options.half_lives, every=every, rounds=rounds, runs=options.runs
    )
    online.check_setting(online.Setting(name, options.rank, options.ridge, options.alpha))
    if rounds % (2 * every):
        raise ValueError(f"--rounds must be a multiple of {2 * every}, twice --every, got {rounds}")
    factors = {"no forgetting": 1.0}
    factors |= {
        f"half-life {life}": max(0.5 ** (every / life), 1e-30) for life in options.half_lives
    }
    key, curves = jax.random.key(options.seed), {}
    for table, (env, dim, classes) in _tasks(options.tables).items():
        states = pj.arms.init(registry.build(name, key, dim, options.rank, options.ridge), classes)
        env, runs = Partial(_rotated, env, rounds // 2), []
        with progress(table, options.runs) as advance:
            for run in jax.random.split(key, options.runs):
                play = partial(_play, run, states, env, options.alpha, rounds=rounds, every=every)
                runs.append(jax.device_get([play(factor) for factor in factors.values()]))
                advance()
        curves[table] = dict(zip(factors, np.swapaxes(runs, 0, 1), strict=True))

    rows, results = [], {}
    for table, each in curves.items():
        halves = {
            way: runs.reshape(options.runs, 2, -1).sum(axis=2).T for way, runs in each.items()
        }
        results[table] = {way: {"before": a, "after": b} for way, (a, b) in halves.items()}
        base = halves["no forgetting"][1]
        for way, (before, after) in halves.items():
            share = f"{after.sum() / base.sum():.2f}" if base.any() else ""
            gap = Reference.cell(after, base)
            rows.append([table, way, f"{before.mean():.0f}", f"{after.mean():.0f}", gap, share])
    print_table(
        f"Mistakes of {name} in each half of {rounds} rounds, {options.runs} runs",
        ["table", "forgetting", "before", "after", "minus none (± s.e.)", "× none"],
        rows,
    )
    command.write_results(options.out, options, {"mistakes": results})
    panels = []
    for table, each in curves.items():
        lines: dict[str, Line] = {
            way: online.cumulative_line(runs.cumsum(axis=1)) for way, runs in each.items()
        }
        title = f"{table}: labels rotate at round {rounds // 2}"
        panels.append(Panel(title, "round", "cumulative mistakes", lines))
    save_plot(options.out / "drift.png", panels, columns=2 if len(panels) == 4 else 3)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
