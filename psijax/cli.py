"""Fit, update, query and evaluate a recommender on an interaction log."""

import contextlib
import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import polars as pl
import tyro
from tyro.conf import OmitArgPrefixes, Positional, UseAppendAction, arg

from psijax import __version__, compilations, container, recommend, replacing
from psijax.console import note, plain_errors, print_table, printable
from psijax.datasets import Log
from psijax.datasets.logs.columns import Choice
from psijax.datasets.logs.decoding import Source, choose_encoding
from psijax.datasets.logs.sources import read_like
from psijax.recommend import Recommender, Settings
from psijax.recommend.protocol import BASELINES

_USERS_A_CHUNK = 4096
_BEGAN = time.perf_counter()


def _report(message: str) -> None:
    note(f"[{time.perf_counter() - _BEGAN:5.1f} s] {message}")


@dataclass(frozen=True, kw_only=True)
class _LogOptions:
    log: Annotated[Positional[str], arg(metavar="LOG")]
    """A file, or synthetic, movielens-1m, amazon-magazine, amazon-health or amazon-beauty."""
    columns: str | None = None
    """The columns in order, as in item,user,reward,time (_ ignores one), or any of them by name,
    as in user=who,time=day+clock (reward=_ says that there is none)."""
    time_format: str | None = None
    """The strptime format of dates that are ambiguous, as in %d/%m/%Y."""
    encoding: str | None = None
    """The code page of a file that is neither UTF-8 nor UTF-16, as in cp1251."""
    skip_missing: bool = False
    """Leave out the rows that lack an id, a rating or a time, and count them."""

    def read(self, remembered: Choice | None = None) -> Log:
        options = self.columns, self.time_format, self.encoding, self.skip_missing
        log = read_like(remembered, self.log, *options)
        taken = ", ".join(f"{role} = column {label}" for role, label in log.columns.items())
        _report(f"Read {len(log):,} rows from {log.source}: {taken}")
        if "time" not in log.columns:
            _report("There is no time column, so the rows are taken to be oldest first")
        return log


@dataclass(frozen=True, kw_only=True)
class _Fit(_LogOptions):
    """Fit a recommender to a log, and save it."""

    out: Path
    """The model file to write."""
    settings: OmitArgPrefixes[Settings]

    def run(self) -> None:
        _require_writable(self.out)
        if self.out.exists() and Path(self.log).exists() and self.out.samefile(self.log):
            raise ValueError(f"--out {self.out} is the log itself, which would be lost")
        self._require_replaceable()
        recommender = Recommender.fit(self.read(), self.settings, progress=_report)
        with _holding(self.out):
            self._require_replaceable()
            _save(recommender, self.out)

    def _require_replaceable(self) -> None:
        if self.out.exists() and self.out.stat().st_size and not container.is_model(self.out):
            raise ValueError(
                f"--out {self.out} is not a psijax model, and would be lost. Choose another name"
            )


@dataclass(frozen=True, kw_only=True)
class _ModelOption:
    model: Annotated[Positional[Path], arg(metavar="MODEL")]
    """A file from `psijax fit`."""


@dataclass(frozen=True, kw_only=True)
class _Update(_LogOptions, _ModelOption):
    """Teach a saved recommender a later log. A failed update leaves the file as it was."""

    def run(self) -> None:
        with _holding(self.model) as require_unchanged:
            recommender = Recommender.load(self.model)
            _require_writable(self.model)
            if (updated := recommender._update(self.read)) is not recommender:
                require_unchanged()
                _save(updated, self.model)


@dataclass(frozen=True, kw_only=True)
class _Recommend(_ModelOption):
    """Print CSV with the columns user,rank,item,score,source."""

    user: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """One or more user ids. An unknown user gets popular items."""
    users_file: Path | None = None
    """A file with one user id a line."""
    all: bool = False
    """Every known user."""
    k: Annotated[int, arg(aliases=["-k"])] = 10
    """Items a user."""
    items_file: Path | None = None
    """Recommend only the items in this file, one id a line."""
    include_seen: bool = False
    """Also recommend items that the user has a row for."""
    raw_ids: bool = False
    """Do not put ' before an id that a spreadsheet would run as a formula."""

    def run(self) -> None:
        users = [user for group in self.user for user in group]
        users += _read_ids(self.users_file) if self.users_file else []
        if self.all == bool(users):
            raise ValueError("name users with --user or --users-file, or else give --all")
        allowed = _read_ids(self.items_file) if self.items_file else None
        recommender = Recommender.load(self.model)
        users = recommender.users.to_list() if self.all else users
        for first in range(0, len(users), _USERS_A_CHUNK):
            chunk = users[first : first + _USERS_A_CHUNK]
            table = recommender.recommend(
                chunk, self.k, exclude_seen=not self.include_seen, allowed=allowed
            )
            if not self.raw_ids:
                table = table.with_columns(_as_inert_text(pl.col("user", "item")))
            if sys.stdout.isatty():
                ids = pl.col("user", "item")
                table = table.with_columns(ids.map_elements(printable, pl.String))
            sys.stdout.buffer.write(table.write_csv(include_header=first == 0).encode())
            if len(users) > _USERS_A_CHUNK:
                _report(f"{first + len(chunk):,} of {len(users):,} users")


