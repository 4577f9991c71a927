"""Timed runs for the online experiments."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psijax as pj
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line
from psijax import registry
from psijax._host.console import progress
from psijax.datasets import load_images
from psijax.envs.environments import Environment

PAPER_ALPHAS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
PAPER_RIDGES = (2e-4, 2e-3, 2e-2, 0.2, 2.0, 20.0, 200.0, 2e3, 2e4)
PAPER_RANKS = (*range(10, 101, 10), 200, 300, 400, 500)
PAPER_RUNS = 20

# `linucb` makes the same choices as `sherman-morrison`, more slowly.
COMPARED = tuple(name for name in registry.NAMES if name != "linucb")

TEST, VALIDATION = 0, 1


class Task(NamedTuple):
    """A family of runs. `env(key, run)` is the environment of one, in contexts of length `dim`."""

    name: str
    dim: int
    rounds: int
    seed: int
    env: Callable[[Array, int], Environment]
    thompson: bool = False
    arms: int = 0  # if there is a model for each

    @property
    def stretch(self) -> int:
        """The rounds in each of up to 20 equal parts of a run."""
        return self.rounds // max(count for count in range(1, 21) if self.rounds % count == 0)

    def blank(self, setting: "Setting", key: Array) -> pj.State:
        """Return an untrained model, or stack."""
        state = registry.build(setting.name, key, self.dim, setting.rank, setting.ridge)
        return pj.arms.init(state, self.arms) if self.arms else state

    def deal(self, stream: int, run: int) -> tuple[Array, Array, Environment]:
        """Return the model's key, the rollout's key and the environment. Streams share no key."""
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(self.seed), stream), run)
        model_key, rollout_key, env_key = jax.random.split(key, 3)
        return model_key, rollout_key, self.env(env_key, run + 5 * stream)


def image_task(dataset: str, rounds: int, seed: int, target: int | None = None) -> Task:
    """The paper's online classification. Without a target, runs take the classes in turn."""
    data = load_images(dataset)
    features, classes = jnp.asarray(data.features()), np.unique(data.labels)
    if target is not None and target not in classes:
        raise ValueError(f"--target must be one of the labels {classes.tolist()}, got {target}")

    def env(_key: Array, run: int) -> Environment:
        wanted = classes[run % len(classes)] if target is None else target
        return pj.envs.classification(features, data.labels, wanted)

    return Task(Path(dataset).resolve().name, features.shape[1], rounds, seed, env)


class Setting(NamedTuple):
    """An algorithm with everything chosen."""

    name: str
    rank: int
    ridge: float
    alpha: float

    @property
    def label(self) -> str:
        """The name, with the rank if it has one."""
        return f"{self.name}, size {self.rank}" if self.name in registry.SIZED else self.name


