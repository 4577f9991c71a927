"""Impressions as counts and as lists, and columns that are not to be offered for a role."""

import json
import re

import pandas as pd
import polars as pl
import pytest

from psijax.datasets import read_log
from psijax.recommend import Recommender, Settings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("names", [("impressions", "clicks"), ("Views", "n_clicks")])
def test_counts_are_ranked_by_clicks_over_impressions(tmp_path, names):
    rows = [(user, *each) for user in range(30) for each in (("wide", 500, 10), ("good", 4, 2))]
    frame = pl.DataFrame([*rows, (0, "good", 16, 0)], ["user", "item", *names], orient="row")
    log = read_log(frame)
    assert log.frame["reward"].to_list()[:4] == [0.02, 0.1, 0.02, 0.5]
    assert log.frame.equals(read_log(frame.rename({names[0]: "n"}), f"reward={names[1]}/n").frame)
    assert read_log(frame, f"reward={names[1]}").frame["reward"][0] == 10
    Recommender.fit(frame, Settings(algorithm="diagonal", features=2)).save(tmp_path / "model")
    model = Recommender.load(tmp_path / "model").update(frame[:2]).refit()
    assert model.recommend("a stranger")["item"].to_list() == ["good", "wide"]


SLATES = [
    {"user": "ann", "shown": ["a", "b", "c"], "clicked": ["b"], "device": "x1"},
    {"user": "bo", "shown": ["c", "a"], "clicked": [], "device": "x1"},
    {"user": "cy", "shown": ["b", "c"], "clicked": ["c", "b"], "device": "x1"},
]


def respelt(spell, flags=False):
    def clicked(row):
        return [int(item in row["clicked"]) for item in row["shown"]] if flags else row["clicked"]

    return pl.DataFrame(
        [row | {"shown": spell(row["shown"]), "clicked": spell(clicked(row))} for row in SLATES]
    )


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("\n".join(map(json.dumps, SLATES))),
        lambda path: pl.DataFrame(SLATES).rename({"shown": "items"}).write_parquet(path),
        lambda path: respelt("|".join).write_csv(path),
        lambda path: respelt(" ".join).write_csv(path, separator="\t"),
        lambda path: respelt(str, flags=True).write_csv(path),
        lambda path: pd.DataFrame(SLATES),
    ],
)
def test_each_item_of_a_list_is_an_impression(tmp_path, write):
    frame = write(path := tmp_path / "log")
    expected = [(r["user"], item, item in r["clicked"]) for r in SLATES for item in r["shown"]]
    for columns in (None, "user=user"):
        assert read_log(path if path.exists() else frame, columns).frame.rows() == expected


def test_a_list_that_is_no_slate_is_refused_and_not_skipped():
    with pytest.raises(ValueError, match="row 1, column 'item': expected one value"):
        read_log(pd.DataFrame({"user": ["ann"], "item": [["a", "b"]]}), skip_missing=True)


@pytest.mark.parametrize(
    ("name", "cells", "offered"),
    [
        ("play_time_ms", [5300, 120_000], False),
        ("UserTimeZone", ["Europe/Oslo", "UTC+2"], False),
        ("time_spent", ["00:01:30", "00:00:05"], False),
        ("day_of_week", ["Monday", "Friday"], False),
        ("time_step", [1, 2], True),
        ("last_seen", ["2024-01-13", "2024-01-14"], True),
    ],
)
def test_only_what_works_is_offered_as_the_time(recwarn, name, cells, offered):
    frame = pl.DataFrame({"user": ["a", "b"], "item": ["x", "y"], "rating": [1, 5], name: cells})
    assert "time" not in read_log(frame).columns
    options = [re.search(r"pass --columns (\S+)", str(each.message))[1] for each in recwarn]
    assert ["time" in read_log(frame, option).columns for option in options] == [True] * offered


def test_a_log_with_no_users_is_pointed_to_the_agent():
    columns = {"item_id": range(90), "position": [1, 2, 3] * 30, "click": [0, 0, 1] * 30}
    with pytest.raises(ValueError, match=r"has no user column: it has only .*`psijax agent`"):
        read_log(pl.DataFrame(columns | {"device": ["ios", "web"] * 45}))
    with pytest.raises(ValueError, match="--columns user=who,item=item_id"):
        read_log(pl.DataFrame(columns | {"who": [f"p{n % 40}" for n in range(90)]}))