@dataclass(frozen=True, kw_only=True)
class _Evaluate(_LogOptions):
    """Warm up on the first 80% of a log, and score the rest beside simple baselines."""

    json: bool = False
    """Print JSON in place of tables."""
    k: Annotated[int, arg(aliases=["-k"])] = 10
    """Items a user."""
    periods: int = 5
    """Test periods. Each is scored before it is learnt."""
    baselines: tuple[str, ...] = BASELINES
    """Any of popular, recent, recent-tuned, puresvd and random."""
    settings: OmitArgPrefixes[Settings]

    def run(self) -> None:
        result = recommend.evaluate(
            self.read(),
            self.settings,
            k=self.k,
            periods=self.periods,
            baselines=self.baselines,
            progress=_report,
        )
        if self.json:
            print(json.dumps(result, indent=1))
        else:
            _print_evaluation(result)


def _print_evaluation(result: dict[str, Any]) -> None:
    def cell(value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}"

    k, models = result["k"], result["models"]
    print_table(
        f"{result['log']['source']}: {result['users_scored']:,} users scored, once a period. Left "
        f"out: {result['cold_users']:,} cold, {result['repeat_users']:,} with no new item",
        ["model", f"Hit@{k}", "95% interval", f"NDCG@{k}", f"MRR@{k}", "coverage"],
        (
            [
                name,
                cell(each["hit"]),
                " to ".join(map(cell, each["ci95"]["hit"])),
                *(cell(each[figure]) for figure in ("ndcg", "mrr", "coverage")),
            ]
            for name, each in models.items()
        ),
    )
    print_table(
        f"Hit@{k} by period",
        ["period", "users", *models],
        (
            [
                at + 1,
                period["users_scored"],
                *(cell(each["periods"][at]["hit"]) for each in models.values()),
            ]
            for at, period in enumerate(result["periods"])
        ),
    )


def _as_inert_text(ids: pl.Expr) -> pl.Expr:
    """Put an apostrophe before what a spreadsheet would evaluate. A plain number is harmless."""
    formula = ids.str.contains(r"^[=+\-@]") & ~ids.str.contains(r"^-\d+$")
    return pl.when(formula).then(ids.str.replace("^", "'")).otherwise(ids)


def _read_ids(path: Path) -> list[str]:
    source = Source(path, None)
    with source.text(choose_encoding(source, None)) as file:
        ids = [re.sub(r'^"(.*)"$', r"\1", line.strip()) for line in file if line.strip()]
    if not ids:
        raise ValueError(f"{path} lists no id")
    return ids


def _require_writable(path: Path) -> None:
    """Fail now, not after the training."""
    target = replacing.local(path)
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise ValueError(f"cannot save to {path}: it is {kind}")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"cannot save to {path}: {error.strerror}") from None


def _holding(model: Path) -> contextlib.AbstractContextManager[Callable[[], None]]:
    return replacing.exclusively(
        model, waiting=lambda: _report(f"Waiting for another command to finish with {model}")
    )


def _save(recommender: Recommender, path: Path) -> None:
    recommender.save(path)
    _report(f"Saved {recommender} to {path}")


def main() -> None:
    """Run the `psijax` command."""
    if sys.argv[1:] == ["--version"]:
        print(f"psijax {__version__}")
        return
    commands: dict[str, Any] = {
        "fit": _Fit,
        "update": _Update,
        "recommend": _Recommend,
        "evaluate": _Evaluate,
    }
    with plain_errors():
        command = tyro.extras.subcommand_cli_from_dict(
            commands,
            prog="psijax",
            description=__doc__,
            config=(tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone),
        )
        compilations.keep()
        command.run()
