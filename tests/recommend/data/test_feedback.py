"""What rows are worth: impressions, ratings, events, dislikes and repeats."""

import dataclasses
import re
import shlex

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, ridge_regression

from psijax.datasets import read_log, synthetic_log
from psijax.recommend import Recommender, Settings, evaluate
from psijax.recommend.data.feedback import Feedback, examples, looks_like_impressions

FAST_COMPILE = Settings(features=3)


def rows(*groups, name="reward"):
    """Each group is an item, a value and a number of new users, who are spread evenly."""
    cells = [
        ((n + 0.5) / count, item, value) for item, value, count in groups for n in range(count)
    ]
    log = pl.DataFrame([row[1:] for row in sorted(cells)], ["item", name], orient="row")
    return log.with_row_index("user")


def ranking(recommender, user="a stranger"):
    return recommender.recommend(user, k=99, exclude_seen=False)["item"].to_list()


def clicks(users=300, items=24, count=6000):
    """Each of three kinds of user clicks a third of the items often. Some are shown far more."""
    rng = np.random.default_rng(0)
    rates = np.where(np.arange(users)[:, None] % 3 == np.arange(items) % 3, 0.6, 0.05)
    rates[:, 0] = 0.2
    shown = rng.integers(users, size=count), np.maximum(rng.integers(-6, items, size=count), 0)
    log = {"user": shown[0], "item": shown[1], "click": rng.random(count) < rates[shown]}
    return pl.DataFrame(log), rates


@pytest.mark.parametrize("settings", [None, Settings(features=3, ridge=100, alpha=0)])
def test_impressions_are_ranked_by_rate_and_one_lucky_click_is_not_enough(settings):
    log = rows(("a", 1, 180), ("a", 0, 1020), ("b", 1, 90), ("b", 0, 60), ("c", 1, 2))
    notes = []
    recommender = Recommender.fit(log, settings, progress=notes.append)
    assert "taken as impressions" in notes[0]
    assert ranking(recommender) == ["b", "c", "a"]
    assert_close(recommender.recommend("x")["score"].to_numpy()[[0, 2]], [0.6, 0.15], 0.02)
    assert set(recommender.recommend(k=1, exclude_seen=False)["item"]) == {"b"}
    as_likes = Recommender.fit(log, dataclasses.replace(FAST_COMPILE, impressions=False))
    assert ranking(as_likes) == ["a", "b", "c"]


@pytest.mark.slow
def test_rates_that_depend_on_the_user_are_learnt_also_by_updates():
    log, rates = clicks()
    for recommender in (Recommender.fit(log), Recommender.fit(log[:4000]).update(log[4000:])):
        table = recommender.recommend(k=1)
        earned = rates[table["user"].cast(int), table["item"].cast(int)].mean()
        assert earned > 0.5 > 2 * rates.mean(axis=0).max()
        assert abs(table["score"].mean() - earned) < 0.1
        together = recommender.recommend(range(9), k=30)
        alone = pl.concat([recommender.recommend(user, k=30) for user in range(9)])
        assert alone["item"].equals(together["item"])
        assert_close(alone["score"].to_numpy(), together["score"].to_numpy(), 1e-5)


def test_impressions_can_start_before_the_first_click():
    with pytest.warns(UserWarning, match="all items rank alike"):
        recommender = Recommender.fit(rows(("a", 0, 9), ("b", 0, 9)), Settings(impressions=True))
    assert ranking(recommender.update(rows(("b", 1, 2)))) == ["b", "a"]


def test_an_arm_of_impressions_is_a_ridge_regression_of_each_user_s_mean():
    log = clicks(30, 6, 400)[0]
    given = {"ridge": 2, "alpha": 0.1, "half_life": np.inf, "intercept": 0.5, "whitening": 0}
    recommender = Recommender.fit(log, Settings(features=2, **given))
    pairs = log.group_by("user", "item").agg(pl.col("click").mean())
    users, items, means = (pairs[name].to_numpy() for name in pairs.columns)
    popular = recommender.recommend("x").sort(pl.col("item").cast(int))["score"].to_numpy()
    matrix = np.zeros((30, 6))
    matrix[users, items] = means - popular[items]
    right = np.linalg.svd(matrix)[2][:2].T

    def context(rows):
        unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return np.column_stack([unit, np.full(len(rows), 0.5)])

    xs = context((matrix @ right)[users] - matrix[users, items, None] * right[items])
    for item in range(6):
        own, queries = items == item, context(matrix @ right)
        mean, width = ridge_regression(xs[own], means[own] - means.mean(), queries, 2)
        found = recommender.recommend(range(30), exclude_seen=False, allowed=[item])["score"]
        assert_close(found.to_numpy(), means.mean() + mean + 0.1 * width, 1e-3)


def test_the_evaluation_of_impressions_gives_the_rate_of_what_was_shown():
    with pytest.warns(UserWarning, match="holds impressions"):
        models = evaluate(clicks()[0], k=2, baselines=["popular"])["models"]
    assert models["psi"]["rate"] > 0.45 > 0.33 > models["best-rate"]["rate"]
    assert models["psi"]["matched"] > 50


