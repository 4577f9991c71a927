"""Bandits whose arms have features, made from public data. Each round has a random context."""

import gzip
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from experiments._psijax import catalogues, labelled_tables
from psijax._tables import cells, read_table

ID = "id"
_FACTORS, _FAVOURITES = 32, 3


class Task(NamedTuple):
    """The arms' ids are their places. A column that both tables have is one that they share."""

    contexts: pl.DataFrame
    arms: pl.DataFrame
    pays: np.ndarray  # (contexts, arms), or (contexts,) if that is the one arm that pays
    rounds: np.ndarray  # the context of each
    candidates: list[np.ndarray] | None = None  # the arms of each context, if it has its own

    def reward(self, context: int, arm: int) -> int:
        """Return 1 or 0."""
        return int(self.pays[context] == arm if self.pays.ndim == 1 else self.pays[context, arm])

    def context_rows(self) -> list[dict]:
        """Return each context as a dict."""
        return self.contexts.to_dicts() or [{}] * len(self.pays)


def _task(contexts: dict, arms: dict, pays: np.ndarray, rounds: int, seed: int) -> Task:
    dealt = np.random.default_rng([seed, 1]).integers(len(pays), size=rounds)
    return Task(pl.DataFrame(contexts), pl.DataFrame(arms).with_row_index(ID), pays, dealt)


def embeddings(ratings: Path, rounds: int, seed: int, films: int = catalogues.MOST_ITEMS) -> Task:
    """Users and films are both described by an SVD of the known half of the likes."""
    liked, _ = catalogues.likes_in(ratings, films)
    likes = catalogues.Likes.split(liked, np.random.default_rng(seed))
    users, items = likes.embeddings(_FACTORS)
    return _task({"taste": users}, {"taste": items}, likes.paying, rounds, seed)


def genres(ratings: Path, rounds: int, seed: int) -> Task:
    """A film is its genres and its year, and a user the genres most over-represented in likes."""
    liked, ids = catalogues.likes_in(ratings)
    likes = catalogues.Likes.split(liked, np.random.default_rng(seed))
    table = read_table(ratings.with_name("movies.csv"))
    names = "movieId", "title", "genres"
    films = pl.DataFrame({name: cells.texts(table, table.column(name)) for name in names})
    films = (
        ids.gather(likes.order)
        .to_frame("movieId")
        .join(films, "movieId", "left", maintain_order="left")
    )
    tags = films["genres"].fill_null("").str.split("|").to_list()
    known = sorted({tag for own in tags for tag in own})
    flags = np.array([[tag in own for tag in known] for own in tags], np.float32)
    best = np.argsort(-(likes.known @ flags) / flags.sum(axis=0), axis=1, kind="stable")
    users = [[known[at] for at in own[:_FAVOURITES]] for own in best]
    years = films["title"].str.extract(r"\((\d{4})\)$").cast(pl.Int32)
    return _task({"genres": users}, {"genres": tags, "year": years}, likes.paying, rounds, seed)


def intents(path: Path, rounds: int, seed: int) -> Task:
    """A context is a text, and an arm is the words of a label. No text comes twice."""
    game = labelled_tables.read_game(path)
    texts, words = game.contexts[0], [label.replace("_", " ") for label in game.arms]
    task = _task({texts.name: texts}, {texts.name: words}, game.labels, rounds, seed)
    return task._replace(rounds=np.random.default_rng(seed).permutation(len(game))[:rounds])


def queries(path: Path, rounds: int, seed: int) -> Task:
    """A LETOR file. There is no context, and a query's documents are its candidates."""
    text = (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()).decode()
    lines = re.findall(r"(?m)^(\d+) qid:(\S+) ([^#\n]*)", text)
    if not lines:
        raise ValueError(f"{path} has no line such as '2 qid:7 1:0.5 2:0.1'")
    grades, owners, features = zip(*lines, strict=True)
    pairs = [[pair.split(":") for pair in line.split()] for line in features]
    arms = pl.DataFrame([{f"f{name}": float(value) for name, value in own} for own in pairs])
    owner = np.unique(owners, return_inverse=True)[1]
    offered = [np.flatnonzero(owner == at) for at in range(owner.max() + 1)]
    pays = np.broadcast_to(np.array(grades, int) > 0, (len(offered), len(arms)))
    return _task({}, arms.to_dict(), pays, rounds, seed)._replace(candidates=offered)


def vectors(path: Path, rounds: int, seed: int) -> Task:
    """An npz file of texts' `embedding` and `label`, and each label's `intent_embedding`."""
    texts, labels, intents = arrays_in(path, "embedding", "label", "intent_embedding")
    contexts, arms = ({"text": each.astype(np.float32)} for each in (texts, intents))
    task = _task(contexts, arms, labels, rounds, seed)
    return task._replace(rounds=np.random.default_rng(seed).permutation(len(texts))[:rounds])


def arrays_in(path: Path, *names: str) -> list[np.ndarray]:
    """Return these arrays of an npz file."""
    try:
        with np.load(path) as arrays:
            return [arrays[name] for name in names]
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} must be an npz file with the arrays {', '.join(names)}") from None
