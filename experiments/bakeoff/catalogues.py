"""Arms with features, against the best of six set-ups of Vowpal Wabbit, on the same rounds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments._psijax import catalogues, policies, vowpal_wabbit
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Line, Panel, save_plot
from experiments.bakeoff import players, policy_player, tasks
from experiments.bakeoff.options import Options
from experiments.bakeoff.tasks import Task
from psijax._host.console import print_table, progress

_OURS, _UNMATCHED, _IDS_ONLY = "agent", "agent with no match", "a model for each arm"
_POLICY, _WINDOWS = policies.NAME, 20
TURNOVER_FILMS = catalogues.MOST_ITEMS, 3 * catalogues.MOST_ITEMS // 2


def tasks_of(options: Options) -> dict[str, list[Task]]:
    """Return each task's runs. All files are read before anything is played."""
    makers: list[tuple[str, Callable[..., Task], Path | None]] = [
        ("genres", tasks.genres, options.movielens),
        ("embeddings", tasks.embeddings, options.movielens),
        ("tweets", tasks.embeddings, options.movietweetings),
        ("intents", tasks.intents, options.intents),
        ("queries", tasks.queries, options.letor),
    ]
    return {
        name: [make(path, options.rounds, seed) for seed in options.seeds]
        for name, make, path in makers
        if path
    }


def mean_line(rewards: np.ndarray) -> Line:
    """The mean reward in each of a few windows, for each run."""
    windows = np.array_split(np.arange(rewards.shape[1]), min(_WINDOWS, rewards.shape[1]))
    means = np.column_stack([rewards[:, each].mean(axis=1) for each in windows])
    return Line([each.mean() for each in windows], means)


def contest(
    name: str, runs: list[Task], seeds: range, makers: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Return the rewards of the policy and of each player that is made, (runs, rounds)."""
    rewards: dict[str, list[np.ndarray]] = {each: [] for each in (_POLICY, *makers)}
    with progress(name, len(runs) * len(rewards)) as advance:
        for task, seed in zip(runs, seeds, strict=True):
            rewards[_POLICY].append(policy_player.play(task, seed))
            advance()
            for player, make in makers.items():
                playing = make(task, range(len(task.arms)), seed)
                rewards[player].append(players.play(playing, task.rounds))
                advance()
    return {player: np.array(own) for player, own in rewards.items()}


def report(runs: dict[str, list[Task]], options: Options) -> dict[str, Any]:
    """Play each task, print and plot the rewards, and return them."""
    makers: dict[str, Any] = {_OURS: players.WithFeatures, _UNMATCHED: players.Unmatched}
    if options.rivals:
        makers |= {each: partial(players.Wabbit, setting=each) for each in players.SETTINGS}
    rows, results, panels = [], {}, []
    for name, own in runs.items():
        played = contest(name, own, options.seeds, makers)
        totals = {player: rewards.sum(axis=1) for player, rewards in played.items()}
        shown = {_OURS: _OURS, _POLICY: _POLICY}
        if options.rivals:
            best = max(players.SETTINGS, key=lambda player: totals[player].mean())
            shown |= {vowpal_wabbit.NAME: best}
        cells = [f"{totals[each].mean():.0f} ({totals[each].min()})" for each in shown.values()]
        gaps = [Reference.cell(totals[_OURS], totals[each]) for each in list(shown.values())[1:]]
        more = [f"{totals[_UNMATCHED].mean():.0f}", *list(shown.values())[2:]]
        rows.append([name, *cells, *more, *gaps])
        results[name] = {"best": shown.get(vowpal_wabbit.NAME), "rewards": totals}
        lines = {label: mean_line(played[player]) for label, player in shown.items()}
        panels.append(Panel(name, "round", "mean reward", lines))
    headings = [Reference(each).heading for each in list(shown)[1:]]
    print_table(
        f"Mean reward in up to {options.rounds} rounds, and in the worst of {options.runs} runs",
        ["task", *shown, _UNMATCHED, *["its best"] * options.rivals, *headings],
        rows,
    )
    save_plot(options.out / "catalogues.png", panels)
    return results


def _through_a_turnover(make: Any, task: Task, seed: int) -> np.ndarray:
    gone, kept, new = (each.tolist() for each in np.array_split(np.arange(len(task.arms)), 3))
    player, (earlier, later) = make(task, gone + kept, seed), np.array_split(task.rounds, 2)
    before = players.play(player, earlier)
    player.replace(gone, new)
    return np.append(before, players.play(player, later))


def _turnovers(ratings: Path, films: int, setting: str | None, options: Options) -> dict[str, Line]:
    makers: dict[str, Any] = {_OURS: players.WithFeatures, _IDS_ONLY: players.IdsOnly}
    if setting:
        makers[vowpal_wabbit.NAME] = partial(players.Wabbit, setting=setting)
    rewards: dict[str, list[np.ndarray]] = {each: [] for each in makers}
    with progress(f"turnover among {films:,} films", options.runs) as advance:
        for seed in options.seeds:
            task = tasks.embeddings(ratings, options.rounds, seed, films)
            for player, make in makers.items():
                rewards[player].append(_through_a_turnover(make, task, seed))
            advance()
    return {player: mean_line(np.array(own)) for player, own in rewards.items()}


def report_turnover(ratings: Path, setting: str | None, options: Options) -> list[dict[str, Any]]:
    """Play the task embeddings with two thirds of the films. Half-way, swap in the last third."""
    rows, results, panels = [], [], []
    for films in TURNOVER_FILMS:
        lines = _turnovers(ratings, films, setting, options)
        title = f"{films:,} films: a third leaves and a third comes"
        panels.append(Panel(title, "round", "mean reward", lines))
        for player, line in lines.items():
            means, middle = line.y.mean(axis=0), (len(line.x) + 1) // 2
            before, after = means[max(middle - 2, 0) : middle].mean(), means[middle : middle + 3]
            results.append({"films": films, "player": player, "before": before, "after": after})
            shares = ", ".join(f"{each / before:.0%}" for each in after if before)
            rows.append([films, player, f"{before:.3f}", shares])
    size = max(options.rounds // _WINDOWS, 1)
    print_table(
        "Mean reward when half of the films on offer are replaced",
        ["films", "player", f"{2 * size} rounds before", f"share of that in each next {size}"],
        rows,
    )
    save_plot(options.out / "turnover.png", panels)
    return results
