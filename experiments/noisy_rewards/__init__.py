"""The agent with its defaults on rare clicks and heavy-tailed revenue.

It is compared with Thompson sampling and Vowpal Wabbit, by the mean and the worst regret.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments._psijax import command, vowpal_wabbit
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line, Panel, save_plot
from experiments.noisy_rewards import players, traffic
from psijax._host import extras
from psijax._host.console import note, print_table, progress

_OURS, _THOMPSON = players.OURS, players.THOMPSON

Regrets = dict[str, np.ndarray]  # of each player, in each run


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    arms: tuple[int, ...] = (2, 10, 100)
    """The numbers of arms."""
    rounds: int = 20_000
    """Visitors in a run."""
    runs: int = 30
    """Seeds for each case."""
    trial_runs: int = 3
    """The first of those, on which all of Vowpal Wabbit's explorers play. The best goes on."""
    seed: int = 0
    """The first seed."""
    out: Path = Path("results/noisy_rewards")
    """The folder for the plot and results.json."""


def _play(options: Options, seeds: range, names: Sequence[str]) -> dict[traffic.Case, Regrets]:
    cases = traffic.cases(options.arms)
    found = {case: {name: np.zeros(len(seeds)) for name in names} for case in cases}
    for case, regrets in found.items():
        with progress(f"{case}: {', '.join(names)}", len(seeds)) as advance:
            for run, seed in enumerate(seeds):
                dealt = traffic.Traffic.draw(case, options.rounds, seed)
                for name in names:
                    regrets[name][run] = dealt.regret(players.make(name, dealt, seed))
                advance()
    return found


def _mean_of_cases(played: dict[traffic.Case, Regrets]) -> Regrets:
    names = next(iter(played.values()))
    return {name: np.mean([each[name] for each in played.values()], axis=0) for name in names}


def _row(title: str, regrets: Regrets, best: str) -> list[str]:
    ours, thompson = regrets[_OURS], regrets[_THOMPSON]
    figures = (regrets[player] for player in (_OURS, _THOMPSON, best))
    return [
        title,
        *(f"{each.mean():.0f} ({each.max():.0f})" for each in figures),
        f"{ours.mean() / thompson.mean():.2f} ({ours.max() / thompson.max():.2f})",
        Reference.cell(ours, regrets[best]),
    ]


def _panel(case: traffic.Case, regrets: Regrets, best: str) -> Panel:
    runs = np.arange(1, len(regrets[best]) + 1)
    labels = {_OURS: _OURS, _THOMPSON: _THOMPSON, vowpal_wabbit.NAME: best}
    lines = {label: Line(runs, np.sort(regrets[player])) for label, player in labels.items()}
    return Panel(str(case), "runs, from best to worst", "regret", lines)


def main(options: Options) -> None:
    """Play each case, and report."""
    extras.require("peers", "vowpalwabbit")
    command.require_counts(
        arms=options.arms, rounds=options.rounds, runs=options.runs, trial_runs=options.trial_runs
    )
    if min(options.arms) < 2:
        raise ValueError("--arms must be at least 2")
    seeds = range(options.seed, options.seed + options.runs)
    trial = _mean_of_cases(_play(options, seeds[: options.trial_runs], list(players.EXPLORERS)))
    best = min(trial, key=lambda name: trial[name].mean())
    note("Mean regret in the trial: " + ", ".join(f"{n} {r.mean():.0f}" for n, r in trial.items()))
    played = _play(options, seeds, [_OURS, _THOMPSON, best])
    rows = [_row(str(case), regrets, best) for case, regrets in played.items()]
    print_table(
        f"Mean (and worst) regret of {options.runs} runs of {options.rounds} rounds. Over all "
        f"cases, {vowpal_wabbit.NAME}'s best explorer is {best}",
        ["case", _OURS, _THOMPSON, best, f"over {_THOMPSON}", Reference(best).heading],
        [*rows, _row("mean of all cases", _mean_of_cases(played), best)],
    )
    results = {str(case): regrets for case, regrets in played.items()}
    command.write_results(options.out, options, {"trial": trial, "best": best, "regrets": results})
    middle = options.arms[len(options.arms) // 2]
    panels = [_panel(case, each, best) for case, each in played.items() if case.arms == middle]
    save_plot(options.out / "noisy_rewards.png", panels)
