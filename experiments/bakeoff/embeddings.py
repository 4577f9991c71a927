"""Two tasks on sentence embeddings: naming a text's intent, and routing prompts under a budget."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array, lax

import psijax as pj
from experiments._psijax import policies
from experiments._psijax.plots import Panel, save_plot, standard_error
from experiments.bakeoff import catalogues, players, tasks
from experiments.bakeoff.options import Options
from psijax._host.console import print_table, progress
from psijax.agent import Agent

_AGENT, _EARLY = "agent", 300
# Exact LinUCB's grid, and the recent prompts by whose scores it keeps to the budget.
RIDGES, _ALPHAS, _RECENT = (3.0, 10.0, 30.0), (0.0, 0.25), 200
_EXACT, _INTERCEPT = "exact LinUCB", 4.0


class Nearest:
    """Takes the arm whose embedding is nearest by cosine, and learns nothing."""

    def __init__(self, task: tasks.Task, _arms: Sequence[int], _seed: int) -> None:
        texts, arms = (each["text"].to_numpy() for each in (task.contexts, task.arms))
        self.task, self.arms = (
            task,
            np.argmax(texts @ arms.T / np.linalg.norm(arms, axis=1), axis=1),
        )

    def round(self, context: int) -> int:
        """Return the reward."""
        return self.task.reward(context, self.arms[context])


def report_intents(path: Path, options: Options) -> dict[str, Any]:
    """Play texts against the embeddings of their labels. Print, plot and return the rewards."""
    runs = [tasks.vectors(path, options.rounds, seed) for seed in options.seeds]
    makers = {_AGENT: players.WithFeatures, "nearest by cosine": Nearest}
    played = catalogues.contest(path.stem, runs, options.seeds, makers)
    means = {name: each.mean(axis=1) for name, each in played.items()}
    print_table(
        f"{path.stem}: mean reward, and in the worst of {options.runs} runs",
        ["player", f"{len(runs[0].rounds)} rounds", f"the first {_EARLY}"],
        (
            [name, f"{own.mean():.3f} ({own.min():.3f})", f"{played[name][:, :_EARLY].mean():.3f}"]
            for name, own in means.items()
        ),
    )
    lines = {name: catalogues.mean_line(each) for name, each in played.items()}
    save_plot(options.out / "intents.png", [Panel(path.stem, "round", "mean reward", lines)])
    return means


@jax.jit
def _route_exactly(xs: Array, correct: Array, ridge: Array, alpha: Array, budget: Array) -> Array:
    """A ridge regression for each model. The dear one gets the prompts on which it leads most."""
    xs = jnp.pad(xs - xs.mean(axis=0, keepdims=True), ((0, 0), (1, 0)), constant_values=_INTERCEPT)
    blank = pj.arms.init(pj.baselines.sherman_morrison(xs.shape[1], ridge), 2)

    def step(carry: tuple[Any, Array], dealt: tuple[Array, Array]) -> tuple[Any, Array]:
        (states, leads), (x, rewards) = carry, dealt
        cheap, dear = pj.arms.ucb_scores(states, x[None], alpha)[0]
        # A lead is counted from that on the mean prompt, which drifts as the models learn.
        usual = pj.arms.ucb_scores(states, jnp.zeros_like(x).at[0].set(_INTERCEPT)[None], 0.0)[0]
        leads = jnp.append(leads[1:], dear - cheap - (usual[1] - usual[0]))
        arm = (leads[-1] >= jnp.nanquantile(leads, 1 - budget)).astype(jnp.int32)
        return (pj.arms.update(states, arm[None], x[None], rewards[arm][None]), leads), arm

    return lax.scan(step, (blank, jnp.full(_RECENT, jnp.nan)), (xs, correct))[1]


def _route_by_agent(
    sample: np.ndarray, dealt: policies.Rounds, budget: float, seed: int
) -> np.ndarray:
    agent, arms = (
        Agent([0, 1], pl.DataFrame({"prompt": sample}), seed, costs={1: 1}, budget=budget),
        [],
    )
    for x, rewards in zip(dealt.xs, dealt.rewards.tolist(), strict=True):
        arms.append(arm := agent.choose(context := {"prompt": x}).arm)
        agent.learn(context, arm, rewards[arm])
    return np.array(arms)


def report_routing(path: Path, options: Options) -> dict[str, Any]:
    """Send each prompt to one of two models, of which the second costs 1. Print and return."""
    xs, correct = (
        each.astype(np.float32) for each in tasks.arrays_in(path, "embedding", "correct")
    )
    if xs.ndim != 2 or correct.shape != (len(xs), 2):
        raise ValueError(f"{path} must have an embedding and two values of correct for each prompt")
    blank = pj.policy.init(2, xs, ["embedding"] * xs.shape[1], budget=options.budget)
    grid = [(ridge, alpha) for ridge in RIDGES for alpha in _ALPHAS] * options.rivals
    found: dict[Any, list[tuple[float, float]]] = {
        name: [] for name in (_AGENT, policies.NAME, *grid)
    }
    with progress(path.stem, options.runs) as advance:
        for seed in options.seeds:
            rows = np.random.default_rng(seed).permutation(len(xs))[: options.rounds]
            dealt = policies.Rounds(xs[rows], correct[rows])
            chosen: dict[Any, Any] = {
                _AGENT: _route_by_agent(xs, dealt, options.budget, seed),
                policies.NAME: policies.play(jax.random.key(seed), blank, dealt, jnp.arange(2.0)),
            }
            chosen |= {each: _route_exactly(*dealt[:2], *each, options.budget) for each in grid}
            for name, arms in chosen.items():
                spent, earned = (
                    np.mean(arms),
                    dealt.rewards[np.arange(len(rows)), np.asarray(arms)].mean(),
                )
                at_random = dealt.rewards.mean(axis=0) @ np.array([1 - spent, spent])
                found[name].append((100 * float(spent), 100 * float(earned - at_random)))
            advance()
    tables = {name: np.array(each).T for name, each in found.items()}
    results = {name: tables[name] for name in (_AGENT, policies.NAME)}
    if grid:
        results[_EXACT] = tables[max(grid, key=lambda each: tables[each][1].mean())]
    print_table(
        f"{path.stem}: points of accuracy over a random router that spends the same, in "
        f"{options.runs} runs" + f". {_EXACT} is the best of {len(grid)} settings" * bool(grid),
        ["router", "% sent to the dear model", "gain (± s.e.)", "in the worst run"],
        (
            [
                name,
                f"{spent.min():.1f} to {spent.max():.1f}",
                f"{gains.mean():+.2f}"
                + (f" ± {standard_error(gains):.2f}" if len(gains) > 1 else ""),
                f"{gains.min():+.2f}",
            ]
            for name, (spent, gains) in results.items()
        ),
    )
    return {name: {"spent": spent, "gain": gains} for name, (spent, gains) in results.items()}
