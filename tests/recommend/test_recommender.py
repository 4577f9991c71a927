import dataclasses
import math
import uuid

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from small_log import FIXED, LOG, frame
from support import assert_close, ridge_regression

import psijax as pj
from psijax.datasets import read_log, synthetic_log
from psijax.recommend import Recommender, Settings
from psijax.recommend.data.history import History
from psijax.recommend.data.svd_features import SvdFeatures


@pytest.fixture(scope="module")
def fitted():
    return Recommender.fit(LOG, FIXED)


def all_scores(recommender):
    table = recommender.recommend(k=999, exclude_seen=False)
    wide = table.pivot("item", index="user", values="score")
    return wide.select(recommender.items.to_list()).to_numpy()


def dense_log(log, ratings):
    """Numbered rows, the interaction matrix and its top three right singular vectors."""
    users, items = (log[name].to_list() for name in ("user", "item"))
    users, items = (
        np.array([list(dict.fromkeys(ids)).index(i) for i in ids]) for ids in (users, items)
    )
    matrix = np.zeros((users.max() + 1, items.max() + 1))
    for user, item, rating in zip(users, items, ratings, strict=True):
        matrix[user, item] = rating
    return users, items, matrix, np.linalg.svd(matrix)[2][:3].T


def test_the_paper_set_up_equals_linucb_on_the_explicit_kronecker_product():
    ratings = LOG["rating"].to_numpy()
    users, items, matrix, right = dense_log(LOG, ratings)
    scores = all_scores(
        Recommender.fit(LOG, Settings(paper=True, features=3, rank=3, ridge=0.5, alpha=0.3))
    )
    for item, own in enumerate(right):
        contexts = np.kron(matrix @ right, own)
        rows = items == item
        mean, width = ridge_regression(contexts[users[rows]], ratings[rows] / 5, contexts, 0.5)
        assert_close(scores[:, item], mean + 0.3 * width, 1e-3)


def test_the_arms_are_their_documented_ridge_regression(fitted):
    users, items, matrix, right = dense_log(LOG, np.ones(len(LOG)))

    def context(rows):
        strengths = np.linalg.norm(matrix @ right, axis=0)
        rows = rows * np.sqrt(strengths[0] / strengths)
        unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-4)
        return np.column_stack([unit, np.full(len(rows), 0.3)])

    xs, pairs = context((matrix @ right)[users] - right[items]), [*zip(users, items, strict=True)]
    is_latest = [pair not in pairs[at + 1 :] for at, pair in enumerate(pairs)]
    clock = np.cumsum([1 / pairs[: at + 1].count(pair) for at, pair in enumerate(pairs)])
    weights = 0.5 ** ((1 - clock / clock[-1]) / 0.5) * is_latest
    scores = all_scores(fitted)
    for item in range(14):
        mean, width = ridge_regression(
            xs, np.ones(200), context(matrix @ right), 2.0, weights * (items == item)
        )
        assert_close(scores[:, item], mean + 0.2 * width, 1e-3)


def test_the_sparse_svd_matches_a_dense_one():
    history = History.of(read_log(synthetic_log(users=500, items=410, rows=5000)))
    features = SvdFeatures.fit(history, 5, raw=False, seed=0)
    _, values, right = np.linalg.svd(history.liked.toarray().astype(float))
    assert_close(features.strengths, values[:5], 1e-5)
    assert_close(np.abs(right[:5] @ features.items), np.eye(5), 1e-4)


def test_seen_items_are_left_out_and_the_rest_are_ranked(fitted):
    table = fitted.recommend(k=99)
    assert table.columns == ["user", "rank", "item", "score", "source"]
    assert table.join(LOG, on=["user", "item"]).is_empty()
    assert len(table) == 40 * 14 - len(LOG.unique(["user", "item"]))
    for _, rows in table.group_by("user"):
        assert rows["rank"].to_list() == list(range(1, len(rows) + 1))
        assert rows["score"].is_sorted(descending=True)
    user = table["user"][-1]
    alone, together = fitted.recommend(user, 2), table.filter(user=user).head(2)
    assert_frame_equal(alone.drop("score"), together.drop("score"))
    np.testing.assert_allclose(alone["score"], together["score"], rtol=1e-4)


def test_allowed_items_and_unknown_users(fitted):
    counts = LOG.unique(["user", "item"])["item"].value_counts(sort=True)
    table = fitted.recommend(["nobody"], k=1)
    assert table.rows() == [("nobody", 1, counts["item"][0], counts["count"][0], "popular")]
    allowed = counts["item"][-2:].to_list()
    with pytest.warns(UserWarning, match="such as 'nothing'"):
        table = fitted.recommend(
            ["nobody", fitted.users[0]], exclude_seen=False, allowed=[*allowed, "nothing"]
        )
    assert sorted(table["item"]) == sorted(allowed * 2)
    assert fitted.recommend("nobody", allowed=[]).is_empty()
    assert fitted.recommend([]).is_empty()