def test_with_every_item_recommended_the_rate_is_that_of_all_new_pairs():
    log = clicks(count=2000)[0]
    with pytest.warns(UserWarning, match="holds impressions"):
        found = evaluate(log, k=24, periods=1, baselines=[])["models"]["psi"]
    new = log[1600:].join(log[:1600], on=["user", "item"], how="anti")
    new = new.join(log[:1600], on="user", how="semi").group_by("user", "item").mean()
    assert (found["matched"], found["rate"]) == (len(new), pytest.approx(new["click"].mean()))


@pytest.mark.parametrize(
    ("rewards", "expected"),
    [
        ([0, 1], True),
        ([0] * 9 + [1, 1, 2], True),
        ([0] + [1] * 99, False),
        ([0] * 9 + [7, 8, 1], False),
        ([0, 1, -1], False),
        ([1, 1], False),
        ([0, 0], False),
    ],
)
def test_which_rewards_look_like_impressions(rewards, expected):
    assert looks_like_impressions(np.array(rewards)) == expected


@pytest.mark.parametrize(
    ("values", "worth", "expected"),
    [
        ([1, 2, 3, 4.5, 9], "1=-1, 3=0, 5=1", [-1, -0.5, 0, 0.75, 1]),
        ([1, 5], {5: 2, 1: 0}, [0, 2]),
        ([0, 1, 7, -3], "log", [0, 1, 3, -2]),
        ([2.5, -1.0], "Value", [2.5, -1]),
        ([" View", "BUY", "a=b"], "view=1,Buy=5,a=b=-1", [1, 5, -1]),
        (["view", "buy", "share"], {"buy": 5, "*": 0.5}, [0.5, 5, 0.5]),
        ([True, False], {True: 1, False: -1}, [1, -1]),
        ([4.0, 1.0], "4=3,*=1", [3, 1]),
    ],
)
def test_worth_worked_out_by_hand(values, worth, expected):
    log = pl.DataFrame({"user": "u", "item": "i", "rating": pl.Series(values, strict=False)})
    assert read_log(log, worth=worth).frame["reward"].to_list() == expected


@pytest.mark.parametrize("worth", ["", "view", "view=x", "a=1,A=2", "=1", "a=nan", {"a": None}, 3])
def test_a_worth_that_makes_no_sense_is_refused(worth):
    with pytest.raises(ValueError, match="worth must be"):
        read_log(rows(("a", 1, 2)), worth=worth)


def pasted(message):
    return shlex.split(re.search(r"--worth (\S+)", str(message))[1])[0]


def test_events_are_found_assumed_or_pointed_out_with_an_option_to_paste():
    log = rows(("a", "view", 3), ("b", "buy", 2), name="what_happened")
    with pytest.warns(UserWarning, match="could be the reward") as caught:
        read_log(log)
    assert read_log(log, worth=pasted(caught[0].message)).columns["reward"] == "'what_happened'"
    with pytest.raises(ValueError, match="nothing says what 'buy' is worth") as refusal:
        read_log(log, worth="view=2")
    assert set(read_log(log, worth=pasted(refusal.value)).frame["reward"]) == {1, 2}
    with pytest.raises(ValueError, match="no column that --worth"):
        read_log(log, worth="other=2")
    with pytest.raises(ValueError, match="kinds of event"):
        read_log(rows(("a", "good", 2), ("a", "bad", 2)))
    for word, worth in (("Thumbs down", -1), ("impression", 0)):
        with pytest.warns(UserWarning, match="whose worth is assumed"):
            found = read_log(rows(("a", "click", 2), ("b", word, 2), name="action")).frame
        assert dict(found.select("item", "reward").rows()) == {"a": 1, "b": worth}


def with_a_neighbour(log):
    """All users also have one item, so that a known user's list depends on what they thought."""
    both = pl.concat([log.with_columns(item=pl.lit("common"), reward=pl.col("reward").max()), log])
    return pl.concat([both, both[:1].with_columns(user=pl.lit(9999, pl.UInt32))])


@pytest.mark.parametrize("settings", [FAST_COMPILE, Settings(features=3, ridge=100)])
def test_worth_decides_for_known_and_unknown_users(settings):
    log = with_a_neighbour(rows(("bad", 1, 60), ("good", 5, 25), ("fair", 4, 35)))
    for worth, expected in ((None, "bad fair good"), ("1=-1,3=0,5=1", "good fair bad")):
        recommender = Recommender.fit(log, settings, worth=worth)
        assert recommender.recommend(9999)["item"].to_list() == expected.split()
        assert ranking(recommender)[1:] == expected.split()


def test_a_dislike_counts_against_what_its_fans_like():
    fans = [(f"{kind}{n}", f"{kind}-{i}", 1) for n in range(20) for kind in "ab" for i in (1, 2)]
    others = [("hates a", "a-1", -1), ("hates b", "b-1", -1)]
    log = pl.DataFrame(fans + others, ["user", "item", "vote"], orient="row")
    recommender = Recommender.fit(log.with_row_index("time"), FAST_COMPILE, columns="reward=vote")
    for kind in "ab":
        assert recommender.recommend(f"hates {kind}")["item"][-1] == f"{kind}-2"


