"""A fixed set of arms, of which a few are offered in each round: regret, and underrated arms.

θ has unit length and the noise is 1/√dim, so that a ridge of 1 is the true prior. Rewards are
counted in standard deviations of the noise, and α is 1 in those units.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psijax as pj
from experiments._psijax import command, online
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Panel, save_plot
from psijax import registry
from psijax._host.console import print_table, progress


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    algorithms: tuple[str, ...] = ("psi-calibrated", "psi-adaptive", "psi", "sherman-morrison")
    """Those to run."""
    contexts: tuple[str, ...] = ("isotropic", "rotated")
    """How the arms' features are drawn."""
    arms: int = 40
    """The number of arms."""
    offered: int = 10
    """How many of them are offered in a round."""
    dim: int = 256
    """Length of an arm's features."""
    rank: int = 8
    """Rank of PSI."""
    rounds: int = 50_000
    """Rounds in a run."""
    runs: int = 14
    """Runs, each with its own arms and θ."""
    seed: int = 0
    """The same seed gives the same regret."""
    out: Path = Path("results/fixed_arms")
    """The folder for the plot and results.json."""


@partial(jax.jit, static_argnums=(0, 1, 2))
def _play(options: Options, kind: str, name: str, run: int) -> tuple[Array, Array]:
    """Return the cumulative regret, and by how many widths the most underrated arm is off."""
    keys = jax.random.split(jax.random.fold_in(jax.random.key(options.seed), run), 3)
    noise = options.dim**-0.5
    env = partial(pj.envs.linear, keys[0], options.dim, contexts=kind, noise=noise)
    blank = registry.build(name, keys[1], options.dim, options.rank, 1.0)
    played = env(candidates=options.offered, arms=options.arms)
    state, record = pj.envs.rollout(keys[2], blank, played, options.rounds, alpha=noise)
    everything = env(candidates=options.arms, arms=options.arms)(keys[2], jnp.int32(0))
    mean, width = pj.predict(state, everything.contexts)
    assert everything.means is not None
    return jnp.cumsum(record.regret) / noise, jnp.max((everything.means - mean) / (noise * width))


def main(options: Options) -> None:
    """Play each method on each kind of arms, and report."""
    sizes = {name: getattr(options, name) for name in ("offered", "dim", "rounds", "runs")}
    command.require_counts(contexts=len(options.contexts), **sizes)
    names = command.algorithm_names(options.algorithms)
    command.require_rank(options.rank, names)
    reference, results, panels = Reference.among(names), {}, []
    for kind in options.contexts:
        curves, underrated = {}, {}
        for name in names:
            runs = []
            with progress(f"{kind}, {name}", options.runs) as advance:
                for run in range(options.runs):
                    runs.append(jax.device_get(_play(options, kind, name, run)))
                    advance()
            curves[name], underrated[name] = map(np.array, zip(*runs, strict=True))
        totals = {name: each[:, -1] for name, each in curves.items()}
        print_table(
            f"{kind} arms: regret in {options.rounds:,} rounds, {options.runs} runs",
            ["algorithm", "mean", reference.heading, "median", "worst", "underrated by, median"],
            (
                [
                    name,
                    f"{each.mean():,.0f}",
                    reference.cell(each, totals[reference.name]),
                    f"{np.median(each):,.0f}",
                    f"{each.max():,.0f}",
                    f"{np.median(underrated[name]):.1f} widths",
                ]
                for name, each in totals.items()
            ),
        )
        results[kind] = {
            name: {"regret": totals[name], "underrated": underrated[name]} for name in names
        }
        lines = {name: online.cumulative_line(each) for name, each in curves.items()}
        panels.append(Panel(f"{kind} arms", "round", "cumulative regret", lines))
    command.write_results(options.out, options, {"contexts": results})
    save_plot(options.out / "fixed_arms.png", panels)


if __name__ == "__main__":
    command.run(main, Options, __doc__)