class Outcome(NamedTuple):
    """The test runs of one setting."""

    setting: Setting
    regret: np.ndarray  # cumulative, (runs, rounds)
    elapsed: np.ndarray  # cumulative seconds at evenly spaced rounds, (runs, stops)
    compile_seconds: float
    state_bytes: int
    live_bytes: int

    @property
    def totals(self) -> np.ndarray:
        """The regret of each run."""
        return self.regret[:, -1]

    @property
    def microseconds(self) -> float:
        """The mean time of a round."""
        return float(self.elapsed[:, -1].sum() / self.regret.size * 1e6)

    def regret_line(self) -> Line:
        """Cumulative regret against rounds."""
        return cumulative_line(self.regret)

    def time_line(self) -> Line:
        """Cumulative seconds against rounds."""
        stops = self.elapsed.shape[1]
        return Line(np.arange(1, stops + 1) * (self.regret.shape[1] // stops), self.elapsed.mean(0))

    def cells(self, reference: "Outcome") -> list[str]:
        """The mean regret, and its difference from the reference's, for a table."""
        gap = Reference(reference.setting.name).cell(self.totals, reference.totals)
        return [f"{self.totals.mean():.0f}", gap]

    def summary(self, reference: "Outcome", measure: str = "mistakes") -> dict[str, Any]:
        """The entry for results.json. `seconds` is for all runs, without compilation."""
        return {
            measure: self.totals.round().astype(int) if measure == "mistakes" else self.totals,
            "difference": Reference(reference.setting.name).summary(self.totals, reference.totals),
            "seconds": self.elapsed[:, -1].sum(),
            "compile_seconds": self.compile_seconds,
            "state_bytes": self.state_bytes,
            "live_bytes": self.live_bytes,
            "rank": self.setting.rank if self.setting.name in registry.SIZED else None,
            "ridge": self.setting.ridge,
            "alpha": self.setting.alpha,
        }


def cumulative_line(curves: np.ndarray) -> Line:
    """Thin (runs, rounds) curves down to what a plot can show."""
    rounds = np.unique(np.ceil(np.linspace(0, curves.shape[1], 201)[1:]).astype(int))
    return Line(rounds, curves[:, rounds - 1])


def stretch_player(task: Task) -> Any:
    """Return the jitted function that plays one stretch of a run, and uses up the state."""

    def play(
        key: Array, state: pj.State, env: Environment, alpha: float, start: int
    ) -> tuple[pj.State, Array]:
        state, record = pj.envs.rollout(
            key, state, env, task.stretch, alpha, thompson=task.thompson, start=start
        )
        return state, record.regret

    return jax.jit(play, donate_argnums=1)


def free_programs() -> None:
    """Programs hold memory maps, of which a long sweep would otherwise reach the system's limit."""
    jax.clear_caches()


def measure(task: Task, setting: Setting, runs: int) -> Outcome:
    """Play and time the test runs, in equal stretches so that time can be drawn against rounds."""
    stretch, stops = task.stretch, task.rounds // task.stretch
    regret, elapsed = np.zeros((runs, stops, stretch)), np.zeros((runs, stops))
    compiled, compile_seconds = None, 0.0
    with progress(setting.label, runs) as advance:
        for run in range(runs):
            model_key, key, env = task.deal(TEST, run)
            state = task.blank(setting, model_key)
            if compiled is None:
                began = time.perf_counter()
                compiled = stretch_player(task).lower(key, state, env, setting.alpha, 0).compile()
                compile_seconds = time.perf_counter() - began
            jax.block_until_ready((state, env))
            began = time.perf_counter()
            for stop in range(stops):
                state, regret[run, stop] = compiled(key, state, env, setting.alpha, stop * stretch)
                elapsed[run, stop] = time.perf_counter() - began
            advance()
    free_programs()
    live = int(getattr(state, "live_nbytes", state.nbytes))
    curves = regret.reshape(runs, -1).cumsum(axis=1)
    return Outcome(setting, curves, elapsed, compile_seconds, state.nbytes, live)


def grid_regret(
    task: Task, name: str, rank: int, grid: Sequence[tuple[float, float]], runs: int
) -> np.ndarray:
    """Return the total regret of each test run at each (ridge, alpha), from one vmapped program."""
    for ridge, alpha in grid:
        check_setting(Setting(name, rank, ridge, alpha))

    @jax.jit
    def play(model_key: Array, key: Array, env: Environment, pairs: Array) -> Array:
        def one(pair: Array) -> Array:
            state = registry.build(name, model_key, task.dim, rank, pair[0])
            _, record = pj.envs.rollout(
                key, state, env, task.rounds, pair[1], thompson=task.thompson
            )
            return record.regret.sum()

        return jax.vmap(one)(pairs)

    totals = np.zeros((runs, len(grid)))
    label = Setting(name, rank, 0, 0).label
    with progress(f"{label}: testing {len(grid)} settings", runs) as advance:
        for run in range(runs):
            totals[run] = play(*task.deal(TEST, run), jnp.array(grid))
            advance()
    return totals


def check_setting(setting: Setting) -> None:
    """Refuse a ridge or an alpha that would give meaningless results once traced."""
    if not 1e-30 < setting.ridge < 1e30:
        raise ValueError(f"ridge must be positive and finite, got {setting.ridge}")
    if not abs(setting.alpha) < 1e30:
        raise ValueError(f"alpha must be finite, got {setting.alpha}")
