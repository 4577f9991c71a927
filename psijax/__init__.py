"""Low-rank linear bandits in functional JAX."""

import importlib as _importlib
import types as _types

from psijax import (
    arms,
    baselines,
    bilinear,
    envs,
    explore,
    hybrid,
    logistic,
    offpolicy,
    policy,
    posterior,
)
from psijax._inputs.sparse import Sparse
from psijax.bandit import (
    batch_update,
    diagnose,
    forget,
    predict,
    rank1_update,
    thompson_scores,
    ucb_scores,
)
from psijax.merging import merge
from psijax.psi import init
from psijax.psi.integrator import psi_step
from psijax.selection import select, top_k
from psijax.state import State
from psijax.storage import load, save

__version__ = "0.1.0"

__all__ = [
    "Sparse",
    "State",
    "arms",
    "baselines",
    "batch_update",
    "bilinear",
    "diagnose",
    "envs",
    "explore",
    "forget",
    "hybrid",
    "init",
    "load",
    "logistic",
    "merge",
    "offpolicy",
    "policy",
    "posterior",
    "predict",
    "psi_step",
    "rank1_update",
    "save",
    "select",
    "thompson_scores",
    "top_k",
    "ucb_scores",
]


# These are public too, but load on first use: three of them import Polars.
_LAZY = ("agent", "datasets", "recommend", "sharding")


def __getattr__(name: str) -> _types.ModuleType:
    if name in _LAZY:
        return _importlib.import_module(f"psijax.{name}")
    raise AttributeError(f"module 'psijax' has no attribute {name!r}")


def __dir__() -> list[str]:
    # Python would otherwise list every submodule that happens to be loaded.
    return [*__all__, *_LAZY, "__version__"]