def test_the_worth_is_remembered_and_can_be_added_to(tmp_path):
    first = rows(("a", "view", 3), ("b", "buy", 1), name="event")
    Recommender.fit(first, FAST_COMPILE, worth={"view": 1, "buy": 5}).save(tmp_path / "model")
    recommender, later = Recommender.load(tmp_path / "model"), rows(("c", "gift", 1), name="event")
    with pytest.raises(ValueError, match="nothing says what 'gift' is worth"):
        recommender.update(later)
    recommender = recommender.update(later, worth="gift=9").update(
        rows(("d", "buy", 3), name="event")
    )
    found = recommender.refit(FAST_COMPILE).recommend("x").select("item", "score").rows()
    assert found == [("d", 15), ("c", 9), ("b", 5), ("a", 3)]


def test_a_worth_is_applied_once_and_may_come_later():
    log = rows(("a", 3, 1))
    later = log.with_columns(item=pl.lit("b"))
    for first, second in ((log, read_log(later)), (read_log(log), read_log(later, worth="log"))):
        recommender = Recommender.fit(first, FAST_COMPILE, worth="log").update(second)
        assert recommender.recommend("x")["score"].to_list() == [2, 2]
    recommender = Recommender.fit(log, FAST_COMPILE).update(later, worth="value")
    assert recommender.recommend("x").select("item", "score").rows() == [("b", 3), ("a", 1)]
    with pytest.raises(ValueError, match="read already"):
        Recommender.fit(read_log(log, worth="log"), worth="value")


@pytest.mark.parametrize("settings", [FAST_COMPILE, Settings(features=3, ridge=50, half_life=0.3)])
def test_an_account_that_repeats_an_item_counts_once(settings):
    log = synthetic_log(users=60, items=20, rows=600).select("user", "item")
    spam = pl.DataFrame({"user": "spammer", "item": ["spam"] * 200})
    fitted = Recommender.fit(log, settings)
    for _ in range(4):
        fitted = fitted.update(spam[:50])
    mixed = pl.concat([log, spam]).sample(fraction=1, shuffle=True, seed=0)
    for recommender in (fitted, Recommender.fit(mixed, settings)):
        assert recommender.recommend("x", allowed=["spam"])["score"].to_list() == [1]
        assert (recommender.recommend(k=1)["item"] == "spam").mean() < 0.05


@pytest.mark.parametrize("settings", [FAST_COMPILE, Settings(features=3, half_life=0.3)])
def test_a_burst_of_repeats_does_not_make_a_small_log_look_old(settings):
    log = rows(("a", 1, 15), ("b", 1, 10), ("c", 1, 8)).drop("reward").cast(pl.String)
    log = pl.concat([log, pl.DataFrame({"user": "spammer", "item": ["spam"] * 200})])
    recommender = Recommender.fit(log, settings)
    assert set(recommender.recommend(log["user"][:33], k=2)["item"]) == {"a", "b", "c"}


def test_an_update_relearns_an_arm_whose_pair_has_changed():
    shape = {"ridge": 1, "alpha": 0, "half_life": np.inf, "intercept": 100, "whitening": 0}
    recommender = Recommender.fit(rows(("a", 1, 4), ("b", 1, 4)), Settings(features=3, **shape))
    user = recommender.users[0]
    item = next(iter({"a", "b"} - set(recommender.recommend(user)["item"])))
    updated = recommender.update(pl.DataFrame({"user": [user], "item": [item], "reward": [-1]}))
    # The mean of 1, 1, 1 and −1. With the like still there, it would be 3/5.
    assert_close(updated.recommend(user, exclude_seen=False)["score"].to_numpy(), [1, 0.5], 1e-3)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2), st.integers(-2, 3)), min_size=1))
def test_pairs_are_folded_as_documented(log):
    users, items, rewards = (np.array(each) for each in zip(*log, strict=True))
    worths, seen = {}, {}
    for row, (user, item, reward) in enumerate(log):
        before = worths.pop((user, item), 0)
        worths[user, item] = reward if reward < 0 else max(before, reward) if reward else before
        seen.setdefault((user, item), []).append((row, reward))
    order = sorted(worths, key=lambda pair: pair[0])
    for feedback, values in (
        (Feedback.GRADED, [worths[pair] for pair in order]),
        (Feedback.LIKES, [np.sign(worths[pair]) for pair in order]),
        (Feedback.IMPRESSIONS, [np.mean(seen[pair], axis=0)[1] for pair in order]),
    ):
        found = examples(feedback, users, items, rewards.astype(np.float32))
        expected = [(*pair, seen[pair][0][0], seen[pair][-1][0]) for pair in order]
        assert list(zip(*found[:4], strict=True)) == expected
        np.testing.assert_allclose(found.values, values, atol=1e-6)
