"""Fit, update, query and evaluate a recommender on a log, run an agent, or check a device."""

import functools
import os
import sys
from dataclasses import dataclass
from typing import Any

import jax
import tyro

from psijax import __version__
from psijax._host import compilation_cache
from psijax._host.addresses import without_password
from psijax._host.console import plain_errors
from psijax.cli import agent
from psijax.cli.check import Check
from psijax.cli.recommender.change import Delete, Items, Refit, Update
from psijax.cli.recommender.evaluate import EvaluateRecommender
from psijax.cli.recommender.fit import Fit
from psijax.cli.recommender.recommend import Recommend
from psijax.storage import WrongKindError


@dataclass(frozen=True)
class _AgentCommands:
    """Simulate, learn, choose and evaluate decisions on a table's columns."""


_COMMANDS: dict[str, Any] = {
    "fit": Fit,
    "update": Update,
    "recommend": Recommend,
    "evaluate": EvaluateRecommender,
    "items": Items,
    "delete": Delete,
    "refit": Refit,
    "agent": _AgentCommands,  # only for the help, since it has commands of its own
    "check": Check,
}
_READERS = {
    "agent": "Use `psijax agent choose`, `psijax agent learn` or `psijax agent evaluate`",
    "recommender": "Use `psijax recommend` or `psijax update`",
    "state": "No command reads that kind: open it in Python",
}


def main() -> None:
    """Run the `psijax` command."""
    if sys.argv[1:] == ["--version"]:
        print(f"psijax {__version__}")
        return
    nested = sys.argv[1:2] == ["agent"]
    with plain_errors():
        parse = functools.partial(
            tyro.extras.subcommand_cli_from_dict,
            agent.COMMANDS if nested else _COMMANDS,
            prog="psijax agent" if nested else "psijax",
            description=_AgentCommands.__doc__ if nested else __doc__,
            config=(tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone),
        )
        # The parser's errors quote the arguments, so it first gets them without passwords.
        given = sys.argv[1 + nested :]
        shown = [without_password(each) if "://" in each else each for each in given]
        command = parse(args=shown)
        command = command if shown == given else parse(args=given)
        if nested and "JAX_PLATFORMS" not in os.environ:
            jax.config.update("jax_platforms", "cpu")  # so as to leave a GPU or TPU to others
        compilation_cache.keep()
        try:
            command.run()
        except WrongKindError as error:
            raise ValueError(f"{error.problem}. {_READERS[error.found]}") from None
