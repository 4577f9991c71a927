"""The policy and the agent, with their defaults, on rare clicks and heavy-tailed revenue.

They are compared with Thompson sampling, Vowpal Wabbit and bayesianbandits, by the mean and the
worst regret.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from experiments._psijax import command, vowpal_wabbit
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line, Panel, save_plot
from experiments.noisy_rewards import players, traffic
from experiments.noisy_rewards.players import BAYESIAN, POLICY
from experiments.noisy_rewards.traffic import VISITORS, Case
from psijax._host import extras
from psijax._host.console import note, print_table, progress

_WABBIT = "vowpalwabbit"

Regrets = dict[str, np.ndarray]  # of each player, in each run


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    arms: tuple[int, ...] = (2, 10, 100)
    """The numbers of arms for clicks and revenue."""
    visitor_arms: tuple[int, ...] = (5, 30, 100)
    """The numbers of arms for visitors, whose clicks depend on them more than on the arm."""
    rivals: tuple[Literal["agent", "Thompson", "vowpalwabbit", "bayesianbandits"], ...] = (
        "agent",
        "Thompson",
        "vowpalwabbit",
        "bayesianbandits",
    )
    """Who plays besides the policy."""
    rounds: int = 20_000
    """Visitors in a run."""
    runs: int = 30
    """Seeds for each case."""
    trial_runs: int = 3
    """The first of those, on which all of Vowpal Wabbit's explorers play. The best goes on."""
    slow_runs: int = 1
    """The first of those, on which bayesianbandits plays."""
    seed: int = 0
    """The first seed."""
    out: Path = Path("results/noisy_rewards")
    """The folder for the plot and results.json."""


def _play(options: Options, cases: Sequence[Case], runs: dict[str, int]) -> dict[Case, Regrets]:
    """Let each player play the first so many seeds."""
    found = {case: {name: np.zeros(count) for name, count in runs.items()} for case in cases}
    for case, regrets in found.items():
        with progress(f"{case}: {', '.join(runs)}", max(runs.values())) as advance:
            for run in range(max(runs.values())):
                dealt = traffic.Traffic.draw(case, options.rounds, seed := options.seed + run)
                for name in (name for name, count in runs.items() if run < count):
                    regrets[name][run] = players.regret(name, dealt, seed)
                advance()
    return found


def _mean(played: Sequence[Regrets]) -> Regrets:
    return {name: np.mean([each[name] for each in played], axis=0) for name in played[0]}


def _try_explorers(options: Options, cases: Sequence[Case]) -> Regrets:
    """Visitors take no part if there are other cases, so that they do not change the choice."""
    cases = [case for case in cases if case.reward != VISITORS] or cases
    runs = dict.fromkeys(players.EXPLORERS, min(options.trial_runs, options.runs))
    trial = _mean(list(_play(options, cases, runs).values()))
    note("Mean regret in the trial: " + ", ".join(f"{n} {r.mean():.0f}" for n, r in trial.items()))
    return trial


def _report(played: dict[Case, Regrets], title: str) -> None:
    rows = {str(case): regrets for case, regrets in played.items()}
    for name, are_visitors in (("clicks and revenue", False), (VISITORS, True)):
        if own := [
            each for case, each in played.items() if (case.reward == VISITORS) == are_visitors
        ]:
            rows[f"mean of {name}"] = _mean(own)
    names = list(next(iter(played.values())))
    cells = (
        [case, *(f"{each.mean():.0f} ({each.max():.0f})" for each in regrets.values())]
        + [
            Reference.cell(regrets[POLICY][: len(regrets[name])], regrets[name])
            for name in names[1:]
        ]
        for case, regrets in rows.items()
    )
    print_table(title, ["case", *names, *(Reference(name).heading for name in names[1:])], cells)


def _panel(case: Case, regrets: Regrets) -> Panel:
    lines = {
        vowpal_wabbit.NAME if name in players.EXPLORERS else name: Line(
            1 + np.arange(len(own)), np.sort(own)
        )
        for name, own in regrets.items()
        if len(own) == len(regrets[POLICY])
    }
    return Panel(str(case), "runs, from best to worst", "regret", lines)


def main(options: Options) -> None:
    """Play each case, and report."""
    extras.require("peers", *(name for name in options.rivals if name in (_WABBIT, BAYESIAN)))
    counts = ("rounds", "runs", "trial_runs", "slow_runs")
    command.require_counts(**{name: getattr(options, name) for name in counts})
    if min(options.arms + options.visitor_arms, default=0) < 2:
        raise ValueError("--arms and --visitor-arms must be at least 2, and not both empty")
    cases = traffic.cases(options.arms, options.visitor_arms)
    trial = _try_explorers(options, cases) if _WABBIT in options.rivals else {}
    best = min(trial, key=lambda name: trial[name].mean(), default="")
    runs = {best if name == _WABBIT else name: options.runs for name in (POLICY, *options.rivals)}
    runs |= {BAYESIAN: min(options.slow_runs, options.runs)} if BAYESIAN in runs else {}
    played = _play(options, cases, runs)
    title = f"Mean (and worst) regret of {options.runs} runs of {options.rounds} rounds"
    _report(played, title + f". {vowpal_wabbit.NAME}'s best explorer is {best}" * bool(best))
    results = {str(case): regrets for case, regrets in played.items()}
    command.write_results(options.out, options, {"trial": trial, "best": best, "regrets": results})
    middle = options.arms[len(options.arms) // 2 :][:1]
    shown = [case for case in cases if case.reward == VISITORS or case.arms in middle]
    save_plot(options.out / "noisy_rewards.png", [_panel(case, played[case]) for case in shown])