def test_ids_come_back_as_written():
    ids = ["007", "7", "NA", "9007199254740993", "9007199254740992"]
    recommender = Recommender.fit(
        frame("5 x", *(f"{n} {item}" for n, item in enumerate(ids))), FIXED
    )
    assert sorted(recommender.recommend(5)["item"]) == sorted(ids)


def test_users_and_items_are_the_same_however_they_are_given():
    one = uuid.UUID(int=5)
    log = pd.DataFrame({"user": [b"ab", one.bytes, b"151"], "item": [1, 2, 3]})
    recommender = Recommender.fit(log, FIXED)
    for users in (
        log[["user"]],
        log,
        log[["user"]].to_numpy(),
        pl.DataFrame({"who": log.user.to_list()}).lazy(),
        ["ab", one, 151.0],
        ["b'ab'", str(one), "151.0"],
    ):
        table = recommender.recommend(users, k=1, allowed=log[["item"]] * 1.0)
        assert table["source"].to_list() == ["model"] * 3
    assert recommender.recommend(b"ab", k=1)["user"].to_list() == ["ab"]


def holding(recommender, users, items):
    """The recommender with its ids spelt as a file of an earlier release may spell them."""
    ids = {"user_ids": pl.Series(users), "item_ids": pl.Series(items)}
    history = dataclasses.replace(recommender._model.history, **ids)
    model = dataclasses.replace(recommender._model, history=history)
    return Recommender(dataclasses.replace(recommender._parts, model=model))


def test_an_id_that_was_saved_as_a_float_is_still_the_same_id():
    fitted = Recommender.fit(frame("a x", "b y", "c z"), FIXED)
    old = holding(fitted, ["151.0", "7", "9"], ["1.0", "2.0", "3.0"])
    updated = old.update(frame("151 2", "007 1"))
    assert updated.users.to_list() == ["151.0", "7", "9", "007"]
    assert updated.recommend(151).select("item", "source").rows() == [("3.0", "model")]

    both = holding(fitted, ["151.0", "151", "9"], ["1", "2", "2.0"]).update(frame("9 3"))
    assert (both.users.to_list(), both.items.to_list()) == (["151.0", "9"], ["1", "2", "3"])
    assert both.recommend("151")["item"].to_list() == ["3"]
    assert both.recommend("nobody", k=1).select("item", "score").rows() == [("2", 2)]


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_columns_of_the_first_log_are_remembered(tmp_path):
    log = pl.DataFrame({"what": ["a", "b"], "who": ["ann", "bo"], "ok": [1, 0]})
    Recommender.fit(log, FIXED, columns="user=who,item=what,reward=ok").save(tmp_path / "model")
    recommender = Recommender.load(tmp_path / "model")
    log.reverse().select("ok", "who", "what").write_csv(tmp_path / "later.csv")
    history = recommender.update(tmp_path / "later.csv")._model.history
    assert (history.users.tolist(), history.rewards.tolist()) == ([0, 1, 1, 0], [1, 0, 0, 1])
    for lacking in (log.drop("ok"), frame("ann b")):
        with pytest.warns(UserWarning, match=r"no reward column.*\('ok'\)"):
            assert recommender.update(lacking).users.to_list() == ["ann", "bo"]


def test_a_role_that_was_declined_stays_empty_but_not_in_silence():
    log = frame("ann a", "bo b").with_columns(is_click=pl.Series([1, 0]))
    recommender = Recommender.fit(log, FIXED, columns="reward=_")
    with pytest.warns(UserWarning, match="'is_click' could be the reward"):
        assert recommender.update(log)._model.history.rewards.tolist() == [1] * 4


def test_the_order_of_a_log_with_no_header_is_remembered(tmp_path):
    (tmp_path / "log").write_text("i1,u1,5\ni2,u2,4\n")
    recommender = Recommender.fit(tmp_path / "log", FIXED, columns="item,user,reward")
    (tmp_path / "log").write_text("i1,u3,5\n")
    assert recommender.update(tmp_path / "log").users.to_list() == ["u1", "u2", "u3"]
    (tmp_path / "log").write_text("user,item,rating\nu3,i1,5\n")
    assert recommender.update(tmp_path / "log").users.to_list() == ["u1", "u2", "u3"]
    (tmp_path / "log").write_text("who,what,how\nu3,i1,5\n")
    with pytest.raises(ValueError, match="no user and item columns"):
        recommender.update(tmp_path / "log")
    (tmp_path / "log").write_text("u3,i1\n")
    with pytest.raises(ValueError, match="no header"):
        recommender.update(tmp_path / "log")


