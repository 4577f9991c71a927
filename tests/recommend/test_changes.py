"""Adding, retiring and exploring items, deleting users, and older files."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from small_log import FIXED, LOG, frame
from support import FIXTURES, assert_close

from psijax.recommend import Recommender, Settings, exploring

SAVED = FIXTURES / "recommender"
CLICKS = LOG.with_columns(rating=(pl.col("rating") > 4).cast(int))
KINDS = {
    "shared": (LOG, Settings(features=3, rank=4)),
    "arms": (LOG, FIXED),
    "impressions": (CLICKS, FIXED),
    "paper": (LOG, Settings(paper=True, features=3, rank=3, ridge=0.5, alpha=0.3)),
}

pytestmark = pytest.mark.filterwarnings("ignore:.*the model was fitted with one")


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture(scope="module")
def fitted(kind):
    return Recommender.fit(*kind)


@pytest.mark.slow_but_first
def test_items_are_added_retired_and_brought_back(fitted, tmp_path):
    users, best = ["nobody", *fitted.users], fitted.recommend("nobody")["item"][0]
    changed = fitted.add_items(["new", 7, "7.0", best]).retire_items([best, "7"])
    changed.save(tmp_path / "model")
    changed = Recommender.load(tmp_path / "model")
    assert changed.items.to_list() == [*fitted.items, "new", "7"]
    assert changed.retired.to_list() == [best, "7"]
    for each in (changed, changed.update(frame(f"someone {best}")), changed.refit(fitted.settings)):
        table = each.recommend(users, k=99, exclude_seen=False, explore=0.5)
        assert set(table["item"]) == {*fitted.items, "new"} - {best}
        assert table["score"].is_finite().all()
        assert each.recommend(users, allowed=[best]).is_empty()
    assert changed.add_items(best).recommend("nobody")["item"][0] == best
    with pytest.warns(UserWarning, match="such as 'nothing'"):
        assert fitted.retire_items("nothing").retired.is_empty()
    with pytest.raises(ValueError, match="one line"):
        fitted.add_items("a\nb")


def test_an_added_item_learns_as_one_that_first_came_with_its_rows(fitted):
    later = frame(*(f"{user} new" for user in fitted.users[:9]))
    assert_frame_equal(
        fitted.add_items("new").update(later).recommend(), fitted.update(later).recommend()
    )


def test_exploring_is_seeded_and_keeps_the_rules_and_the_scores(fitted):
    recommender = fitted.add_items("new")
    table = recommender.recommend(k=3, explore=0.5, seed=1)
    assert table.columns[-1] == "probability"
    assert table.equals(recommender.recommend(k=3, explore=0.5, seed=1))
    assert not table.equals(recommender.recommend(k=3, explore=0.5, seed=2))
    user = table["user"][-1]
    alone = recommender.recommend(user, k=3, explore=0.5, seed=1)
    assert alone["item"].equals(table.filter(user=user)["item"])
    assert table.join(LOG, on=["user", "item"]).is_empty()
    assert not table.select("user", "item").is_duplicated().any()
    assert (table.filter(source="explore")["item"] == "new").mean() > 0.25
    both = table.join(recommender.recommend(k=99), on=["user", "item"])
    assert_close(both["score"].to_numpy(), both["score_right"].to_numpy(), 1e-4)
    greedy = recommender.recommend(k=3, explore=0)
    assert greedy.equals(recommender.recommend(k=3).with_columns(probability=1.0))


def test_the_probabilities_are_worked_out_by_hand_and_match_the_frequencies():
    log = frame("a x", "b x", "c x", "a y")
    recommender = Recommender.fit(log, FIXED).add_items("z")
    table = recommender.recommend(["nobody"] * 4000, k=3, explore=0.4, seed=0)
    # The odds are 1/4 for x, 1/2 for y and 1 for z.
    first = {"x": 0.6 + 0.4 / 7, "y": 0.4 * 2 / 7, "z": 0.4 * 4 / 7}
    after_z = {"x": 0.6 + 0.4 / 3, "y": 0.4 * 2 / 3}
    second = table.filter((pl.col("item").shift() == "z") & (pl.col("rank") == 2))
    for rows, expected in ((table.filter(rank=1), first), (second, after_z)):
        for item, probability in expected.items():
            assert_close(
                rows.filter(item=item)["probability"].unique().to_numpy(), probability, 1e-9
            )
            assert abs((rows["item"] == item).mean() - probability) < 2 / len(rows) ** 0.5
    assert_close(table.filter(rank=3)["probability"].to_numpy(), 1, 1e-9)


def test_a_long_tail_does_not_hide_a_new_item():
    odds = exploring.odds(np.array([0] + [1] * 1000), np.ones(1001, bool))
    assert odds[0] / odds.sum() == 0.5


@pytest.mark.parametrize(
    "bad", [{"explore": 2}, {"explore": np.nan}, {"explore": "a"}, {"seed": -1}]
)
def test_impossible_requests_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Recommender.load(SAVED / "v1-recommender.npz").recommend(**bad)


def test_a_deleted_user_leaves_the_file_that_would_be_there_without_them(kind, tmp_path):
    log, settings = kind
    own = log[::9].with_columns(user=pl.lit("private person"))
    own = pl.concat([own, own[:1].with_columns(item=pl.lit("private item"))])
    fitted = Recommender.fit(pl.concat([own, log]).sort("timestamp", maintain_order=True), settings)
    with pytest.warns(UserWarning, match="such as 'nobody'"):
        fitted.delete_users(["private person", "nobody"]).save(tmp_path / "deleted")
    Recommender.fit(log, fitted.settings).save(tmp_path / "never there")
    assert b"private" not in (tmp_path / "deleted").read_bytes()
    assert (tmp_path / "deleted").read_bytes() == (tmp_path / "never there").read_bytes()


def test_deleting_keeps_the_catalogue_and_cannot_empty_the_model():
    fitted = Recommender.fit(frame("1 x", "2 y", "1 z"), FIXED).add_items("new").retire_items("z")
    left = fitted.delete_users("1.0")
    assert (left.users.to_list(), set(left.items)) == (["2"], {"y", "z", "new"})
    assert left.retired.to_list() == ["z"]
    with pytest.raises(ValueError, match="all of the model's users"):
        left.delete_users(2)


def test_the_version_1_file_opens_and_can_be_changed(tmp_path):
    loaded = Recommender.load(SAVED / "v1-recommender.npz")
    assert loaded.settings == FIXED
    assert loaded.recommend("zoë").drop("score").rows() == [
        ("zoë", 1, "7", "model"),
        ("zoë", 2, "NA", "model"),
    ]
    assert loaded.update(frame("zoë 7")).recommend("zoë")["item"].to_list() == ["NA"]
    assert "zoë" not in loaded.delete_users("zoë").users
    assert loaded.refit(Settings(features=3)).settings.shared


def test_a_version_1_file_recommends_as_its_release_did_until_it_is_changed(tmp_path):
    """It holds repeats, zeros and negative ratings. The table is that release's own output."""
    expected = pl.read_csv(SAVED / "v1-recommender-repeats.csv")
    loaded = Recommender.load(SAVED / "v1-recommender-repeats.npz")
    loaded.save(tmp_path / "model")
    for each in (loaded, Recommender.load(tmp_path / "model")):
        found = each.recommend(expected["user"].unique(maintain_order=True), k=3)
        assert_frame_equal(found, expected, check_dtypes=False)
    assert loaded.recommend("nobody", allowed=["spam"])["score"].to_list() == [30]
    updated = loaded.update(frame("someone else"))
    assert updated.recommend("nobody", allowed=["spam"])["score"].to_list() == [1]


@pytest.mark.parametrize("name", ["v2-recommender", "v2-recommender-impressions"])
def test_the_version_2_files_open_and_can_be_updated(name):
    expected, loaded = (
        pl.read_csv(SAVED / f"{name}.csv"),
        Recommender.load(SAVED / f"{name}.npz"),
    )
    found = loaded.recommend(expected["user"].unique(maintain_order=True), k=3)
    assert_frame_equal(found.drop("score"), expected.drop("score"), check_dtypes=False)
    assert_close(found["score"].to_numpy(), expected["score"].to_numpy(), 1e-4)
    assert (loaded.retired.to_list(), loaded.items[-1]) == (["synthetic-item-1"], "new")
    later = pl.DataFrame({"user": ["someone"], "item": ["new"], "event": ["buy"]})
    assert loaded.update(later).recommend("nobody", allowed=["new"])["score"][0] > 0.5
