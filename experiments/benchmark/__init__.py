"""Speed and memory, each path beside its peer in one run, with compile time apart."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from experiments._psijax import command
from experiments.benchmark import (
    adaptive_and_sparse,
    agent_baseline,
    agent_catalogue,
    agent_round,
    bilinear,
    bilinear_index,
    catalogue,
    compiling,
    exact_fits,
    growth,
    machine,
    online_rounds,
    peers,
    policy_rounds,
    single_calls,
    soak,
    tracker_crashes,
    tracker_round,
)
from psijax._host.console import note, print_table

_PARTS = {
    "online": online_rounds.online,
    "adaptive": adaptive_and_sparse.variants,
    "sparse": adaptive_and_sparse.sparse,
    "fit": exact_fits.fits,
    "calls": single_calls.from_python,
    "policy": policy_rounds.against_vowpal_wabbit,
    "policy-growth": policy_rounds.growth,
    "agent": agent_round.a_round,
    "agent-baseline": agent_baseline.against_a_checkout,
    "agent-memory": agent_round.memory,
    "agent-catalogue": agent_catalogue.against_vowpal_wabbit,
    "agent-growth": agent_catalogue.growth,
    "tracker": tracker_round.a_round,
    "tracker-memory": tracker_round.memory,
    "tracker-crashes": tracker_crashes.crashes,
    "tracker-replace": tracker_crashes.replacements,
    "compiling": compiling.first_calls,
    "sketch": online_rounds.against_cbscfd,
    "arms": peers.against_peers,
    "scoring": catalogue.scoring,
    "ranking": catalogue.ranking,
    "training": catalogue.training,
    "bilinear": bilinear.against_yardsticks,
    "bilinear-growth": bilinear.tenfold,
    "index": bilinear_index.against_yardsticks,
    "index-growth": bilinear_index.tenfold,
    "index-recall": bilinear_index.recall,
    "growth": growth.tenfold,
    "one-row": growth.one_row,
    "recommender": growth.recommender,
    "soak": soak.soak,
    "soak-forgetting": soak.with_forgetting,
}
_SLOW = (
    "policy-growth",
    "agent-baseline",
    "agent-memory",
    "agent-growth",
    "tracker",
    "tracker-memory",
    "tracker-crashes",
    "tracker-replace",
    "bilinear-growth",
    "index",
    "index-growth",
    "index-recall",
    "sketch",
    "recommender",
    "soak",
    "soak-forgetting",
)
if TYPE_CHECKING:
    _Part = str
else:
    _Part = Literal[*_PARTS, "all"]


@dataclass(frozen=True)
class Options:
    """The options of the benchmark."""

    parts: tuple[_Part, ...] = tuple(name for name in _PARTS if name not in _SLOW)
    """What to measure. The parts that are not run by default take minutes each."""
    dataset: str = "mnist-5k"
    """The MNIST images: mnist-5k, mnist or a local path."""
    table: Path | None = None
    """A table for the agent, with the class in its last column. By default, a made-up one."""
    ratings: Path | None = None
    """MovieLens's ratings, for the agent's catalogue. By default, that has random vectors."""
    norms: Path | None = None
    """A log whose SVD factors give an index its long-tailed norms. By default, made-up ones."""
    baseline: Path | None = None
    """Another checkout of psijax, for the part agent-baseline."""
    out: Path | None = None
    """A folder for results.json."""


def main(options: Options) -> None:
    """Measure the machine, then each part."""
    host = machine.measure(options.dataset)
    host = host._replace(
        **{name: getattr(options, name) for name in ("table", "ratings", "norms", "baseline")}
    )
    print(
        f"{command.hardware()}: {host.flops / 1e9:.0f} GFLOP/s in float32 matrix products, "
        f"{host.bandwidth / 1e9:.0f} GB/s from memory"
    )
    results = {"machine": {"flops": host.flops, "bandwidth": host.bandwidth}}
    for name in _PARTS if "all" in options.parts else dict.fromkeys(options.parts):
        note(f"Measuring: {name}")
        title, rows = _PARTS[name](host)
        header = list(dict.fromkeys(key for row in rows for key in row))
        print_table(title, header, ([_cell(row.get(key, "")) for key in header] for row in rows))
        results[name] = {"title": title, "rows": rows}  # type: ignore[dict-item]
    if options.out:
        command.write_results(options.out, options, results)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