@pytest.mark.parametrize("text", ["", "user,item\n", "userID,artistID\n\n", "[]"])
def test_a_log_with_no_rows_changes_nothing(fitted, tmp_path, text):
    (tmp_path / "log").write_text(text)
    for log in (tmp_path / "log", LOG.clear(), read_log(LOG)[:0]):
        with pytest.warns(UserWarning, match="the model is unchanged"):
            assert fitted.update(log) is fitted


@pytest.mark.filterwarnings("ignore:.*the model was fitted with one")
@pytest.mark.parametrize("new_items", [1, 10], ids=["spare arms", "a larger stack"])
def test_an_update_folds_in_new_users_and_items_and_leaves_the_original(fitted, new_items):
    before, old = all_scores(fitted), fitted.items[0]
    later = frame(
        f"newcomer {old}",
        *(f"{user} fresh-{n}" for n in range(new_items) for user in fitted.users[:5]),
    )
    updated = fitted.update(later)
    np.testing.assert_array_equal(all_scores(fitted), before)
    table = updated.recommend("newcomer", k=99)
    assert set(table["source"]) == {"model"}
    assert set(table["item"]) == set(updated.items) - {old}
    assert len(updated.items) == 14 + new_items
    assert pj.predict(pj.arms.take(updated._model.states, 14), jnp.eye(4)[3])[0] > 0.1
    assert np.linalg.norm(updated._model.features.items[14]) > 0


@pytest.mark.filterwarnings("ignore:.*the model was fitted with one")
def test_many_updates_keep_weights_bounded(fitted):
    for _ in range(12):
        fitted = fitted.update(LOG.drop("timestamp"))
    assert fitted._model.history.recency(0.5, fitted._model.anchor).max() <= 8
    assert np.isfinite(all_scores(fitted)).all()


def test_a_log_from_the_past_is_pointed_out(fitted):
    with pytest.warns(UserWarning, match="count twice"):
        fitted.update(LOG.head(5))


def test_rows_rated_zero_are_seen_but_not_liked():
    log = frame("a x", "b y", "c y", "d y", "e z").with_columns(click=pl.Series([1, 0, 0, 0, 1]))
    recommender = Recommender.fit(log, FIXED)
    assert recommender.recommend("a")["item"].to_list() == ["z", "y"]
    assert recommender.recommend("nobody")["item"][-1] == "y"
    assert "y" not in recommender.recommend("b")["item"]


def test_the_adaptive_variant_may_have_rank_zero(tmp_path):
    settings = dataclasses.replace(FIXED, algorithm="psi-adaptive", rank=0)
    fitted = Recommender.fit(LOG[:150], settings).update(LOG[150:])
    fitted.save(tmp_path / "model")
    assert Recommender.load(tmp_path / "model").recommend().equals(fitted.recommend())
    with pytest.raises(ValueError, match="rank must be an integer of at least 1"):
        Settings(rank=0)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("algorithm", ["psi-adaptive", "cbrap", "dbsl", "linucb", "diagonal"])
def test_a_baseline_can_stand_in_and_be_saved(tmp_path, algorithm):
    recommender = Recommender.fit(
        LOG[:150], dataclasses.replace(FIXED, algorithm=algorithm, half_life=math.inf)
    )
    recommender.save(tmp_path / "model")
    loaded = Recommender.load(tmp_path / "model")
    assert loaded.settings == recommender.settings
    assert loaded._model.states._kind == algorithm
    assert_frame_equal(
        loaded.update(LOG[150:]).recommend(),
        recommender.update(LOG[150:]).recommend(),
        check_exact=True,
    )


def test_the_two_kinds_of_file_point_to_their_loaders(tmp_path, fitted):
    fitted.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"Recommender\.load"):
        pj.load(tmp_path / "model")
    pj.save(tmp_path / "model", pj.init(3, 2))
    with pytest.raises(ValueError, match=r"psijax\.load"):
        Recommender.load(tmp_path / "model")


def test_a_job_that_cannot_fit_is_refused_with_an_estimate():
    with pytest.raises(MemoryError, match=r"needs about .* TB .*Lower --features \(500000\)"):
        Recommender.fit(LOG, Settings(algorithm="linucb", features=500_000))


@pytest.mark.parametrize(
    "bad",
    [
        {"ridge": 0},
        {"ridge": math.nan},
        {"rank": 0},
        {"alpha": math.inf},
        {"half_life": -1},
        {"algorithm": "x"},
        {"features": 1.5},
    ],
)
def test_impossible_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Settings(**bad)
