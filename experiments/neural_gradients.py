"""Labelling images as a bandit whose contexts are the gradients of a small, untrained network.

The context of a label is the gradient of that label's output in all the weights, as in NeuralUCB
(Zhou, Li and Gu, 2020). A full matrix over them is out of reach, so such bandits keep its diagonal.
Exact LinUCB is played here in its dual form, whose cost grows with the square of the rounds.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

import psijax as pj
from experiments._psijax import command, grid_search, online
from experiments._psijax.paired import Reference
from experiments._psijax.plots import Panel, save_plot
from psijax._host.console import format_bytes, print_table, progress
from psijax.datasets import load_images

_EXACT = "linucb"


@dataclass(frozen=True)
class Options:
    """The options of the experiment."""

    dataset: str = "mnist-5k"
    """mnist-5k (offline), mnist or cifar10 (downloaded once), or a local file or folder."""
    hidden: int = 64
    """Units in the network's one hidden layer."""
    rank: int = 8
    """Rank of PSI."""
    ridges: tuple[float, ...] = (0.3, 3.0, 30.0)
    """The grid of ridges, from which each model chooses on a run of its own."""
    alphas: tuple[float, ...] = (0.1, 0.5)
    """The grid of alphas. The exact model takes the adaptive variant's choice of both."""
    rounds: int = 2000
    """Rounds in a run."""
    runs: int = 2
    """Test runs, each with its own network and images."""
    seed: int = 0
    """The same seed gives the same mistakes."""
    out: Path = Path("results/neural_gradients")
    """The folder for the plot and results.json."""


class Network(NamedTuple):
    """One hidden layer. Each matrix has its biases as a last row."""

    first: Array
    second: Array

    @classmethod
    def drawn(cls, key: Array, pixels: int, hidden: int, classes: int) -> "Network":
        """With the usual variance of one over a unit's inputs."""
        keys = jax.random.split(key)
        first = jax.random.normal(keys[0], (pixels + 1, hidden)).at[-1].set(0)
        second = jax.random.normal(keys[1], (hidden + 1, classes)).at[-1].set(0)
        return cls(first * pixels**-0.5, second * hidden**-0.5)

    def __call__(self, image: Array) -> Array:
        """Return an output for each label."""
        hidden = jax.nn.relu(jnp.append(image, 1) @ self.first)
        return jnp.append(hidden, 1) @ self.second


def deal(network: Network, images: Array, labels: Array, _key: Array, t: Array) -> pj.envs.Round:
    """Offer each label of image t."""
    gradients = jax.jacrev(lambda network: network(images[t]))(network)
    contexts = jax.vmap(lambda own: ravel_pytree(own)[0])(gradients)
    return pj.envs.Round(contexts, jnp.arange(len(contexts), dtype=labels.dtype) == labels[t])


def exact_mistakes(
    network: Network, images: Array, labels: Array, ridge: float, alpha: float
) -> np.ndarray:
    """Play exact LinUCB in float64, from the products of gradients, which factor by layer."""
    first, second = (np.asarray(each, float) for each in network)
    inputs = np.pad(np.asarray(images, float), [(0, 0), (0, 1)], constant_values=1)
    active = inputs @ first > 0
    hidden = np.pad(inputs @ first * active, [(0, 0), (0, 1)], constant_values=1)
    rounds, classes = len(inputs), np.arange(second.shape[1])
    root, whitened = np.zeros((rounds, rounds)), np.zeros(rounds)  # L⁻¹, and L⁻¹ · rewards
    backs, picks = np.zeros(active.shape), np.zeros(rounds, int)
    for t, label in enumerate(np.asarray(labels)):
        back = second[:-1].T * active[t]
        products = back @ backs[:t].T * (inputs[:t] @ inputs[t])
        products += (classes[:, None] == picks[:t]) * (hidden[:t] @ hidden[t])
        own = np.sum(back**2, axis=1) * (inputs[t] @ inputs[t]) + hidden[t] @ hidden[t]
        zs = products @ root[:t, :t].T
        means, left = zs @ whitened[:t], own - np.sum(zs**2, axis=1)
        picks[t] = pick = np.argmax(means + alpha * np.sqrt(left / ridge))
        scale, backs[t] = np.sqrt(left[pick] + ridge), back[pick]
        root[t, : t + 1] = np.append(-zs[pick] @ root[:t, :t], 1) / scale
        whitened[t] = ((pick == label) - means[pick]) / scale
    return np.cumsum(picks != np.asarray(labels))


def main(options: Options) -> None:
    """Tune and test each model."""
    sizes = {name: getattr(options, name) for name in ("hidden", "rank", "rounds", "runs")}
    command.require_counts(ridges=len(options.ridges), alphas=len(options.alphas), **sizes)
    data = load_images(options.dataset)
    images, (classes, labels) = data.features(), np.unique(data.labels, return_inverse=True)
    images = images / np.abs(images).max()
    shape = images.shape[1], options.hidden, len(classes)

    def env(key: Array, _run: int) -> Partial:
        keys = jax.random.split(key)
        order = np.resize(jax.random.permutation(keys[1], len(labels)), options.rounds)
        own = jnp.asarray(images[order]), jnp.asarray(labels[order], jnp.int32)
        return Partial(deal, Network.drawn(keys[0], *shape), *own)

    dim = sum(each.size for each in Network.drawn(jax.random.key(0), *shape))
    task = online.Task("gradients", dim, options.rounds, options.seed, env)
    models = {name: (name, options.rank) for name in ("psi-calibrated", "psi-adaptive", "diagonal")}
    outcomes = {}
    for label, (name, rank) in (models | {"psi-adaptive, rank 0": ("psi-adaptive", 0)}).items():
        setting = grid_search.tune(task, name, rank, options.ridges, options.alphas, 1)[0]
        outcomes[label] = online.measure(task, setting, options.runs)

    setting, exact = outcomes["psi-adaptive"].setting, []
    with progress("exact", options.runs) as advance:
        for run in range(options.runs):
            dealt: Any = task.deal(online.TEST, run)[2]
            network, shown, right = dealt.args
            exact.append(exact_mistakes(network, shown, right, setting.ridge, setting.alpha))
            advance()
    curves = {label: each.regret for label, each in outcomes.items()} | {_EXACT: np.array(exact)}
    reference, totals = Reference(_EXACT), {label: each[:, -1] for label, each in curves.items()}

    def cells(label: str) -> list[str]:
        if label == _EXACT:
            return ["", "", "", f"{format_bytes(4 * dim**2)} as a matrix"]
        own = outcomes[label]
        chosen = f"{own.setting.ridge:g}", f"{own.setting.alpha:g}"
        return [*chosen, f"{own.microseconds:,.0f}", format_bytes(own.state_bytes)]

    title = f"{dim:,} gradient features: {options.rounds} rounds, {options.runs} runs"
    print_table(
        title,
        ["model", "mistakes", reference.heading, "ridge", "α", "µs a round", "state"],
        (
            [label, f"{each.mean():.0f}", reference.cell(each, totals[_EXACT]), *cells(label)]
            for label, each in totals.items()
        ),
    )
    command.write_results(options.out, options, {"dim": dim, "mistakes": totals})
    lines = {label: online.cumulative_line(each) for label, each in curves.items()}
    panel = Panel(title, "round", "cumulative mistakes", lines)
    save_plot(options.out / "neural_gradients.png", reference.panels(panel))


if __name__ == "__main__":
    command.run(main, Options, __doc__)
