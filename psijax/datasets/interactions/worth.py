"""What each rating, count or kind of event is worth."""

import math
import re
import shlex
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psijax._tables import cells, ids
from psijax._tables.table import Table

IN_PYTHON = "(`worth=` in Python)"
_RULES = ("value", "log", "rate")
_OTHERS = "*"
_MOST_ENTRIES, _LONGEST_WORD = 100, 80  # so that a model file's description stays small
_MOST_EVENTS = 20

# Matched against a word's letters alone.
_USUAL = (
    (-1.0, r"dislike[sd]?|thumbs?down|downvoted?|down|hated?|hide|hidden|block(ed)?|notinterested"),
    (0.0, r"impressions?|shown?|displayed|exposure|no(t|n)?click(ed)?|skip(ped)?|ignored?"),
    (
        1.0,
        r"(page|item|product)?view(ed)?|pv|click(ed)?|(addto)?(cart|basket)|buy|bought|order(ed)?"
        r"|purchased?|transaction|like[sd]?|loved?|thumbs?up|upvoted?|play(ed)?|watch(ed)?|read",
    ),
)


class Worth(NamedTuple):
    """A rule for numbers, or else a table, whose keys are all numbers or else are words."""

    rule: str | None
    table: dict[str, float]

    @classmethod
    def parse(cls, given: Any) -> "Worth":
        """Read "log", "view=1,buy=5", or a mapping."""
        if isinstance(given, str) and given.strip().lower() in _RULES:
            return cls(given.strip().lower(), {})
        if isinstance(given, str):
            entries = [entry.rpartition("=")[::2] for entry in given.split(",") if entry.strip()]
        else:
            entries = list(given.items()) if isinstance(given, Mapping) else []
        table = {str(key).strip().lower(): _number(worth) for key, worth in entries}
        if not (
            0 < len(table) == len(entries) <= _MOST_ENTRIES
            and all(0 < len(key) <= _LONGEST_WORD for key in table)
            and all(abs(worth) < 1e15 for worth in table.values())
        ):
            raise ValueError(
                "worth must be value, log, rate, or a number for each of up to "
                f"{_MOST_ENTRIES} values, "
                f"each named once, as in view=1,buy=5,dislike=-1 or 1=-1,3=0,5=1. Got {given!r:.80}"
            )
        return cls(None, table)

    @property
    def words(self) -> list[str]:
        """The kinds of event that it names. There are none if it is for numbers."""
        return [] if all(math.isfinite(_number(key)) for key in self.table) else list(self.table)

    def extended(self, later: "Worth") -> "Worth":
        """Let a later table of words add to this one. Anything else replaces it."""
        return Worth.parse(self.table | later.table) if self.words and later.words else later

    def of_numbers(self, numbers: pl.Series) -> pl.Series:
        """Between a table's numbers the worth is interpolated, and beyond them it is level."""
        found = numbers.to_numpy()
        if self.rule == "log":
            found = np.sign(found) * np.log2(1 + np.abs(found))
        elif self.rule is None:
            points = np.array(sorted((float(key), worth) for key, worth in self.table.items()))
            found = np.interp(found, points[:, 0], points[:, 1])
        return pl.Series(found, dtype=pl.Float64)

    def __str__(self) -> str:
        return self.rule or ",".join(f"{key}={worth:g}" for key, worth in self.table.items())


# The reward is the share of impressions that were clicked.
RATE = Worth("rate", {})


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def usual_worth(word: str) -> float | None:
    """Return the worth of a well-known word for an event."""
    letters = re.sub(r"[\W_]+", "", word)
    return next((worth for worth, pattern in _USUAL if re.fullmatch(pattern, letters)), None)


def assumed(words: Iterable[str]) -> Worth:
    """Take every event for a like, unless its name says otherwise."""
    return Worth(None, {word: 1.0 if (own := usual_worth(word)) is None else own for word in words})


def option(worth: Worth) -> str:
    """Return the option, ready to paste into a shell."""
    return f"--worth {shlex.quote(str(worth))} {IN_PYTHON}"


def read_rewards(table: Table, worth: Worth | None) -> pl.Series:
    """Return what each row is worth. With nothing said, a number is returned as it is."""
    if worth and worth.words:
        return _of_words(table, worth)
    rewards = cells.read_numbers(table, "reward")
    if rewards.null_count() == len(rewards):
        words = _text(table).unique(maintain_order=True).head(_MOST_EVENTS + 1).to_list()
        if len(words) <= _MOST_EVENTS:
            return _of_unexplained_words(table, words, may_assume=worth is None)
    table.refuse("reward", ~(rewards.abs() < 1e15), "cannot read {} as a rating")
    return worth.of_numbers(rewards) if worth else rewards


def _text(table: Table) -> pl.Series:
    return cells.as_text(table, "reward").str.to_lowercase()


def _of_words(table: Table, worth: Worth) -> pl.Series:
    # A column of codes that has had gaps holds 2 as 2.0.
    words = _text(table).str.replace(ids.WHOLE_FLOAT.pattern, "${1}")
    default = worth.table.get(_OTHERS)
    found = words.replace_strict(worth.table, default=default, return_dtype=pl.Float64)
    lacking = assumed(words.filter(found.is_null()).unique(maintain_order=True).head(_MOST_EVENTS))
    advice = f". Add it, or {_OTHERS} for all others, as in "
    advice += option(Worth(None, worth.table | lacking.table))
    table.refuse("reward", found.is_null(), "nothing says what {} is worth", advice)
    return found


def _of_unexplained_words(table: Table, words: list[str], may_assume: bool) -> pl.Series:
    guess = assumed(words)
    if not may_assume or all(usual_worth(word) is None for word in words):
        problem = f"cannot read {table.cells['reward'][0]!r:.60} as a rating"
        advice = f"If the words are kinds of event, give their worth, as in {option(guess)}"
        raise table.error("reward", 0, f"{problem}. {advice}")
    warnings.warn(
        f"{table.source}: column {table.labels['reward']} holds events, whose worth is assumed. "
        f"To change it, edit {option(guess)}",
        stacklevel=2,
    )
    return _of_words(table, guess)
